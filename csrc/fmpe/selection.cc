#include "fmpe/selection.h"

#include <cmath>

#include "simd/dispatch.h"

namespace kx {
namespace {

// Turns log-likelihoods into posteriors, and returns the log of their total.
float to_posteriors(float* scores, int32_t n) {
  const float top = *std::max_element(scores, scores + n);
  float total = 0;
  for (int32_t i = 0; i < n; ++i)
    total += scores[i] = scores[i] == top ? 1 : std::exp(scores[i] - top);
  for (int32_t i = 0; i < n; ++i) scores[i] /= total;
  return top + std::log(total);
}

}  // namespace

Selection select_gaussians(const Scorer& ubm, MatrixView<const float> x, int32_t n) {
  require(ubm.num_pdfs() == 1 && n > 0, "selection needs one mixture and a positive count");
  require(2 * x.cols == ubm.dim(), "the features have dimension ", x.cols, ", but the UBM has ",
          ubm.dim() / 2);
  n = std::min(n, ubm.size(0));
  Selection selection{{x.rows, n}, {x.rows, n}};
  constexpr int32_t kBlock = 48;
  Matrix<float> phi(kBlock, ubm.dim()), scores(kBlock, ubm.width(0));
  for (int32_t t = 0; t < x.rows; t += kBlock) {
    const int32_t rows = std::min(kBlock, x.rows - t);
    kernels().gather_frames(x.row(t), nullptr, rows, 0, x.cols, true, phi.row(0));
    ubm.gaussian_loglikes(0, phi.row(0), rows, scores.row(0));
    kernels().top_n(scores.row(0), rows, scores.cols, n, selection.gaussians.row(t),
                    selection.posteriors.row(t));
  }
  for (int32_t t = 0; t < x.rows; ++t)
    selection.total_loglike += to_posteriors(selection.posteriors.row(t), n);
  require(std::isfinite(selection.total_loglike), "the features hold NaN, infinite or huge values");
  return selection;
}

Matrix<float> selected_loglikes(Span<const float> gconsts, MatrixView<const float> w,
                                MatrixView<const float> x, MatrixView<const int32_t> gaussians) {
  require(w.rows == length(gconsts) && w.cols == 2 * x.cols, "the features have dimension ", x.cols,
          ", but the UBM has ", w.cols / 2);
  require(gaussians.rows == x.rows, "the features have ", x.rows,
          " frames, but the Gaussian selection has ", gaussians.rows);
  Matrix<float> loglikes(gaussians.rows, gaussians.cols, -INFINITY);
  Buffer<float> terms(x.cols);
  for (int32_t t = 0; t < x.rows; ++t) {
    const float* row = x.row(t);
    int32_t n = 0;
    for (int32_t g; n < gaussians.cols && (g = gaussians.row(t)[n]) != -1; ++n) {
      require(g >= 0 && g < w.rows, "the selection names Gaussian ", g, ", but the UBM has ",
              w.rows);
      const float *linear = w.row(g), *square = linear + x.cols;
      for (int32_t j = 0; j < x.cols; ++j) terms[j] = row[j] * (linear[j] + row[j] * square[j]);
      float sum = gconsts[g];
      for (const float term : terms) sum += term;
      loglikes.row(t)[n] = sum;
    }
    require(n > 0, "no Gaussian is selected for frame ", t);
  }
  return loglikes;
}

}  // namespace kx
