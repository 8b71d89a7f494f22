#!/usr/bin/env bash
# Puts one version of a program from conda-forge into <directory>/bin, and changes nothing else on the machine.
set -euo pipefail

[ $# -eq 2 ] || { echo 'Usage: scripts/fetch-program.sh <directory> <package>=<version>' >&2; exit 2; }
if ! command -v micromamba >/dev/null; then
  echo "Fetching $2 needs micromamba on PATH. Install it and try again." >&2
  exit 1
fi
micromamba create --quiet --yes --prefix "$1" --override-channels --channel conda-forge "$2" >&2
