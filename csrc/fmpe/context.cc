#include "fmpe/context.h"

#include <algorithm>

#include "runtime/error.h"
#include "runtime/simd/dispatch.h"

namespace kx {
namespace {

void check_shapes(MatrixView<const float> weights, int32_t dim, int32_t frames,
                  Span<const int32_t> utterance_begin) {
  check_offsets(utterance_begin, frames, "the utterances' offsets");
  require(weights.rows % 2 == 1 && dim > 0 && weights.cols % dim == 0,
          "the context weights do not fit the features");
}

// Calls visit(first frame, frames, its rows with `reach` rows of zeros on either side).
template <class Visit>
void for_padded(MatrixView<const float> rows, Span<const int32_t> begin, int32_t reach,
                Visit visit) {
  const FlushDenormals flush;
  for (size_t u = 0; u + 1 < begin.size(); ++u) {
    const MatrixView<const float> part = rows.slice(begin[u], begin[u + 1] - begin[u]);
    Matrix<float> padded(part.rows + 2 * reach, rows.cols, 0.0f);
    std::copy_n(part.data, part.size(), padded.row(reach));
    visit(begin[u], part.rows, padded);
  }
}

}  // namespace

Matrix<float> collapse_contexts(MatrixView<const float> z, MatrixView<const float> weights,
                                Span<const int32_t> utterance_begin, int32_t dim) {
  check_shapes(weights, dim, z.rows, utterance_begin);
  require(z.cols == weights.cols, "the context weights do not fit the projection");
  Matrix<float> out(z.rows, dim, 0.0f);
  for_padded(z, utterance_begin, weights.rows / 2,
             [&](int32_t first, int32_t frames, const Matrix<float>& padded) {
               const int terms =
                   static_cast<int>(weights.size() / dim);  // A frame's window of z is contiguous.
               kernels().correlate({frames, terms, dim, padded.row(0), z.cols, dim, weights.data,
                                    dim, out.row(first), dim});
             });
  return out;
}

Matrix<float> collapse_contexts_back(MatrixView<const float> d, MatrixView<const float> weights,
                                     Span<const int32_t> utterance_begin) {
  const int32_t dim = d.cols;
  check_shapes(weights, dim, d.rows, utterance_begin);
  Matrix<float> dz(d.rows, weights.cols, 0.0f);
  for_padded(d, utterance_begin, weights.rows / 2,
             [&](int32_t first, int32_t frames, const Matrix<float>& padded) {
               for (int32_t column = 0; column < weights.cols; column += dim) {
                 kernels().correlate({frames, weights.rows, dim, padded.row(0), dim, dim,
                                      weights.row(weights.rows - 1) + column, -weights.cols,
                                      dz.row(first) + column, dz.cols});
               }
             });
  return dz;
}

void accumulate_context_gradient(MatrixView<const float> z, MatrixView<const float> d,
                                 Span<const int32_t> utterance_begin, MatrixView<float> total) {
  const int32_t dim = d.cols;
  check_shapes(total, dim, d.rows, utterance_begin);
  require(z.rows == d.rows && z.cols == total.cols, "the gradient does not fit the projection");
  for_padded(z, utterance_begin, total.rows / 2,
             [&](int32_t first, int32_t frames, const Matrix<float>& padded) {
               constexpr int32_t kBlock = 64;
               for (int32_t t = 0; t < frames; t += kBlock) {
                 kernels().correlate({static_cast<int>(total.size() / dim),
                                      std::min(kBlock, frames - t), dim, padded.row(t), dim, z.cols,
                                      d.row(first + t), dim, total.data, dim});
               }
             });
}

}  // namespace kx
