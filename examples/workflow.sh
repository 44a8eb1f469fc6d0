#!/usr/bin/env bash
# The paper's real-data workflow on the breast cohorts, as one study over RabbitMQ: hazard
# differences, a Cox model beside them, validation at each site, and then prediction at one.
#
# Usage: workflow.sh [DIR]    DIR must be new.
set -euo pipefail
work="${1:-$(mktemp -d)}"
mkdir -p "$work"
cd "$work"

disah example data
cat - data/study.toml >workflow.toml <<'TOML'
holdout = 0.3
auc_times = [365, 730, 1096]
with_cox = true
TOML
disah rehearse workflow.toml data/*.csv --out study --transport rabbitmq

cat >new.csv <<'CSV'
age,postmenopausal,size,grade3,nodes,pgr,hormone_therapy
45,no,small,no,0,120,no
67,yes,large,yes,9,10,yes
CSV
echo
echo "Two made-up patients' risks at gbsg, from its own baseline hazard:"
disah predict study/result.json new.csv --by 365 --by 1096 --calibration calibration.png \
    --home study/members/gbsg
echo "Open $PWD/study/report.html."
