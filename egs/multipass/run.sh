#!/usr/bin/env bash
# Transcribes unsegmented recordings in the passes of the 2003 HTK system. It needs no Kaldi.
#
#   ./run.sh --from <folder> --recordings <data> --text <file>
#       <folder> is where egs/mini_librispeech has run. Its data/train, data/lang, data/lang_test,
#       exp/tri2 and exp/tri2_ali are used. <data> has wav.scp, and for scores a text with a line for
#       each recording. <file> has sentences for the language models, spelled as in the lexicon.
#
# It ends with the WER and the time of each pass. Other options: --stage N, --nj N.
set -euo pipefail
lines=kaldiext stage=0 nj=4 from= from_stage=0 recordings= text=
options='stage|nj|from|recordings|text'
. ../common/start.sh
cmd=(--cmd "$train_cmd") jobs=(--nj "$nj" --cmd "$train_cmd") decode=(--nj "$nj" --cmd "$decode_cmd")
train=(data/train_vtln data/lang)

features() {
  kaldiext make_mfcc "${jobs[@]}" "$1"
  kaldiext compute_cmvn_stats "$1"
}

# Ends a pass: notes its name, the WER of its folder if it has one, and its seconds.
finished() {
  local wer=
  [ ! -e "${2:-}/scoring/best_wer" ] || wer=$(cut -d ' ' -f 2 "$2/scoring/best_wer")
  echo "| $1 | $wer | $SECONDS |" >> exp/passes.md
  SECONDS=0
}

# Two systems to combine, both with VTLN and SAT: one with fMPE and MPE, and one with sMBR.
if [ "$stage" -le 0 ]; then
  kaldiext estimate_vtln data/train data/lang exp/tri2_ali data/train_vtln
  features data/train_vtln
  kaldiext train_sat "${cmd[@]}" 2000 12000 "${train[@]}" exp/tri2_ali exp/sat
  kaldiext make_denlats "${jobs[@]}" --transform-dir exp/sat "${train[@]}" exp/sat exp/sat_denlats
  kaldiext train_fmpe "${cmd[@]}" --schedule fmfmfmfmfm "${train[@]}" exp/sat auto exp/sat_denlats exp/fmpe
  kaldiext train_smbr "${cmd[@]}" "${train[@]}" exp/sat exp/sat_denlats exp/smbr
  for system in tri2 sat; do
    kaldiext mkgraph data/lang_test exp/$system exp/$system/graph
  done
fi

# The weights are tuned on a tenth of the training transcripts, which no model sees.
if [ "$stage" -le 1 ]; then
  lm=data/local/lm vocab=(--vocab data/lang/words.txt)
  mkdir -p $lm
  cut -s -d ' ' -f 2- data/train/text |
    awk -v lm=$lm '{ print > (lm (int(NR / 20) % 10 ? "/spoken" : "/held_out")) }'
  kaldiext train_lm --order 4 --cutoffs "0 0 1" "${vocab[@]}" "${text:?give --text}" $lm/written.gz
  kaldiext train_lm "${vocab[@]}" $lm/spoken $lm/spoken.gz
  kaldiext interpolate_lms --tune-on $lm/held_out $lm/written.gz $lm/spoken.gz $lm/words.gz
  kaldiext build_const_arpa_lm $lm/words.gz data/lang data/lang_big
  kaldiext train_class_lm --num-classes 400 --cutoffs "0 0 1" "${vocab[@]}" "$text" $lm/spoken data/classes
  kaldiext perplexity $lm/words.gz data/classes $lm/held_out | tee $lm/perplexity
  awk '/^Mixed/ { print $5 + 0 }' $lm/perplexity > data/classes/weight
fi

printf '| Pass | WER | Seconds |\n|---|---|---|\n' > exp/passes.md
SECONDS=0
kaldiext segment "${recordings:?give --recordings}" exp/tri2 data/talks
features data/talks
finished "Segments and features"

kaldiext decode "${decode[@]}" --beam 11 --max-active 2000 exp/tri2/graph data/talks exp/tri2/first
finished "First pass" exp/tri2/first

kaldiext estimate_vtln data/talks data/lang exp/tri2/first data/talks_vtln
features data/talks_vtln
talks=data/talks_vtln adapted=(--transform-dir exp/sat/fmllr)
kaldiext decode_fmllr "${decode[@]}" exp/sat/graph $talks exp/sat/fmllr
finished "VTLN and fMLLR" exp/sat/fmllr

kaldiext decode "${decode[@]}" "${adapted[@]}" --lattice-beam 7 exp/sat/graph $talks exp/fmpe/lattices
finished "Lattices, with fMPE and MPE" exp/fmpe/lattices

rescore=(kaldiext lmrescore_const_arpa --cmd "$decode_cmd" data/lang_test data/lang_big $talks exp/fmpe/lattices)
"${rescore[@]}" exp/fmpe/4gram
finished "4-gram" exp/fmpe/4gram

"${rescore[@]}" exp/fmpe/classes --class-lm data/classes --class-weight "$(cat data/classes/weight)"
finished "4-gram and classes" exp/fmpe/classes

mllr=(kaldiext rescore --cmd "$decode_cmd" "${adapted[@]}" --adapt mllr $talks data/lang exp/fmpe/classes)
"${mllr[@]}" exp/fmpe/mllr
finished "MLLR" exp/fmpe/mllr

kaldiext decode --stage 1 --scoring-opts "--mbr true" exp/sat/graph $talks exp/fmpe/mllr
finished "Confusion networks" exp/fmpe/mllr

"${mllr[@]}" exp/smbr/mllr --mbr true
finished "The second system, with MLLR and confusion networks" exp/smbr/mllr

kaldiext score_combine --ctm true $talks data/lang exp/fmpe/mllr exp/smbr/mllr exp/combined
finished "Combination" exp/combined
cat exp/passes.md
