#!/usr/bin/env bash
# Installs the programs that the tests start, if they are missing: Redis, PostgreSQL and PgBouncer.
# With --browser it also installs Chromium, which only the slow tests need.
set -euo pipefail

has() { command -v "$1" >/dev/null 2>&1; }

missing=()
has redis-server || missing+=(redis-server)
has initdb || compgen -G '/usr/lib/postgresql/*/bin/initdb' >/dev/null || missing+=(postgresql)
has pgbouncer || [ -x /usr/sbin/pgbouncer ] || missing+=(pgbouncer)
if [ "${1:-}" = --browser ]; then
  has chromium || has google-chrome || [ -n "${CHROME_PATH:-}" ] || missing+=(chromium)
fi
[ ${#missing[@]} -gt 0 ] || exit 0

if ! has apt-get; then
  echo "The tests need: ${missing[*]}. Install them, put them on PATH and try again." >&2
  [[ ${missing[*]} != *chromium ]] || echo 'CHROME_PATH can also name the browser.' >&2
  exit 1
fi

echo "Installing ${missing[*]} with apt-get"
as_root=()
[ "$(id -u)" -eq 0 ] || as_root=(sudo)
"${as_root[@]}" apt-get update -qq
"${as_root[@]}" env DEBIAN_FRONTEND=noninteractive apt-get install -y -qq --no-install-recommends "${missing[@]}"
