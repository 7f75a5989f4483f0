#!/usr/bin/env bash
# Builds the C++ tests for 64-bit ARM, with the NEON kernels, and runs them in an emulator.
# It needs CMake, and Debian's g++-aarch64-linux-gnu, qemu-user and doctest-dev.
set -euo pipefail
cd "$(dirname "$0")/.."
cmake -S . -B build/arm -DKALDIEXT_WERROR=ON -DCMAKE_SYSTEM_NAME=Linux \
  -DCMAKE_SYSTEM_PROCESSOR=aarch64 -DCMAKE_CXX_COMPILER=aarch64-linux-gnu-g++ \
  "-DCMAKE_CROSSCOMPILING_EMULATOR=qemu-aarch64;-L;/usr/aarch64-linux-gnu"
cmake --build build/arm --parallel "$(getconf _NPROCESSORS_ONLN)"
ctest --test-dir build/arm --output-on-failure
