// Scoring for the search: a pdf against a block of consecutive frames.
//
// The frames lie along the vectors' lanes, so a mixture of any size fills them, and the sum over
// its Gaussians needs no shuffling.
#pragma once

#include "models/loglikes.h"

namespace kx {

// Some frames, expanded, with a column for each, and then a row of ones. Columns past the last
// frame are zero.
class FrameColumns {
 public:
  // `width` is a multiple of kBlockLanes.
  FrameColumns(const Expanded& phi, int32_t width);
  void move_to(int32_t first_frame);
  MatrixView<const float> view() const { return columns_.view(); }

 private:
  Expanded phi_;
  Matrix<float> rows_, columns_;
};

class BlockScorer {
 public:
  explicit BlockScorer(const Scorer& scorer);

  int32_t num_pdfs() const { return length(offsets_) - 1; }

  class Block {
   public:
    // `width` is a multiple of kBlockLanes.
    Block(const BlockScorer& scorer, const Expanded& phi, int32_t width);
    void move_to(int32_t first_frame) { frames_.move_to(first_frame); }
    // Writes `width` log-likelihoods.
    void score(int32_t pdf, float* out);

   private:
    const BlockScorer& scorer_;
    FrameColumns frames_;
    Buffer<float> gaussians_;
  };

  // The log-likelihood of every frame under every pdf.
  Matrix<float> all_loglikes(const Expanded& phi) const;

 private:
  Buffer<int32_t> offsets_;
  int32_t dim_, largest_ = 0;
  Buffer<float> panels_;  // For each pdf, a column for each Gaussian: w, and then gconst.
};

}  // namespace kx
