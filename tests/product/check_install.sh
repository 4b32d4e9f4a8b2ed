#!/usr/bin/env bash
# Installs the last commit into a fresh environment, from a wheel and then from a git URL, and uses it there.
set -euo pipefail
root="$(cd "$(dirname "$0")/../.." && pwd)"
work="$(mktemp -d)"
trap 'rm -rf "$work"' EXIT
cd "$work"

"${PYTHON:-python3}" -m venv environment
pip="environment/bin/python -m pip --quiet"
$pip install torch==2.13.0
git clone --quiet "$root" source
$pip wheel --no-deps --wheel-dir wheels ./source

for package in wheels/*.whl "git+file://$root"; do
    $pip install -c "$root/constraints.txt" "$package"
    MPLBACKEND=Agg environment/bin/python -I "$root/tests/product/installed.py"
    $pip uninstall --yes pyro-trafo
done
