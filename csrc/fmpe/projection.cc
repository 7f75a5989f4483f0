#include "fmpe/projection.h"

#include <algorithm>
#include <cmath>
#include <numeric>

#include "io/streams/numbers.h"
#include "runtime/error.h"
#include "runtime/simd/dispatch.h"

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
                       std::string_view contexts, bool offsets, bool whole_z)
    : means_(std::move(means)),
      inv_stds_(std::move(inv_stds)),
      post_scale_(post_scale),
      taps_(parse_contexts(contexts)),
      width_(offsets ? dim() + 1 : 1),
      whole_z_(whole_z) {
  require(means_.cols > 0 && means_.rows == inv_stds_.rows && means_.cols == inv_stds_.cols,
          "the means and the deviations differ in size");
  const double size = 1.0 * means_.rows * width_ * dim() * (taps_.back().context + 1);
  require(size <= 2e9, "the projection would have ", size, " elements, over the limit of 2e9");
}

Expansion Projection::expansion() const {
  static constexpr Tap kIdentity{0, 0, 1};
  if (whole_z_) return {&kIdentity, 1, 1, cols(), 0, 0};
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
  Matrix<float> h(block, width_);
  for (int32_t g = 0; g < means_.rows; ++g) {
    for (int32_t first = groups.begin[g]; first < groups.begin[g + 1]; first += block) {
      const int32_t count = std::min(block, groups.begin[g + 1] - first);
      kernels().offsets(frames.x.data, &groups.sites[first], &groups.posteriors[first], count,
                        width_ - 1, means_.row(g), inv_stds_.row(g), post_scale_, h.row(0));
      visit(g, count, &groups.sites[first], h.row(0));
    }
  }
}

Matrix<float> Projection::apply(MatrixView<const float> m, const SelectedFrames& frames) const {
  check_shape(m);
  constexpr int32_t kBlock = 48;
  const Expansion taps = expansion();
  Matrix<float> result(frames.x.rows, taps.dim, 0.0f), z(kBlock, cols());
  for_blocks(frames, kBlock, [&](int32_t g, int32_t count, const Site* sites, const float* h) {
    Gemm product{count, cols(), width_};
    product.a = h;
    product.a_row = width_;
    product.b = m.row(g * width_);
    product.b_row = product.c_row = cols();
    product.c = z.row(0);
    kernels().gemm(product);
    kernels().expand(taps, z.row(0), sites, count, result.row(0));
  });
  return result;
}

void Projection::accumulate(const SelectedFrames& frames, MatrixView<const float> d,
                            const ProjectionStats& stats) const {
  check_shape(stats.gradient);
  for (const auto& optional : {stats.magnitude, stats.squares}) {
    if (optional.size() > 0) check_shape(optional);
  }
  const Expansion taps = expansion();
  require(d.rows == frames.x.rows && d.cols == taps.dim &&
              (stats.counts.empty() || length(stats.counts) == rows()),
          "the gradient does not fit the features");
  constexpr int32_t kBlock = 64;
  Matrix<float> dz(kBlock, cols()), dz_magnitude(kBlock, cols());
  for_blocks(frames, kBlock, [&](int32_t g, int32_t count, const Site* sites, float* h) {
    const auto add_product = [&](const Matrix<float>& right, MatrixView<float> total) {
      Gemm product{width_, cols(), count};
      product.a = h;
      product.a_row = 1;
      product.a_col = width_;
      product.b = right.row(0);
      product.b_row = product.c_row = cols();
      product.c = total.row(g * width_);
      product.accumulate = true;
      kernels().gemm(product);
    };
    kernels().expand_back(taps, d.data, sites, count, dz.row(0), dz_magnitude.row(0));
    add_product(dz, stats.gradient);
    if (stats.magnitude.size() == 0) return;
    const Span<float> all_h(h, count * width_);
    for (float& value : all_h) value = std::abs(value);
    add_product(dz_magnitude, stats.magnitude);
    for (int32_t i = 0; i < count && !stats.counts.empty(); ++i) {
      kernels().add_to_double(h + i * width_, width_, &stats.counts[g * width_]);
    }
    if (stats.squares.size() == 0) return;
    for (float& value : all_h) value *= value;
    for (float& value : Span<float>(dz.row(0), count * cols())) value *= value;
    add_product(dz, stats.squares);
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
