#include "models/block_scorer.h"

#include "runtime/simd/dispatch.h"

namespace kx {

BlockScorer::BlockScorer(const Scorer& scorer)
    : offsets_(scorer.offsets_), rows_(scorer.num_gaussians(), scorer.dim() + 1) {
  for (int32_t pdf = 0; pdf < num_pdfs(); ++pdf) {
    const size_t lane = scorer.lanes_[pdf], stride = scorer.width(pdf), dim = scorer.dim();
    for (int32_t g = 0; g < scorer.size(pdf); ++g) {
      float* row = rows_.row(scorer.first(pdf) + g);
      for (size_t k = 0; k < dim; ++k) row[k] = scorer.panels_[lane * dim + k * stride + g];
      row[dim] = scorer.gconsts_[lane + g];
    }
  }
}

BlockScorer::Block::Block(const BlockScorer& scorer, const Expanded& phi, int32_t width)
    : scorer_(scorer), phi_(phi), rows_(width, phi.dim()), columns_(phi.dim() + 1, width, 1.0f) {
  phi.check_dim(scorer.rows_.cols - 1);
}

void BlockScorer::Block::move_to(int32_t first_frame) {
  const int32_t count = std::min(rows_.rows, phi_.rows.rows - first_frame);
  kernels().gather_frames(phi_.rows.row(first_frame), nullptr, count, 0, phi_.rows.cols,
                          phi_.products, rows_.row(0));
  std::fill(rows_.row(count), rows_.row(rows_.rows), 0.0f);
  kernels().transpose(rows_.row(0), rows_.rows, rows_.cols, rows_.cols, columns_.row(0),
                      columns_.cols);
}

void BlockScorer::Block::score(int32_t first, int32_t last, float* out) {
  const int32_t* offsets = &scorer_.offsets_[first];
  Gemm product{offsets[last - first] - offsets[0], columns_.cols, columns_.rows};
  const size_t size = static_cast<size_t>(product.m) * product.n;
  if (gaussians_.size() < size) gaussians_.resize(size);
  product.a = scorer_.rows_.row(offsets[0]);
  product.a_row = product.k;
  product.b = columns_.row(0);
  product.b_row = product.c_row = product.n;
  product.c = gaussians_.data();
  const Kernels& chosen = kernels();
  chosen.gemm(product);
  chosen.log_sum_rows(gaussians_.data(), offsets, last - first, product.n, out);
}

Matrix<float> BlockScorer::all_loglikes(const Expanded& phi) const {
  // Several blocks of frames share each piece of the model while it is in the cache.
  constexpr int32_t kWidth = 3 * kBlockLanes, kBlocks = 4, kPdfs = 16;
  Matrix<float> result(phi.rows.rows, num_pdfs()), piece(kPdfs, kWidth);
  std::vector<Block> blocks(kBlocks, Block(*this, phi, kWidth));
  const FlushDenormals flush;
  for (int32_t start = 0; start < result.rows; start += kBlocks * kWidth) {
    const int32_t count = std::min(kBlocks, (result.rows - start - 1) / kWidth + 1);
    for (int32_t b = 0; b < count; ++b) blocks[b].move_to(start + b * kWidth);
    for (int32_t first = 0; first < num_pdfs(); first += kPdfs) {
      const int32_t last = std::min(first + kPdfs, num_pdfs());
      for (int32_t b = 0, t = start; b < count; ++b, t += kWidth) {
        blocks[b].score(first, last, piece.row(0));
        kernels().transpose(piece.row(0), last - first, std::min(kWidth, result.rows - t), kWidth,
                            result.row(t) + first, result.cols);
      }
    }
  }
  return result;
}

}  // namespace kx
