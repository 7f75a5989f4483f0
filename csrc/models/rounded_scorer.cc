#include "models/rounded_scorer.h"

#include <algorithm>

#include "models/all_loglikes.h"
#include "runtime/error.h"
#include "runtime/simd/dispatch.h"

namespace kx {

RoundedScorer::RoundedScorer(Span<const int32_t> offsets, Span<const float> gconsts,
                             MatrixView<const float> w, Span<const float> scale,
                             Span<const float> shift)
    : shorts_(short_kernels()),
      offsets_(offsets.begin(), offsets.end()),
      gconsts_(gconsts.size()),
      units_(gconsts.size()),
      scale_(scale.begin(), scale.end()),
      shift_(shift.begin(), shift.end()),
      w_(w.rows, padded(w.cols, kBlockLanes) / 2) {
  require(shorts_, "this instruction set has no 16-bit products");
  check_offsets(offsets, gconsts.size(), "the mixtures' offsets");
  require(std::adjacent_find(offsets.begin(), offsets.end()) == offsets.end(),
          "a pdf has no Gaussians");
  require(w.rows == length(gconsts) && w.cols > 0 && w.cols == 2 * length(scale) &&
              shift.size() == scale.size(),
          "the Gaussians' parameters differ in size");
  Buffer<float> row(2 * w_.cols, 0.0f);
  for (int32_t g = 0; g < w.rows; ++g) {
    std::copy_n(w.row(g), w.cols, row.data());
    shorts_->round_rows(row.data(), 1, length(row), w_.row(g), &units_[g]);
    gconsts_[g] = std::max(gconsts[g], kLogZero);
  }
}

RoundedScorer::Block::Block(const RoundedScorer& scorer, MatrixView<const float> y)
    : scorer_(scorer),
      y_(y),
      phi_(kBlockFrames, 2 * scorer.w_.cols, 0.0f),
      rows_(kBlockFrames, scorer.w_.cols),
      columns_(scorer.w_.cols, kBlockFrames) {
  require(y.cols == length(scorer.scale_), "the features have dimension ", y.cols,
          ", but the model has ", scorer.scale_.size());
}

void RoundedScorer::Block::move_to(int32_t first_frame) {
  const ShortKernels& shorts = *scorer_.shorts_;
  shorts.standardise(y_.row(first_frame), std::min(kBlockFrames, y_.rows - first_frame), y_.cols,
                     scorer_.scale_.data(), scorer_.shift_.data(), phi_.row(0), phi_.cols);
  shorts.round_rows(phi_.row(0), phi_.rows, phi_.cols, rows_.row(0), units_);
  shorts.transpose(rows_.row(0), rows_.rows, rows_.cols, columns_.row(0));
}

void RoundedScorer::Block::score(int32_t first, int32_t end, float* out) const {
  const Matrix<ShortPair>& w = scorer_.w_;
  ShortGemm product{end - first, kBlockFrames,    y_.cols,      w.row(first), w.cols,
                    1,           columns_.row(0), kBlockFrames, out,          kBlockFrames};
  product.row_units = &scorer_.units_[first];
  product.column_units = units_;
  product.row_bias = &scorer_.gconsts_[first];
  scorer_.shorts_->gemm(product);
}

Matrix<float> RoundedScorer::all_loglikes(MatrixView<const float> y) const {
  Buffer<float> gaussians;
  const auto score = [&](Block& block, int32_t first, int32_t last, MatrixView<float> piece) {
    const size_t size = size_t(offsets_[last] - offsets_[first]) * kBlockFrames;
    if (gaussians.size() < size) gaussians.resize(size);
    block.score(offsets_[first], offsets_[last], gaussians.data());
    shorts_->log_sums(gaussians.data(), &offsets_[first], last - first, piece.data);
  };
  return score_by_blocks(y.rows, num_pdfs(), std::vector<Block>(8, Block(*this, y)), score);
}

}  // namespace kx
