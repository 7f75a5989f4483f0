#!/usr/bin/env bash
# Usage: train_ml.sh <test-set> <jobs> <leaves> <Gaussians>
# Kaldi's part of a recipe: from data folders with audio to an LDA+MLLT system in exp/tri2, with
# its alignments, its denominator lattices and a decode. Run it from the recipe's folder.
set -euo pipefail
. ./cmd.sh
. ./path.sh
test=$1 leaves=$3 gaussians=$4
train=(--cmd "$train_cmd") jobs=(--nj "$2" --cmd "$train_cmd")

for set in train "$test"; do
  steps/make_mfcc.sh "${jobs[@]}" "data/$set"
  steps/compute_cmvn_stats.sh "data/$set"
done
utils/subset_data_dir.sh --shortest data/train 500 data/train_short
steps/train_mono.sh "${jobs[@]}" data/train_short data/lang exp/mono
steps/align_si.sh "${jobs[@]}" data/train data/lang exp/mono exp/mono_ali
steps/train_deltas.sh "${train[@]}" "$leaves" "$gaussians" data/train data/lang exp/mono_ali exp/tri1
steps/align_si.sh "${jobs[@]}" data/train data/lang exp/tri1 exp/tri1_ali
steps/train_lda_mllt.sh "${train[@]}" --splice-opts "--left-context=3 --right-context=3" \
  "$leaves" "$gaussians" data/train data/lang exp/tri1_ali exp/tri2
steps/align_si.sh "${jobs[@]}" data/train data/lang exp/tri2 exp/tri2_ali
steps/make_denlats.sh "${jobs[@]}" data/train data/lang exp/tri2_ali exp/tri2_denlats
utils/mkgraph.sh data/lang_test exp/tri2 exp/tri2/graph
steps/decode.sh --nj "$2" --cmd "$decode_cmd" --skip-scoring true \
  exp/tri2/graph "data/$test" "exp/tri2/decode_$test"
