#include "models/block_scorer.h"

#include "models/all_loglikes.h"
#include "runtime/simd/dispatch.h"

namespace kx {

FrameColumns::FrameColumns(const Expanded& phi, int32_t width)
    : phi_(phi), rows_(width, phi.dim()), columns_(phi.dim() + 1, width, 1.0f) {}

void FrameColumns::move_to(int32_t first_frame) {
  const int32_t count = std::min(rows_.rows, phi_.rows.rows - first_frame);
  kernels().gather_frames(phi_.rows.row(first_frame), nullptr, count, 0, phi_.rows.cols,
                          phi_.products, rows_.row(0));
  std::fill(rows_.row(count), rows_.row(rows_.rows), 0.0f);
  kernels().transpose(rows_.row(0), rows_.rows, rows_.cols, rows_.cols, columns_.row(0),
                      columns_.cols);
}

BlockScorer::BlockScorer(const Scorer& scorer)
    : offsets_(scorer.offsets_),
      dim_(scorer.dim()),
      panels_(size_t(scorer.num_gaussians()) * (dim_ + 1)) {
  float* out = panels_.data();
  for (int32_t pdf = 0; pdf < num_pdfs(); ++pdf) {
    for (size_t k = 0; k <= size_t(dim_); ++k)
      out = std::copy_n(scorer.panel(pdf) + k * scorer.width(pdf), scorer.size(pdf), out);
    largest_ = std::max(largest_, scorer.size(pdf));
  }
}

BlockScorer::Block::Block(const BlockScorer& scorer, const Expanded& phi, int32_t width)
    : scorer_(scorer), frames_(phi, width), gaussians_(size_t(scorer.largest_) * width, 0.0f) {
  phi.check_dim(scorer.dim_);
}

void BlockScorer::Block::score(int32_t pdf, float* out) {
  const int32_t first = scorer_.offsets_[pdf], size = scorer_.offsets_[pdf + 1] - first;
  const MatrixView<const float> columns = frames_.view();
  kernels().score_mixture(&scorer_.panels_[size_t(first) * columns.rows], size, columns.rows,
                          columns.data, columns.cols, gaussians_.data(), out);
}

Matrix<float> BlockScorer::all_loglikes(const Expanded& phi) const {
  const auto score = [](Block& block, int32_t first, int32_t last, MatrixView<float> piece) {
    for (int32_t pdf = first; pdf < last; ++pdf) block.score(pdf, piece.row(pdf - first));
  };
  return score_by_blocks(phi.rows.rows, num_pdfs(),
                         std::vector<Block>(4, Block(*this, phi, kBlockFrames)), score);
}

}  // namespace kx
