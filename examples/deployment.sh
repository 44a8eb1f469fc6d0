#!/usr/bin/env bash
# The deployment guide (docs/deployment.md) as a script: a university coordinates, and four
# hospitals answer. Each has its own folder here; in real life, each has its own machine.
#
# Usage: deployment.sh [DIR]    DIR must be new. Only `disah` has to be on PATH.
set -euo pipefail
PATH="$PATH:/usr/local/bin:/usr/bin:/bin:/usr/sbin"

work="${1:-$(mktemp -d)}"
mkdir -p "$work"
cd "$work"
sites=(gbsg rotterdam-a rotterdam-b rotterdam-c)

step() { printf '\n== %s\n' "$*"; }
# People read fingerprints to each other by telephone. Here one is taken from the command's output.
fingerprint() { sed -n 's/^Fingerprint: //p'; }

disah example data

step "The university starts a network"
disah init university --home university
if command -v rabbitmq-server >/dev/null; then
    disah network create breast-group --broker "localhost:$((10000 + RANDOM % 20000))" --home university
else
    echo "RabbitMQ is not installed, so envelopes go through a folder."
    disah network create breast-group --home university
fi

step "Each hospital makes its keys and sends its card; the university enrols it"
for site in "${sites[@]}"; do
    card=$(disah init "$site" --home "$site" --data "data/$site.csv" --id patient | fingerprint)
    roster=$(disah network add "$site/card.json" --fingerprint "$card" --home university | fingerprint)
done

step "Each hospital pins the roster"
for site in "${sites[@]}"; do
    disah network join university/roster.json --fingerprint "$roster" --home "$site"
done
for member in university "${sites[@]}"; do
    printf 'proxy = "none"\nfolder = "../envelopes"\n' >>"$member/connection.toml"
done

if command -v rabbitmq-server >/dev/null; then
    step "The university starts the broker"
    disah broker setup --home university
    disah broker start --home university >broker.txt &
    broker=$!
    trap 'kill "$broker" 2>/dev/null && wait "$broker"' EXIT
    until grep -qs ready broker.txt; do
        kill -0 "$broker"
        sleep 0.2
    done
fi

step "A hospital checks its set-up, and what the study would take"
disah doctor --study data/study.toml --home gbsg
disah site check data/study.toml --home gbsg

step "The university opens the study"
disah study open data/study.toml --home university
disah study run --once --home university

step "Each hospital fetches the request; its steward looks, and approves; the answer goes"
for site in "${sites[@]}"; do
    disah site run --once --home "$site"
    disah site pending --home "$site"
    disah site approve breast-recurrence --by "Data steward, $site" --home "$site"
    disah site run --once --home "$site"
done

step "The university adds up the answers"
disah study run --once --home university
disah study report --out report --home university >/dev/null

step "Each hospital receives the result"
for site in "${sites[@]}"; do
    disah site run --once --home "$site"
done
disah study run --once --home university
disah study status --home university

step "An auditor checks the logs against each other"
mkdir logs
for member in university "${sites[@]}"; do
    disah audit export --out "logs/$member.jsonl" --home "$member"
done
disah audit verify logs/gbsg.jsonl --roster university/roster.json
disah audit report logs/gbsg.jsonl --out logs/gbsg.html
disah audit replay logs/university.jsonl | tail -n 1
disah audit reconcile logs/*.jsonl --roster university/roster.json
echo "Everything is in $PWD."
