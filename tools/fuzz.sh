#!/usr/bin/env bash
# Usage: tools/fuzz.sh <seconds> [<parser>...]
# Fuzzes each parser under ASan and UBSan. It needs Clang with its runtime libraries.
set -euo pipefail
cd "$(dirname "$0")/.."
seconds=$1
shift
[ $# -gt 0 ] || set -- $(ls csrc/tests/seeds)
CXX=clang++ cmake -S . -B build/fuzz -DKALDIEXT_FUZZ=ON
cmake --build build/fuzz --parallel 2 --target kaldiext_fuzz
for parser; do
  mkdir -p "build/fuzz/corpus/$parser"
  KALDIEXT_PARSER=$parser build/fuzz/csrc/tests/kaldiext_fuzz -max_total_time="$seconds" \
    -max_len=8192 -malloc_limit_mb=1024 -timeout=20 \
    -artifact_prefix="csrc/tests/seeds/$parser/finding-" \
    "build/fuzz/corpus/$parser" "csrc/tests/seeds/$parser"
done
