#!/usr/bin/env bash
# Unpacks Redis 8 and Valkey 8 from Debian 13 into a directory, as <directory>/redis-8 and <directory>/valkey-8.
# It uses the Debian mirror that apt is set up with, and installs nothing: the servers run on their own libraries.
set -euo pipefail

[ $# -eq 1 ] || { echo 'Usage: scripts/unpack-servers.sh <directory>' >&2; exit 2; }
mkdir -p "$1"
target=$(realpath "$1")
[ ! -x "$target/redis-8" ] || [ ! -x "$target/valkey-8" ] || exit 0

keyring=/usr/share/keyrings/debian-archive-keyring.gpg
mirror=
if command -v apt-get >/dev/null && [ -f $keyring ]; then
  release=$(. /etc/os-release && echo "${VERSION_CODENAME:-}")
  mirror=$(apt-get indextargets --no-release-info --format '$(REPO_URI)' "Release: $release" 'Component: main' | sed -n 1p)
fi
if [ -z "$mirror" ]; then
  echo 'This needs Debian. Elsewhere, install a server and run the tests with REDIS_SERVER_BIN set to it.' >&2
  exit 1
fi

state=$(mktemp -d)
trap 'rm -rf "$state"' EXIT
mkdir -p "$state"/{lists/partial,archives/partial,none}
touch "$state/status"
echo "deb [signed-by=$keyring] $mirror trixie main" >"$state/sources.list"
# With lists of its own and no installed packages, apt fetches every library and leaves the system's state alone.
apt=(apt-get -qq -o Acquire::Retries=3 -o Acquire::Languages=none -o "APT::Sandbox::User=$(id -un)"
  -o "Dir::Etc::SourceList=$state/sources.list" -o "Dir::Etc::SourceParts=$state/none"
  -o "Dir::State::Lists=$state/lists" -o "Dir::State::status=$state/status" -o "Dir::Cache=$state"
  -o Dir::Cache::Archives=archives -o Debug::NoLocking=true)
"${apt[@]}" update --error-on=any
"${apt[@]}" install --download-only --no-install-recommends -y redis-server valkey-server
for package in "$state"/archives/{lib,redis,valkey,zlib}*.deb; do dpkg -x "$package" "$target/root"; done

loader=$(find "$target/root/usr/lib" -type f -name 'ld-linux*.so.*' -print -quit)
for server in redis valkey; do
  printf '#!/usr/bin/env bash\nexec %q --library-path %q %q "$@"\n' \
    "$loader" "$(dirname "$loader")" "$target/root/usr/bin/$server-server" >"$target/$server-8"
  chmod +x "$target/$server-8"
  "$target/$server-8" --version
done
