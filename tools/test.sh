#!/usr/bin/env bash
# Builds the package in .venv, and runs the tests. Arguments go to pytest.
set -euo pipefail
cd "$(dirname "$0")/.."
. tools/venv.sh test
# Tests start hundreds of commands, which need not each compile the package.
python -m compileall -q kaldiext
exec python -m pytest "$@"
