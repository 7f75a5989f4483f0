#!/usr/bin/env bash
# CMU's AN4, from audio to a WER: Kaldi trains the ML system, and kaldiext does the rest.
#
#   ./run.sh --corpus <a clone of github.com/cmusphinx/an4>
#   ./run.sh --from <a folder with data/ and exp/tri2*>     starts at stage 2, and needs no Kaldi
#
# Other options: --stage N, --nj N.
set -euo pipefail
stage=0 nj=2 corpus= from= options='stage|nj|corpus|from'
. ../common/start.sh

if [ "$stage" -le 0 ]; then
  local/prepare_data.sh "${corpus:?give --corpus or --from}"
fi
if [ "$stage" -le 1 ]; then
  ../common/train_ml.sh test "$nj" 300 2000
fi
if [ "$stage" -le 2 ]; then
  ali=(--cmd "$train_cmd" data/train data/lang exp/tri2_ali)
  kaldiext train_mpe "${ali[@]}" exp/tri2_denlats exp/tri2_mpe
  kaldiext train_fmpe "${ali[@]}" auto exp/tri2_denlats exp/tri2_fmpe
fi
for system in tri2 tri2_mpe tri2_fmpe; do
  kaldiext rescore data/test data/lang exp/tri2/decode_test exp/$system/rescore_test
done
kaldiext mkgraph data/lang_test exp/tri2_fmpe exp/tri2_fmpe/graph
kaldiext decode --nj "$nj" --cmd "$decode_cmd" exp/tri2_fmpe/graph data/test exp/tri2_fmpe/decode_test
cat exp/*/*_test/scoring/best_wer
