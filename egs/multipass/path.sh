# kaldiext must be on PATH already. KALDI_ROOT names a compiled Kaldi, for --lines kaldi.
export KALDI_ROOT=${KALDI_ROOT:-$PWD/kaldi}
for kaldi_folder in "$KALDI_ROOT"/src/*bin "$KALDI_ROOT/tools/openfst/bin" "$PWD/utils"; do
  PATH=$kaldi_folder:$PATH
done
export PATH LC_ALL=C
