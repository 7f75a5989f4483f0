#include "features/pipeline.h"

#include <algorithm>
#include <cmath>

#include "runtime/error.h"
#include "runtime/simd/dispatch.h"

namespace kx {
namespace {

constexpr int32_t kMaxContext = 1000;

Matrix<float> repeat_edges(MatrixView<const float> x, int32_t left, int32_t right) {
  Matrix<float> result(left + x.rows + right, x.cols);
  for (int32_t t = 0; t < left; ++t) std::copy_n(x.row(0), x.cols, result.row(t));
  std::copy_n(x.data, x.size(), result.row(left));
  for (int32_t t = 0; t < right; ++t)
    std::copy_n(x.row(x.rows - 1), x.cols, result.row(left + x.rows + t));
  return result;
}

}  // namespace

bool all_within(MatrixView<const float> x, float limit) {
  int outside = 0;  // No early exit, so that the loop vectorises.
  for (const float value : Span<const float>(x.data, x.size()))
    outside |= !(std::abs(value) < limit);
  return !outside;
}

Matrix<float> normalise(MatrixView<const float> x, Span<const float> scale,
                        Span<const float> shift) {
  require(length(scale) == x.cols && length(shift) == x.cols, "the features have dimension ",
          x.cols, ", but their CMVN statistics have ", scale.size());
  Matrix<float> result(x.rows, x.cols);
  for (int32_t t = 0; t < x.rows; ++t) {
    for (int32_t j = 0; j < x.cols; ++j) result.row(t)[j] = x.row(t)[j] * scale[j] + shift[j];
  }
  return result;
}

Matrix<float> add_deltas(MatrixView<const float> x, int32_t order, int32_t window) {
  require(order >= 0 && window > 0 && int64_t{order} * window <= kMaxContext, "delta order ", order,
          " with window ", window, " is out of range");
  Matrix<float> result(x.rows, x.cols * (order + 1));
  if (x.rows == 0) return result;
  double norm = 0;
  for (int32_t k = 1; k <= window; ++k) norm += 2.0 * k * k;
  // Each derivative is taken from the one before, on a signal that shrinks by a window each time.
  int32_t margin = order * window;
  Matrix<float> signal = repeat_edges(x, margin, margin);
  for (int32_t level = 0;; ++level, margin -= window) {
    for (int32_t t = 0; t < x.rows; ++t) {
      std::copy_n(signal.row(margin + t), x.cols, result.row(t) + level * x.cols);
    }
    if (level == order) return result;
    Matrix<float> slope(signal.rows - 2 * window, x.cols, 0.0f);
    for (int32_t k = 1; k <= window; ++k) {
      const float weight = static_cast<float>(k / norm);
      const float *later = signal.row(window + k), *earlier = signal.row(window - k);
      for (size_t i = 0; i < slope.values.size(); ++i)
        slope.values[i] += weight * (later[i] - earlier[i]);
    }
    signal = std::move(slope);
  }
}

Matrix<float> splice_and_project(MatrixView<const float> x, int32_t left, int32_t right,
                                 MatrixView<const float> weights, Span<const float> bias) {
  require(std::min(left, right) >= 0 && std::max(left, right) <= kMaxContext,
          "the splicing context must be from 0 to ", kMaxContext);
  require(weights.rows == (left + 1 + right) * x.cols, "the transform takes dimension ",
          weights.rows, ", but the features have ", (left + 1 + right) * x.cols);
  require(bias.empty() || length(bias) == weights.cols, "the bias does not fit the transform");
  Matrix<float> result(x.rows, weights.cols);
  if (x.rows == 0) return result;
  // A spliced frame is a window on consecutive rows, so nothing needs copying but the edges.
  Matrix<float> extended;
  if (left + right > 0) extended = repeat_edges(x, left, right);
  constexpr int32_t kBlock = 96;
  for (int32_t t = 0; t < x.rows; t += kBlock) {
    Gemm product{std::min(kBlock, x.rows - t), weights.cols, weights.rows};
    product.a = left + right > 0 ? extended.row(t) : x.row(t);
    product.a_row = x.cols;
    product.b = weights.data;
    product.b_row = product.c_row = weights.cols;
    product.c = result.row(t);
    product.bias = bias.empty() ? nullptr : bias.data();
    kernels().gemm(product);
  }
  return result;
}

Matrix<float> mixed_affine(MatrixView<const float> x, Span<const int32_t> offsets,
                           MatrixView<const float> mixes, MatrixView<const float> directions) {
  check_offsets(offsets, x.rows, "the utterances' offsets");
  const int32_t dim = x.cols;
  require(mixes.rows + 1 == length(offsets) && mixes.cols == directions.rows &&
              directions.cols == int64_t{dim} * (dim + 1),
          "the transforms do not fit the features");
  Matrix<float> result(x.rows, dim), w(dim + 1, dim);
  for (int32_t u = 0; u < mixes.rows; ++u) {
    kernels().gemm({1, directions.cols, mixes.cols, mixes.row(u), 0, 1, directions.data,
                    directions.cols, w.row(0), 0});
    for (int32_t i = 0; i < dim; ++i) w.row(i)[i] += 1;
    constexpr int32_t kBlock = 96;
    for (int32_t t = offsets[u]; t < offsets[u + 1]; t += kBlock) {
      kernels().gemm({std::min(kBlock, offsets[u + 1] - t), dim, dim, x.row(t), dim, 1, w.row(0),
                      dim, result.row(t), dim, w.row(dim)});
    }
  }
  return result;
}

}  // namespace kx
