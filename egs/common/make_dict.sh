#!/usr/bin/env bash
# Usage: make_dict.sh < lexicon
# Makes data/local/dict. Phones that differ only in a stress digit share a tree root, and a
# question for each stress can part them.
set -euo pipefail
export LC_ALL=C
dict=data/local/dict
rm -rf $dict
mkdir -p $dict
{ echo "<UNK> SPN"; awk '{ $1 = $1; print }'; } | sort -u > $dict/lexicon.txt
printf 'SIL\nSPN\n' > $dict/silence_phones.txt
echo SIL > $dict/optional_silence.txt

# The spoken phones, with one line for each value that is left when $1 is cut out of their names.
grouped() {
  cut -d ' ' -f 2- $dict/lexicon.txt | tr ' ' '\n' | grep -vx 'SIL\|SPN' | sort -u |
    awk -v cut="$1" '{ key = $1; sub(cut, "", key); set[key] = set[key] " " $1 }
                     END { for (key in set) print substr(set[key], 2) }' | sort
}
grouped '[0-9]$' > $dict/nonsilence_phones.txt
{ echo SIL SPN; grouped '^[^0-9]*'; } > $dict/extra_questions.txt
