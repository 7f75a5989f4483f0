#!/usr/bin/env bash
# Trains on nine minutes of synthetic speech, prints the WER of each stage, and transcribes a file.
# It writes into out/, or the folder that you give.
# It builds kaldiext in the checkout's .venv. Set KALDIEXT to use a program that is installed.
set -euo pipefail
here=$(dirname "$0")
[ -n "${KALDIEXT:-}" ] || . "$here/../../tools/venv.sh"
kaldiext=${KALDIEXT:-kaldiext} audio=$here/audio out=${1:-$here/out}

"$kaldiext" train "$audio/train" "$audio/lexicon.txt" "$out/model" --test "$audio/test"
"$kaldiext" align "$out/model" "$audio/test" "$out/aligned"
printf '\nA new synthetic voice says this in %s:\n' "$audio/talk.ogg"
paste -s -d ' ' "$audio/talk.txt"
printf '\nThe model hears:\n'
"$kaldiext" transcribe "$out/model" "$audio/talk.ogg"
