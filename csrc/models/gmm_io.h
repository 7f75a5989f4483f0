// Kaldi's diagonal GMMs and their statistics, as flat arrays with one row for each Gaussian.
#pragma once

#include "io/streams/writer.h"

namespace kx {

constexpr int32_t kMaxDim = 1 << 12;

struct DiagGmms {
  Buffer<int32_t> offsets{0};  // Mixture i has Gaussians [offsets[i], offsets[i + 1]).
  Buffer<float> gconsts;       // NaN where the file had none.
  Buffer<float> weights;
  Matrix<float> means_invvars, inv_vars;

  int32_t size() const { return length(offsets) - 1; }
  void check() const;
};

struct GmmStats {
  enum Flags : uint16_t { kMeans = 1, kVariances = 2 };

  Buffer<int32_t> offsets{0};
  uint16_t flags = 0;
  int32_t dim = 0;
  Buffer<double> occupancy;
  Matrix<double> sums, squares;      // Empty where the flags leave them out.
  Buffer<double> transition_counts;  // Empty if the file has none.
  double total_loglike = 0, total_frames = 0;
};

// One <DiagGMM>, as in a .dubm file.
DiagGmms read_gmm(Reader& reader);
void write_gmm(Writer& writer, const DiagGmms& gmms, int32_t index = 0);
// What follows the transition model in a .mdl file.
DiagGmms read_pdfs(Reader& reader);
void write_pdfs(Writer& writer, const DiagGmms& gmms);

GmmStats read_gmm_stats(Reader& reader);
// Kaldi's format holds the sums as floats.
void write_gmm_stats(Writer& writer, const GmmStats& stats);

}  // namespace kx
