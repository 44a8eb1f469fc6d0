#!/usr/bin/env bash
# Prepares ./state for compose.yaml: five members, the broker's configuration, and the breast study,
# opened. It needs `disah` and `openssl`. Stewards then approve in their own containers.
set -euo pipefail
cd "$(dirname "$0")"
broker="${BROKER:-broker:5671}"
fingerprint() { sed -n 's/^Fingerprint: //p'; }
sites=(gbsg rotterdam-a rotterdam-b rotterdam-c)

mkdir state state/queues
cd state
disah example data
disah init university --home university
disah network create breast-group --broker "$broker" --home university
for site in "${sites[@]}"; do
    card=$(disah init "$site" --home "$site" | fingerprint)
    roster=$(disah network add "$site/card.json" --fingerprint "$card" --home university | fingerprint)
    cp "data/$site.csv" "$site/patients.csv"
    printf 'file = "patients.csv"\nid = "patient"\n' >"$site/data.toml"
done
for site in "${sites[@]}"; do
    disah network join university/roster.json --fingerprint "$roster" --home "$site"
done
# In a container the console must listen beyond loopback, which it does only with TLS.
openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 397 -subj /CN=localhost \
    -addext subjectAltName=DNS:localhost -keyout gbsg/console.key -out gbsg/console.pem 2>/dev/null
cat >gbsg/console.toml <<END
host = "0.0.0.0"
url = "https://localhost:${DISAH_CONSOLE_PORT:-8642}"
certificate_file = "console.pem"
key_file = "console.key"
END
(umask 077 && openssl rand -base64 18 >console-password.txt)
disah account add steward --role steward --home gbsg <console-password.txt
disah broker setup --dir broker --mounted-at "${MOUNTED_AT:-/etc/disah-broker}" --home university
disah study open data/study.toml --home university

# The containers run as the owner of these files, which must not be root.
owner="$(id -u):$(id -g)"
if [ "$(id -u)" = 0 ]; then
    owner=10001:10001
    chown -R "$owner" .
fi
echo "DISAH_USER=$owner" >../.env
