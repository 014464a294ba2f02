#!/bin/sh
# Installs dolfinx_netms with the python3 on PATH, and checks the result. Both images and CI run it.
#
#     install.sh 'SOURCE[standalone,plot]'    SOURCE is a clone's folder or a wheel
set -eu

python3 -m pip install --no-cache-dir "${1:?usage: install.sh SOURCE[EXTRAS]}"

# A cache of its own, so that the form is really compiled and nothing is left in the image.
cache=$(mktemp -d)
trap 'rm -rf "$cache"' EXIT
XDG_CACHE_HOME=$cache timeout 300 mpiexec -n 2 python3 "$(dirname "$0")/check.py" 2
