#include "models/block_scorer.h"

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
  // Several blocks of frames share each piece of the model while it is in the cache.
  constexpr int32_t kWidth = kBlockFrames, kBlocks = 4, kPdfs = 16;
  Matrix<float> result(phi.rows.rows, num_pdfs()), piece(kPdfs, kWidth);
  std::vector<Block> blocks(kBlocks, Block(*this, phi, kWidth));
  const FlushDenormals flush;
  for (int32_t start = 0; start < result.rows; start += kBlocks * kWidth) {
    const int32_t count = std::min(kBlocks, (result.rows - start - 1) / kWidth + 1);
    for (int32_t b = 0; b < count; ++b) blocks[b].move_to(start + b * kWidth);
    for (int32_t first = 0; first < num_pdfs(); first += kPdfs) {
      const int32_t last = std::min(first + kPdfs, num_pdfs());
      for (int32_t b = 0, t = start; b < count; ++b, t += kWidth) {
        for (int32_t pdf = first; pdf < last; ++pdf) blocks[b].score(pdf, piece.row(pdf - first));
        kernels().transpose(piece.row(0), last - first, std::min(kWidth, result.rows - t), kWidth,
                            result.row(t) + first, result.cols);
      }
    }
  }
  return result;
}

}  // namespace kx
