#!/usr/bin/env bash
# CMU's AN4, from audio to a decoded fMPE system. It needs no Kaldi.
#
#   ./run.sh --corpus <a clone of github.com/cmusphinx/an4>
#   ./run.sh --from <a folder with data/ and exp/tri2*>     starts at stage 4
#
# --lines kaldi gives the stock lines to Kaldi, and --lines kaldi,kaldiext to each in turn.
# Other options: --stage N, --nj N.
set -euo pipefail
lines=kaldiext stage=0 nj=2 corpus= from= from_stage=4 options='lines|stage|nj|corpus|from'
. ../common/start.sh
cmd=(--cmd "$train_cmd") jobs=(--nj "$nj" --cmd "$train_cmd") decode=(--nj "$nj" --cmd "$decode_cmd")
train=(data/train data/lang)

if [ "$stage" -le 0 ]; then
  local/prepare_data.sh "${corpus:?give --corpus or --from}"
  stock utils/prepare_lang.sh data/local/dict "<UNK>" data/local/lang data/lang
  stock utils/format_lm.sh data/lang data/local/lm.gz data/local/dict/lexicon.txt data/lang_test
fi
if [ "$stage" -le 1 ]; then
  for set in train test; do
    stock utils/fix_data_dir.sh data/$set
    stock steps/make_mfcc.sh "${jobs[@]}" data/$set
    stock steps/compute_cmvn_stats.sh data/$set
  done
  stock utils/validate_data_dir.sh data/train
  stock utils/subset_data_dir.sh --shortest data/train 500 data/train_short
fi
if [ "$stage" -le 2 ]; then
  stock steps/train_mono.sh "${jobs[@]}" data/train_short data/lang exp/mono
  stock steps/align_si.sh "${jobs[@]}" "${train[@]}" exp/mono exp/mono_ali
  stock utils/mkgraph.sh data/lang_test exp/mono exp/mono/graph
  stock steps/train_deltas.sh "${cmd[@]}" 300 2000 "${train[@]}" exp/mono_ali exp/tri1
  stock steps/train_lda_mllt.sh "${cmd[@]}" --splice-opts "--left-context=3 --right-context=3" \
    300 2000 "${train[@]}" exp/tri1 exp/tri2
  stock steps/align_si.sh "${jobs[@]}" "${train[@]}" exp/tri2 exp/tri2_ali
  stock steps/make_denlats.sh "${jobs[@]}" "${train[@]}" exp/tri2_ali exp/tri2_denlats
fi
if [ "$stage" -le 3 ]; then
  stock steps/train_sat.sh "${cmd[@]}" 300 2000 "${train[@]}" exp/tri2 exp/tri3
  stock utils/mkgraph.sh data/lang_test exp/tri3 exp/tri3/graph
  stock steps/decode_fmllr.sh "${decode[@]}" --skip-scoring true exp/tri3/graph data/test exp/tri3/decode_test
  kaldiext decode_fmllr --stage 5 exp/tri3/graph data/test exp/tri3/decode_test
fi
if [ "$stage" -le 4 ]; then
  kaldiext train_mpe "${cmd[@]}" "${train[@]}" exp/tri2_ali exp/tri2_denlats exp/tri2_mpe
  kaldiext train_fmpe "${cmd[@]}" "${train[@]}" exp/tri2_ali auto exp/tri2_denlats exp/tri2_fmpe
fi
stock utils/mkgraph.sh data/lang_test exp/tri2 exp/tri2/graph
for system in tri2 tri2_mpe tri2_fmpe; do
  kaldiext decode "${decode[@]}" exp/tri2/graph data/test exp/$system/decode_test
done
cat exp/*/decode_test/scoring/best_wer
