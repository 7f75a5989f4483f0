#!/usr/bin/env bash
# Mini LibriSpeech, from audio to the best system that kaldiext builds.
#
#   ./run.sh --corpus <folder>
#       The folder has LibriSpeech/{train-clean-5,dev-clean-2} from OpenSLR 31, and
#       librispeech-lexicon.txt and 3-gram.pruned.3e-7.arpa.gz from OpenSLR 11.
#   ./run.sh --from <a folder with data/ and exp/tri2*>     starts at stage 2, and needs no Kaldi
#
# Other options: --stage N, --nj N.
set -euo pipefail
stage=0 nj=4 corpus= from= options='stage|nj|corpus|from'
. ../common/start.sh

lattices=exp/tri2_denlats
train=(--cmd "$train_cmd" data/train data/lang)
dev=(data/dev data/lang exp/tri2/decode_dev)
adapt=(--transform-dir exp/sat/rescore_dev --adapt mllr)

if [ "$stage" -le 0 ]; then
  local/prepare_data.sh "${corpus:?give --corpus or --from}"
fi
if [ "$stage" -le 1 ]; then
  ../common/train_ml.sh dev "$nj" 2000 12000
fi
if [ "$stage" -le 2 ]; then
  kaldiext rescore "${dev[@]}" exp/tri2/rescore_dev
  kaldiext train_dsat --criterion ml "${train[@]}" exp/tri2_ali $lattices exp/sat
  kaldiext rescore --adapt fmllr+mllr "${dev[@]}" exp/sat/rescore_dev
fi
if [ "$stage" -le 3 ]; then
  kaldiext train_fmpe "${train[@]}" exp/sat auto $lattices exp/sat_fmpe
  kaldiext rescore "${adapt[@]}" "${dev[@]}" exp/sat_fmpe/rescore_dev
fi
cat exp/*/rescore_dev/scoring/best_wer
