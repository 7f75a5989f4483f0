// Kaldi's .fmpe files and fMPE statistics.
#pragma once

#include "models/gmm_io.h"

namespace kx {

// The file starts with its UBM, so programs that want a GMM can read it too.
struct FmpeFile {
  DiagGmms ubm;
  std::string contexts;
  float post_scale = 0;
  Matrix<float> projection;  // As Projection's M.
  Matrix<float> cholesky;    // Lower triangular; it multiplies the offsets.

  void check() const;
};

struct FmpeStatsFile {
  Matrix<float> parts;    // The positive part of the gradient, and the negative part beside it.
  Matrix<double> checks;  // See accumulate_checks.
};

FmpeFile read_fmpe(Reader& reader);
void write_fmpe(Writer& writer, const FmpeFile& fmpe);
FmpeStatsFile read_fmpe_stats(Reader& reader);
void write_fmpe_stats(Writer& writer, const FmpeStatsFile& stats);

}  // namespace kx
