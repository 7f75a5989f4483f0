#!/usr/bin/env bash
# Usage: make_lang.sh <gzipped ARPA model> < lexicon
# Makes data/lang and data/lang_test. Phones that differ only in a stress digit share a tree root.
set -euo pipefail
. ./path.sh
dict=data/local/dict
rm -rf $dict
mkdir -p $dict
{ echo "<UNK> SPN"; awk '{ $1 = $1; print }'; } | sort -u > $dict/lexicon.txt
printf 'SIL\nSPN\n' > $dict/silence_phones.txt
echo SIL > $dict/optional_silence.txt
cut -d ' ' -f 2- $dict/lexicon.txt | tr ' ' '\n' | grep -vx 'SIL\|SPN' | sort -u |
  awk '{ base = $1; sub(/[0-9]$/, "", base); set[base] = set[base] " " $1 }
       END { for (base in set) print substr(set[base], 2) }' | sort > $dict/nonsilence_phones.txt
utils/prepare_lang.sh $dict "<UNK>" data/local/lang data/lang
utils/format_lm.sh data/lang "$1" $dict/lexicon.txt data/lang_test
