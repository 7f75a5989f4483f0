#!/usr/bin/env bash
# Mini LibriSpeech, from audio to fMPE on a speaker-adapted system. It needs no Kaldi.
#
#   ./run.sh --corpus <folder>
#       The folder has LibriSpeech/{train-clean-5,dev-clean-2} from OpenSLR 31, and
#       librispeech-lexicon.txt and 3-gram.pruned.3e-7.arpa.gz from OpenSLR 11.
#   ./run.sh --from <a folder with data/ and exp/tri2*>     starts at stage 3
#
# --lines kaldi gives the stock lines to Kaldi, and --lines kaldi,kaldiext to each in turn.
# Other options: --stage N, --nj N.
set -euo pipefail
lines=kaldiext stage=0 nj=4 corpus= from= from_stage=3 options='lines|stage|nj|corpus|from'
. ../common/start.sh
cmd=(--cmd "$train_cmd") jobs=(--nj "$nj" --cmd "$train_cmd") decode=(--nj "$nj" --cmd "$decode_cmd")
train=(data/train data/lang)

if [ "$stage" -le 0 ]; then
  local/prepare_data.sh "${corpus:?give --corpus or --from}"
  stock utils/prepare_lang.sh data/local/dict "<UNK>" data/local/lang data/lang
  stock utils/format_lm.sh data/lang "$corpus/3-gram.pruned.3e-7.arpa.gz" \
    data/local/dict/lexicon.txt data/lang_test
fi
if [ "$stage" -le 1 ]; then
  for set in train dev; do
    stock utils/fix_data_dir.sh data/$set
    stock steps/make_mfcc.sh "${jobs[@]}" data/$set
    stock steps/compute_cmvn_stats.sh data/$set
  done
  stock utils/subset_data_dir.sh --shortest data/train 500 data/train_short
fi
if [ "$stage" -le 2 ]; then
  stock steps/train_mono.sh "${jobs[@]}" data/train_short data/lang exp/mono
  stock steps/align_si.sh "${jobs[@]}" "${train[@]}" exp/mono exp/mono_ali
  stock steps/train_deltas.sh "${cmd[@]}" 2000 12000 "${train[@]}" exp/mono_ali exp/tri1
  stock steps/align_si.sh "${jobs[@]}" "${train[@]}" exp/tri1 exp/tri1_ali
  stock steps/train_lda_mllt.sh "${cmd[@]}" --splice-opts "--left-context=3 --right-context=3" \
    2000 12000 "${train[@]}" exp/tri1_ali exp/tri2
  stock steps/align_si.sh "${jobs[@]}" "${train[@]}" exp/tri2 exp/tri2_ali
fi
if [ "$stage" -le 3 ]; then
  stock steps/train_sat.sh "${cmd[@]}" 2000 12000 "${train[@]}" exp/tri2_ali exp/tri3
  stock steps/align_fmllr.sh "${jobs[@]}" "${train[@]}" exp/tri3 exp/tri3_ali
  stock steps/make_denlats.sh "${jobs[@]}" --transform-dir exp/tri3_ali \
    "${train[@]}" exp/tri3_ali exp/tri3_denlats
fi
if [ "$stage" -le 4 ]; then
  kaldiext train_fmpe "${cmd[@]}" --schedule fmfmfmfmfm "${train[@]}" exp/tri3_ali auto exp/tri3_denlats exp/tri3_fmpe
fi
stock utils/mkgraph.sh data/lang_test exp/tri3 exp/tri3/graph
dev=(exp/tri3/graph data/dev)
stock steps/decode_fmllr.sh "${decode[@]}" --skip-scoring true "${dev[@]}" exp/tri3/decode_dev
kaldiext decode_fmllr --stage 5 "${dev[@]}" exp/tri3/decode_dev
kaldiext decode "${decode[@]}" --transform-dir exp/tri3/decode_dev --adapt mllr \
  "${dev[@]}" exp/tri3_fmpe/decode_dev
cat exp/tri3*/decode_dev/scoring/best_wer
