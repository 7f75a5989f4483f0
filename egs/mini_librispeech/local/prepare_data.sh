#!/usr/bin/env bash
# Usage: local/prepare_data.sh <corpus>
set -euo pipefail
. ./path.sh
corpus=$(cd "$1" && pwd)

for pair in train:train-clean-5 dev:dev-clean-2; do
  data=data/${pair%:*} audio=$corpus/LibriSpeech/${pair#*:}
  mkdir -p "$data"
  cat "$audio"/*/*/*.trans.txt | sort > "$data/text"
  # A key is reader-chapter-number, and each chapter is taken for a speaker.
  awk -F '[- ]' '{ print $1 "-" $2 "-" $3, $1 "-" $2 }' "$data/text" > "$data/utt2spk"
  # Kaldi needs the flac program for these lines. kaldiext reads the files itself.
  while IFS='- ' read -r reader chapter number _; do
    key=$reader-$chapter-$number
    printf '%s flac -cds %q |\n' "$key" "$audio/$reader/$chapter/$key.flac"
  done < "$data/text" > "$data/wav.scp"
done

../common/make_dict.sh < "$corpus/librispeech-lexicon.txt"
