#include "fmpe/projection.h"

#include <algorithm>
#include <cmath>
#include <numeric>

#include "base/error.h"
#include "io/numbers.h"
#include "simd/dispatch.h"

namespace kx {
namespace {

constexpr int32_t kMaxOffset = 10000;

// Each Gaussian's frames, in order.
struct ByGaussian {
  Buffer<int32_t> begin;
  Buffer<Site> sites;
  Buffer<float> posteriors;
};

ByGaussian group_by_gaussian(const SelectedFrames& frames, int32_t num_gaussians) {
  const auto& [x, utterance_begin, gaussians, posteriors] = frames;
  check_offsets(utterance_begin, x.rows, "the utterances' offsets");
  require(
      gaussians.rows == x.rows && posteriors.rows == x.rows && posteriors.cols == gaussians.cols,
      "the Gaussian selection does not fit the features");
  ByGaussian groups;
  groups.begin.assign(num_gaussians + 1, 0);
  for (const int32_t g : Span<const int32_t>(gaussians.data, gaussians.size())) {
    require(g >= -1 && g < num_gaussians, "the selection names Gaussian ", g, ", but the UBM has ",
            num_gaussians);
    if (g >= 0) ++groups.begin[g + 1];
  }
  std::partial_sum(groups.begin.begin(), groups.begin.end(), groups.begin.begin());
  groups.sites.resize(groups.begin.back());
  groups.posteriors.resize(groups.begin.back());
  Buffer<int32_t> next = groups.begin;
  for (size_t u = 0; u + 1 < utterance_begin.size(); ++u) {
    const int32_t first = utterance_begin[u], last = utterance_begin[u + 1] - 1;
    for (int32_t t = first; t <= last; ++t) {
      for (int32_t i = 0; i < gaussians.cols; ++i) {
        const int32_t g = gaussians.row(t)[i];
        if (g < 0) continue;
        groups.sites[next[g]] = {t, t - first, last - t};
        groups.posteriors[next[g]++] = posteriors.row(t)[i];
      }
    }
  }
  return groups;
}

}  // namespace

std::vector<Tap> parse_contexts(std::string_view text) {
  std::vector<Tap> taps;
  int32_t context = 0;
  for (size_t start = 0; start <= text.size();) {
    const size_t end = std::min(text.find_first_of(":;", start), text.size());
    const std::string_view term = text.substr(start, end - start);
    const size_t comma = term.find(',');
    Tap tap{context, 0, 0};
    const bool valid = comma != term.npos && parse_number(term.substr(0, comma), tap.offset) &&
                       parse_number(term.substr(comma + 1), tap.weight) &&
                       std::isfinite(tap.weight) && tap.offset >= -kMaxOffset &&
                       tap.offset <= kMaxOffset && term.find_first_of(" \t\n\r\v\f") == term.npos;
    if (!valid)
      fail("in the context expansion ", quote(text), ", ", quote(term), " is not offset,weight");
    taps.push_back(tap);
    context += end < text.size() && text[end] == ':';
    start = end + 1;
  }
  return taps;
}

Projection::Projection(Matrix<float> means, Matrix<float> inv_stds, float post_scale,
                       std::string_view contexts)
    : means_(std::move(means)),
      inv_stds_(std::move(inv_stds)),
      post_scale_(post_scale),
      taps_(parse_contexts(contexts)) {
  require(means_.cols > 0 && means_.rows == inv_stds_.rows && means_.cols == inv_stds_.cols,
          "the means and the deviations differ in size");
}

Expansion Projection::expansion() const {
  const auto [first, last] = std::minmax_element(
      taps_.begin(), taps_.end(), [](const Tap& a, const Tap& b) { return a.offset > b.offset; });
  return {taps_.data(), length(taps_), cols() / dim(), dim(), -first->offset, -last->offset};
}

void Projection::check_shape(MatrixView<const float> m) const {
  require(m.rows == rows() && m.cols == cols(), "the projection is ", m.rows, " x ", m.cols,
          ", but its UBM and contexts need ", rows(), " x ", cols());
}

// Calls visit(gaussian, rows, sites, h) for at most `block` frames of one Gaussian at a time.
template <class Visit>
void Projection::for_blocks(const SelectedFrames& frames, int32_t block, Visit visit) const {
  require(frames.x.cols == dim(), "the features have dimension ", frames.x.cols,
          ", but the transform takes ", dim());
  const ByGaussian groups = group_by_gaussian(frames, means_.rows);
  const FlushDenormals flush;
  Matrix<float> h(block, dim() + 1);
  for (int32_t g = 0; g < means_.rows; ++g) {
    for (int32_t first = groups.begin[g]; first < groups.begin[g + 1]; first += block) {
      const int32_t count = std::min(block, groups.begin[g + 1] - first);
      kernels().offsets(frames.x.data, &groups.sites[first], &groups.posteriors[first], count,
                        dim(), means_.row(g), inv_stds_.row(g), post_scale_, h.row(0));
      visit(g, count, &groups.sites[first], h.row(0));
    }
  }
}

Matrix<float> Projection::apply(MatrixView<const float> m, const SelectedFrames& frames) const {
  check_shape(m);
  constexpr int32_t kBlock = 48;
  Matrix<float> offsets(frames.x.rows, dim(), 0.0f), z(kBlock, cols());
  for_blocks(frames, kBlock, [&](int32_t g, int32_t count, const Site* sites, const float* h) {
    Gemm product{count, cols(), dim() + 1};
    product.a = h;
    product.a_row = dim() + 1;
    product.b = m.row(g * (dim() + 1));
    product.b_row = product.c_row = cols();
    product.c = z.row(0);
    kernels().gemm(product);
    kernels().expand(expansion(), z.row(0), sites, count, offsets.row(0));
  });
  return offsets;
}

void Projection::accumulate(const SelectedFrames& frames, MatrixView<const float> d,
                            MatrixView<float> gradient, MatrixView<float> magnitude) const {
  check_shape(gradient);
  check_shape(magnitude);
  require(d.rows == frames.x.rows && d.cols == dim(), "the gradient does not fit the features");
  constexpr int32_t kBlock = 64;
  Matrix<float> dz(kBlock, cols()), dz_magnitude(kBlock, cols());
  for_blocks(frames, kBlock, [&](int32_t g, int32_t count, const Site* sites, float* h) {
    kernels().expand_back(expansion(), d.data, sites, count, dz.row(0), dz_magnitude.row(0));
    Gemm product{dim() + 1, cols(), count};
    product.a = h;
    product.a_row = 1;
    product.a_col = dim() + 1;
    product.b = dz.row(0);
    product.b_row = product.c_row = cols();
    product.c = gradient.row(g * (dim() + 1));
    product.accumulate = true;
    kernels().gemm(product);
    std::transform(h, h + count * (dim() + 1), h, [](float value) { return std::abs(value); });
    product.b = dz_magnitude.row(0);
    product.c = magnitude.row(g * (dim() + 1));
    kernels().gemm(product);
  });
}

void accumulate_checks(MatrixView<const float> y, MatrixView<const float> direct,
                       MatrixView<const float> indirect, MatrixView<double> checks) {
  require(direct.rows == y.rows && direct.cols == y.cols && indirect.rows == y.rows &&
              indirect.cols == y.cols && checks.rows == 8 && checks.cols == y.cols,
          "the differentials do not fit the features");
  constexpr int32_t kBlock = 256;  // Frames summed in floats.
  const int32_t dim = y.cols;
  for (int32_t first = 0; first < y.rows; first += kBlock) {
    Matrix<float> part(8, dim, 0.0f);
    for (int32_t t = first; t < std::min(first + kBlock, y.rows); ++t) {
      kernels().add_signed_parts(direct.row(t), y.row(t), dim, part.row(0), part.row(4));
      kernels().add_signed_parts(indirect.row(t), y.row(t), dim, part.row(2), part.row(6));
    }
    kernels().add_to_double(part.row(0), checks.size(), checks.data);
  }
}

}  // namespace kx
