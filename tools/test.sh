#!/usr/bin/env bash
# Builds the package in .venv, and runs the tests. Arguments go to pytest.
set -euo pipefail
cd "$(dirname "$0")/.."
. tools/venv.sh test
exec python -m pytest "$@"
