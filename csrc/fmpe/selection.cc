#include "fmpe/selection.h"

#include <cmath>
#include <numeric>

#include "models/block_scorer.h"
#include "runtime/simd/dispatch.h"

namespace kx {
namespace {

constexpr int32_t kBlock = kBlockFrames;

// Turns log-likelihoods into posteriors, and returns the log of their total.
float to_posteriors(float* scores, int32_t n) {
  const float top = *std::max_element(scores, scores + n);
  float total = 0;
  for (int32_t i = 0; i < n; ++i)
    total += scores[i] = scores[i] == top ? 1 : std::exp(scores[i] - top);
  for (int32_t i = 0; i < n; ++i) scores[i] /= total;
  return top + std::log(total);
}

void normalise(Selection& selection) {
  Matrix<float>& scores = selection.posteriors;
  for (int32_t t = 0; t < scores.rows; ++t)
    selection.total_loglike += to_posteriors(scores.row(t), scores.cols);
  require(std::isfinite(selection.total_loglike), "the features hold NaN, infinite or huge values");
}

// With log-likelihoods in place of the posteriors. score(t, out) writes a row for each Gaussian,
// with a column for each of kBlock frames from t.
template <class Score>
Selection best_of_blocks(int32_t frames, int32_t gaussians, int32_t n, Score score) {
  n = std::min(n, gaussians);
  Selection selection{{frames, n}, {frames, n}};
  Matrix<float> scores(gaussians, kBlock), best_scores(n, kBlock);
  Matrix<int32_t> scratch(gaussians, kBlock), best(n, kBlock);
  for (int32_t t = 0; t < frames; t += kBlock) {
    score(t, scores.row(0));
    kernels().top_n(scores.row(0), scratch.row(0), scores.rows, kBlock, n, best_scores.row(0),
                    best.row(0));
    for (int32_t i = 0; i < std::min(kBlock, frames - t); ++i) {
      for (int32_t rank = 0; rank < n; ++rank) {
        selection.gaussians.row(t + i)[rank] = best.row(rank)[i];
        selection.posteriors.row(t + i)[rank] = best_scores.row(rank)[i];
      }
    }
  }
  return selection;
}

Selection best_gaussians(const Scorer& ubm, const Expanded& features, int32_t n) {
  require(ubm.num_pdfs() == 1 && n > 0, "selection needs one mixture and a positive count");
  require(features.dim() == ubm.dim(), "the features have dimension ", features.rows.cols,
          ", but the UBM has ", ubm.dim() / 2);
  FrameColumns columns(features, kBlock);
  return best_of_blocks(features.rows.rows, ubm.size(0), n, [&](int32_t t, float* out) {
    columns.move_to(t);
    kernels().gemm({ubm.size(0), kBlock, ubm.dim() + 1, ubm.panel(0), 1, ubm.width(0),
                    columns.view().data, kBlock, out, kBlock});
  });
}

}  // namespace

Selection select_gaussians(const Scorer& ubm, const Expanded& features, int32_t n) {
  Selection selection = best_gaussians(ubm, features, n);
  normalise(selection);
  return selection;
}

Selection select_rounded(const Scorer& ubm, const RoundedScorer& rounded, MatrixView<const float> x,
                         int32_t n) {
  constexpr float kClose = 0.04f;  // Ten times the usual error.
  const int32_t size = rounded.num_gaussians();
  require(rounded.num_pdfs() == 1 && size == ubm.num_gaussians() && n > 0,
          "selection needs one mixture and a positive count");
  if (n >= size) return select_gaussians(ubm, {x, Products::kSquares}, n);
  RoundedScorer::Block block(rounded, x);
  const Selection rough = best_of_blocks(x.rows, size, n + 1, [&](int32_t t, float* out) {
    block.move_to(t);
    block.score(0, size, out);
  });
  Selection selection{{x.rows, n}, {x.rows, n}};
  const auto take = [&](const Selection& from, int32_t row, int32_t t) {
    for (int32_t rank = 0; rank < n; ++rank) {
      selection.gaussians.row(t)[rank] = from.gaussians.row(row)[rank];
      selection.posteriors.row(t)[rank] = from.posteriors.row(row)[rank];
    }
  };
  Buffer<int32_t> close;
  for (int32_t t = 0; t < x.rows; ++t) {
    take(rough, t, t);
    if (rough.posteriors.row(t)[n - 1] - rough.posteriors.row(t)[n] < kClose) close.push_back(t);
  }
  Matrix<float> some(length(close), x.cols);
  for (int32_t i = 0; i < some.rows; ++i) std::copy_n(x.row(close[i]), x.cols, some.row(i));
  const Selection exact = best_gaussians(ubm, {some.view(), Products::kSquares}, n);
  for (int32_t i = 0; i < some.rows; ++i) take(exact, i, close[i]);
  normalise(selection);
  return selection;
}

Selection select_in_clusters(const Scorer& centres, const Scorer& clusters,
                             const Expanded& features, int32_t searched, int32_t n) {
  const MatrixView<const float> x = features.rows;
  require(
      centres.num_pdfs() == 1 && centres.size(0) == clusters.num_pdfs() && searched > 0 && n > 0,
      "selection needs a centre for each cluster, and positive counts");
  require(features.dim() == clusters.dim(), "the features have dimension ", x.cols,
          ", but the UBM has ", clusters.dim() / 2);
  const Matrix<int32_t> nearest = best_gaussians(centres, features, searched).gaussians;
  // Each cluster's frames, in two rounds. The first has a frame's likeliest clusters, which set a
  // bar that few Gaussians of the others pass.
  const auto round_of = [&](int32_t t, int32_t rank) {
    return nearest.row(t)[rank] + (rank < 2 ? 0 : clusters.num_pdfs());
  };
  Ragged<int32_t> frames;
  frames.begin.assign(2 * clusters.num_pdfs() + 1, 0);
  for (int32_t t = 0; t < x.rows; ++t) {
    for (int32_t i = 0; i < nearest.cols; ++i) ++frames.begin[round_of(t, i) + 1];
  }
  std::partial_sum(frames.begin.begin(), frames.begin.end(), frames.begin.begin());
  frames.values.resize(nearest.values.size());
  Buffer<int32_t> next = frames.begin;
  for (int32_t t = 0; t < x.rows; ++t) {
    for (int32_t i = 0; i < nearest.cols; ++i) frames.values[next[round_of(t, i)]++] = t;
  }

  // The rows' padding stays out, because it is no better than an empty place.
  Matrix<float> kept(x.rows, padded(n, kBlockLanes), kLogZero);
  Matrix<int32_t> best(x.rows, kept.cols, -1);
  Matrix<float> phi(kBlock, clusters.dim());
  Buffer<float> scores;
  for (int32_t list = 0; list < frames.rows(); ++list) {
    const int32_t c = list % clusters.num_pdfs(), width = clusters.width(c);
    scores.resize(size_t{kBlock} * width);
    for (int32_t first = frames.begin[list]; first < frames.begin[list + 1]; first += kBlock) {
      const int32_t rows = std::min(kBlock, frames.begin[list + 1] - first);
      kernels().gather_frames(x.data, &frames.values[first], rows, length(frames.values) - first,
                              x.cols, features.products, phi.row(0));
      for (const int32_t t : Span<const int32_t>(&frames.values[first], rows))
        __builtin_prefetch(kept.row(t)), __builtin_prefetch(best.row(t));
      clusters.gaussian_loglikes(c, phi.row(0), rows, scores.data());
      for (int32_t i = 0; i < rows; ++i) {
        const int32_t t = frames.values[first + i];
        kernels().merge_best(&scores[i * width], width, clusters.first(c), n, kept.row(t),
                             best.row(t));
      }
    }
  }
  Selection selection{{x.rows, n}, {x.rows, n}};
  for (int32_t t = 0; t < x.rows; ++t) {
    for (int32_t rank = 0; rank < n; ++rank) {
      const int32_t g = selection.gaussians.row(t)[rank] = best.row(t)[rank];
      selection.posteriors.row(t)[rank] = g < 0 ? -INFINITY : kept.row(t)[rank];
    }
  }
  normalise(selection);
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
