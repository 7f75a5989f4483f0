#!/usr/bin/env bash
# Trains fMPE + MPE on 20 minutes of synthetic speech, and prints the WER before and after.
# It builds kaldiext in the checkout's .venv. Set KALDIEXT to use a program that is installed.
set -euo pipefail
cd "$(dirname "$0")"
[ -n "${KALDIEXT:-}" ] || . ../../tools/venv.sh
kaldiext=${KALDIEXT:-kaldiext}

rm -rf exp/ml exp/fmpe
mkdir exp/ml
cp exp/tri2/{final.mdl,final.mat,phones.txt,*_opts} exp/ml
"$kaldiext" rescore data/test data/lang exp/tri2/decode_test exp/ml/decode_test
"$kaldiext" train_fmpe data/train data/lang exp/tri2_ali exp/dubm exp/tri2_denlats exp/fmpe
"$kaldiext" rescore data/test data/lang exp/tri2/decode_test exp/fmpe/decode_test

echo
echo "Before (ML):        $(cut -d ' ' -f 1-2 exp/ml/decode_test/scoring/best_wer)"
echo "After (fMPE + MPE): $(cut -d ' ' -f 1-2 exp/fmpe/decode_test/scoring/best_wer)"
