# Sourced by a recipe's run.sh, once that has set its options' defaults. It parses the command line
# and, with --from, copies in an existing experiment so that Kaldi's stages are not needed.
. ./cmd.sh
. ./path.sh

while [ $# -gt 0 ]; do
  name=${1#--}
  name=${name//-/_}
  if [[ $1 != --* || $# -lt 2 || ! $name =~ ^($options)$ ]]; then
    sed -n '2,/^[^#]/s/^# \?//p' "$0" >&2
    exit 1
  fi
  printf -v "$name" %s "$2"
  shift 2
done

if [ -n "$from" ]; then
  cp -RL "$from/data" "$from/exp" .
  chmod -R u+w data exp
  [ "$stage" -ge 2 ] || stage=2
fi
if [ "$stage" -le 1 ]; then
  [ -d "$KALDI_ROOT/egs/wsj/s5" ] || { echo "$0: set KALDI_ROOT, or give --from" >&2; exit 1; }
  ln -sfn "$KALDI_ROOT"/egs/wsj/s5/{steps,utils} .
fi
