# Sourced by a recipe's run.sh, once that has set its options' defaults. It parses the command line,
# defines `stock`, and with --from copies in an existing experiment.
. ./cmd.sh
. ./path.sh

usage() { sed -n '2,/^[^#]/s/^# \?//p' "$0" >&2; exit 1; }
while [ $# -gt 0 ]; do
  name=${1#--}
  name=${name//-/_}
  [[ $1 == --* && $# -ge 2 && $name =~ ^($options)$ ]] || usage
  printf -v "$name" %s "$2"
  shift 2
done
[[ $lines =~ ^(kaldi|kaldiext)(,(kaldi|kaldiext))*$ ]] || usage

# Runs one of Kaldi's own lines. $lines says whose program does it; those of a list take turns.
stock() {
  local who=${lines%%,*}
  [[ $lines != *,* ]] || lines=${lines#*,},$who
  echo "[$who] $*"
  if [ "$who" = kaldi ]; then "$@"; else kaldiext "$@"; fi
}

if [[ ,$lines, == *,kaldi,* ]]; then
  [ -d "$KALDI_ROOT/egs/wsj/s5" ] || { echo "$0: --lines $lines needs KALDI_ROOT" >&2; exit 1; }
  ln -sfn "$KALDI_ROOT"/egs/wsj/s5/{steps,utils} .
fi
if [ -n "$from" ]; then
  cp -RL "$from/data" "$from/exp" .
  chmod -R u+w data exp
  [ "$stage" -ge "$from_stage" ] || stage=$from_stage
fi
