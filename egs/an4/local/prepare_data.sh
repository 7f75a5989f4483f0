#!/usr/bin/env bash
# Usage: local/prepare_data.sh <corpus>
set -euo pipefail
. ./path.sh
corpus=$(cd "$1" && pwd)

for set in train test; do
  mkdir -p data/$set
  # A name such as an251-fash-b becomes the key fash-an251-b, so that keys sort by speaker.
  tr -d '\r' < "$corpus/etc/an4_$set.fileids" | awk -F '[/-]' -v wav="$corpus/wav" \
    '{ print $4 "-" $3 "-" $5, wav "/" $0 ".wav" }' | sort > data/$set/wav.scp
  tr -d '\r' < "$corpus/etc/an4_$set.transcription" |
    sed -E 's#</?s>##g; s/^(.*)\((.*)-(.*)-(.*)\)/\3-\2-\4 \1/' |
    awk '{ $1 = $1; print }' | sort > data/$set/text
  awk -F '[- ]' '{ print $1 "-" $2 "-" $3, $1 }' data/$set/text > data/$set/utt2spk
  awk '{ print $2, substr($2, 1, 1) == "f" ? "f" : "m" }' data/$set/utt2spk | uniq > data/$set/spk2gender
done

mkdir -p data/local
gzip < "$corpus/etc/an4.lm" > data/local/lm.gz
tr -d '\r' < "$corpus/etc/an4.dic" | sed 's/([0-9])//' | ../common/make_dict.sh
