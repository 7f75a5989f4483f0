// Diagonal Gaussians in 16 bits, scored on blocks of consecutive frames. See ShortPair for the
// error.
//
// The features are first standardised, so that the terms of a log-likelihood are of one size.
#pragma once

#include "runtime/array.h"
#include "runtime/simd/kernels.h"

namespace kx {

class RoundedScorer {
 public:
  // With u = y * scale + shift, loglike(g, y) = gconsts[g] + w[g] . [u, u^2]. Throws if
  // short_kernels() is null.
  RoundedScorer(Span<const int32_t> offsets, Span<const float> gconsts, MatrixView<const float> w,
                Span<const float> scale, Span<const float> shift);

  int32_t num_pdfs() const { return length(offsets_) - 1; }
  int32_t num_gaussians() const { return offsets_.back(); }

  // kBlockFrames frames, with a column for each. Columns past the last frame mean nothing.
  class Block {
   public:
    Block(const RoundedScorer& scorer, MatrixView<const float> y);
    void move_to(int32_t first_frame);
    // Writes a row for each Gaussian from `first` up to `end`.
    void score(int32_t first, int32_t end, float* out) const;

   private:
    const RoundedScorer& scorer_;
    MatrixView<const float> y_;
    Matrix<float> phi_;
    Matrix<ShortPair> rows_, columns_;
    float units_[kBlockFrames];
  };

  // The log-likelihood of every frame under every pdf.
  Matrix<float> all_loglikes(MatrixView<const float> y) const;

 private:
  const ShortKernels* shorts_;
  Buffer<int32_t> offsets_;
  Buffer<float> gconsts_, units_, scale_, shift_;
  Matrix<ShortPair> w_;
};

}  // namespace kx
