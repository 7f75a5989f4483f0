#include "gmm/scoring.h"

#include "simd/dispatch.h"

namespace kx {
namespace {

constexpr int32_t kBlock = 48;  // Rows of phi that stay in the first-level cache together.

}  // namespace

Scorer::Scorer(Span<const int32_t> offsets, Span<const float> gconsts, MatrixView<const float> w)
    : dim_(w.cols), offsets_(offsets.begin(), offsets.end()), lanes_{0} {
  check_offsets(offsets, gconsts.size(), "the mixtures' offsets");
  require(w.rows == length(gconsts), "the gconsts and the parameters differ in number");
  for (int32_t pdf = 0; pdf < num_pdfs(); ++pdf) {
    require(size(pdf) > 0, "pdf ", pdf, " has no Gaussians");
    lanes_.push_back(lanes_.back() + padded(size(pdf)));
  }
  gconsts_.assign(lanes_.back(), kLogZero);
  panels_.assign(static_cast<size_t>(lanes_.back()) * dim_, 0.0f);
  for (int32_t pdf = 0; pdf < num_pdfs(); ++pdf) {
    float* panel = panels_.data() + static_cast<size_t>(lanes_[pdf]) * dim_;
    for (int32_t g = 0; g < size(pdf); ++g) {
      // A Gaussian of zero weight stays above the padding, so that selection never picks that.
      gconsts_[lanes_[pdf] + g] = std::max(gconsts[first(pdf) + g], kLogZero / 2);
      const float* row = w.row(first(pdf) + g);
      for (size_t k = 0, stride = width(pdf); k < size_t(dim_); ++k) panel[k * stride + g] = row[k];
    }
  }
}

void Scorer::gaussian_loglikes(int32_t pdf, const float* phi, const int32_t* frames, int32_t rows,
                               float* out) const {
  Gemm product{rows, width(pdf), dim_};
  product.a = phi;
  product.a_row = dim_;
  product.a_index = frames;
  product.b = panels_.data() + static_cast<size_t>(lanes_[pdf]) * dim_;
  product.b_row = product.c_row = width(pdf);
  product.c = out;
  product.bias = &gconsts_[lanes_[pdf]];
  kernels().gemm(product);
}

Scores::Scores(const Scorer& scorer, const Pairs& pairs, MatrixView<const float> phi)
    : scorer_(scorer), pairs_(pairs), loglikes_(pairs.size()), posterior_start_{0} {
  require(pairs.num_pdfs() == scorer.num_pdfs(), "the transition model has ", pairs.num_pdfs(),
          " pdfs, but there are ", scorer.num_pdfs(), " GMMs");
  require(phi.rows == pairs.num_frames, "there are ", phi.rows, " frames of features for ",
          pairs.num_frames, " frames");
  require(phi.cols == scorer.dim(), "the expanded features have dimension ", phi.cols,
          ", but the model needs ", scorer.dim());
  for (int32_t pdf = 0; pdf < scorer.num_pdfs(); ++pdf) {
    posterior_start_.push_back(posterior_start_.back() +
                               pairs.frames.row(pdf).size() * scorer.width(pdf));
  }
  posteriors_.resize(posterior_start_.back());
  const FlushDenormals flush;
  float* out = posteriors_.data();
  for (int32_t pdf = 0; pdf < scorer.num_pdfs(); ++pdf) {
    const int32_t end = pairs.frames.begin[pdf + 1], width = scorer.width(pdf);
    for (int32_t pair = pairs.frames.begin[pdf]; pair < end; pair += kBlock) {
      const int32_t rows = std::min(kBlock, end - pair);
      scorer.gaussian_loglikes(pdf, phi.data, &pairs.frames.values[pair], rows, out);
      kernels().softmax(out, rows, width, &loglikes_[pair]);
      out += static_cast<size_t>(rows) * width;
    }
  }
}

double Scores::total(Span<const float> weights) const {
  require(weights.size() == loglikes_.size(), "each pair needs one weight");
  double sums[4] = {};  // Independent, so that the additions overlap.
  size_t i = 0;
  for (; i + 4 <= weights.size(); i += 4) {
    for (size_t k = 0; k < 4; ++k) sums[k] += double{weights[i + k]} * loglikes_[i + k];
  }
  for (; i < weights.size(); ++i) sums[0] += double{weights[i]} * loglikes_[i];
  return sums[0] + sums[1] + sums[2] + sums[3];
}

// Calls visit(pdf, rows, frames, gamma) for blocks of the pairs whose weight is not zero. gamma
// has one padded row for each.
template <class Visit>
void Scores::for_weighted_blocks(Span<const float> weights, Visit visit) const {
  require(weights.size() == loglikes_.size(), "each pair needs one weight");
  const FlushDenormals flush;
  Buffer<float> gamma;
  int32_t ranks[kBlock], frames[kBlock];
  float scales[kBlock];
  for (int32_t pdf = 0; pdf < scorer_.num_pdfs(); ++pdf) {
    const int32_t begin = pairs_.frames.begin[pdf], end = pairs_.frames.begin[pdf + 1];
    const int32_t width = scorer_.width(pdf);
    if (gamma.size() < size_t{kBlock} * width) gamma.resize(size_t{kBlock} * width);
    for (int32_t pair = begin; pair < end;) {
      int32_t rows = 0;
      for (; pair < end && rows < kBlock; ++pair) {
        ranks[rows] = pair - begin;
        frames[rows] = pairs_.frames.values[pair];
        scales[rows] = weights[pair];
        rows += weights[pair] != 0;
      }
      if (rows == 0) break;
      kernels().gather_rows(&posteriors_[posterior_start_[pdf]], ranks, scales, rows, width,
                            gamma.data());
      visit(pdf, rows, frames, gamma.data());
    }
  }
}

void Scores::accumulate(Span<const float> weights, MatrixView<const float> phi,
                        Span<double> occupancy, MatrixView<double> sums) const {
  require(phi.rows == pairs_.num_frames && length(occupancy) == scorer_.num_gaussians() &&
              sums.rows == scorer_.num_gaussians() && sums.cols == phi.cols,
          "the statistics do not fit the model and the features");
  const Buffer<float> ones(kBlock, 1.0f);
  Buffer<float> gathered(size_t{kBlock} * phi.cols), part;
  for_weighted_blocks(
      weights, [&](int32_t pdf, int32_t rows, const int32_t* frames, const float* gamma) {
        const int32_t size = scorer_.size(pdf), width = scorer_.width(pdf);
        part.resize(std::max<size_t>(part.size(), static_cast<size_t>(width) * phi.cols));
        kernels().gather_rows(phi.data, frames, ones.data(), rows, phi.cols, gathered.data());
        Gemm product{size, phi.cols, rows};
        product.a = gamma;
        product.a_row = 1;
        product.a_col = width;
        product.b = gathered.data();
        product.b_row = product.c_row = phi.cols;
        product.c = part.data();
        kernels().gemm(product);
        kernels().add_to_double(part.data(), static_cast<size_t>(size) * phi.cols,
                                sums.row(scorer_.first(pdf)));

        Gemm count{1, width, rows};
        count.a = ones.data();
        count.b = gamma;
        count.b_row = width;
        count.c = part.data();
        kernels().gemm(count);
        kernels().add_to_double(part.data(), size, &occupancy[scorer_.first(pdf)]);
      });
}

void Scores::backpropagate(Span<const float> weights, MatrixView<const float> rows,
                           MatrixView<float> out) const {
  require(rows.rows == scorer_.num_gaussians() && out.rows == pairs_.num_frames &&
              out.cols == rows.cols,
          "the gradient does not fit the model and the features");
  Buffer<float> part(size_t{kBlock} * out.cols);
  for_weighted_blocks(weights,
                      [&](int32_t pdf, int32_t count, const int32_t* frames, const float* gamma) {
                        Gemm product{count, out.cols, scorer_.size(pdf)};
                        product.a = gamma;
                        product.a_row = scorer_.width(pdf);
                        product.b = rows.row(scorer_.first(pdf));
                        product.b_row = product.c_row = out.cols;
                        product.c = part.data();
                        kernels().gemm(product);
                        kernels().scatter_rows(part.data(), frames, count, out.cols, out.data);
                      });
}

Matrix<float> all_loglikes(const Scorer& scorer, MatrixView<const float> phi) {
  require(phi.cols == scorer.dim(), "the expanded features have dimension ", phi.cols,
          ", but the model needs ", scorer.dim());
  Matrix<float> result(phi.rows, scorer.num_pdfs());
  Buffer<float> scores;
  float totals[kBlock];
  for (int32_t t = 0; t < phi.rows; t += kBlock) {
    const int32_t rows = std::min(kBlock, phi.rows - t);
    for (int32_t pdf = 0; pdf < scorer.num_pdfs(); ++pdf) {
      scores.resize(size_t{kBlock} * scorer.width(pdf));
      scorer.gaussian_loglikes(pdf, phi.row(t), nullptr, rows, scores.data());
      kernels().softmax(scores.data(), rows, scorer.width(pdf), totals);
      for (int32_t i = 0; i < rows; ++i) result.row(t + i)[pdf] = totals[i];
    }
  }
  return result;
}

Matrix<float> expand_diagonal(MatrixView<const float> y) {
  Matrix<float> phi(y.rows, 2 * y.cols);
  kernels().append_squares(y.data, y.rows, y.cols, phi.values.data());
  return phi;
}

Matrix<float> expand_diagonal_back(MatrixView<const float> y, MatrixView<const float> dphi) {
  require(dphi.rows == y.rows && dphi.cols == 2 * y.cols, "the gradient does not fit the features");
  Matrix<float> dy(y.rows, y.cols);
  for (int32_t t = 0; t < y.rows; ++t) {
    const float *linear = dphi.row(t), *square = linear + y.cols, *row = y.row(t);
    float* out = dy.row(t);
    for (int32_t j = 0; j < y.cols; ++j) out[j] = linear[j] + 2 * row[j] * square[j];
  }
  return dy;
}

}  // namespace kx
