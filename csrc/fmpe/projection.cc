#include "fmpe/projection.h"

#include <algorithm>
#include <cmath>

#include "io/streams/numbers.h"
#include "runtime/error.h"
#include "runtime/simd/dispatch.h"

namespace kx {
namespace {

constexpr int32_t kMaxOffset = 10000;

// For each frame, a bound on the magnitudes in its row of dF/dz. Where a lattice has only the
// reference, that is 0, and it is so for about two fifths of the frames.
Buffer<float> gradient_bounds(MatrixView<const float> d, const Expansion& e) {
  Buffer<float> peaks(d.rows), bounds(d.rows, 0.0f), sums(d.rows, 0.0f);
  kernels().row_peaks(d.data, d.rows, d.cols, peaks.data());
  for (float& peak : peaks) peak = std::isnan(peak) ? INFINITY : peak;
  for (const Tap *tap = e.taps, *end = tap + e.num_taps; tap < end; ++tap) {
    const int32_t offset = tap->offset, last = std::min(d.rows, d.rows + offset);
    const float weight = std::abs(tap->weight);
    for (int32_t t = std::max(offset, 0); t < last; ++t) sums[t] += weight * peaks[t - offset];
    if (tap + 1 < end && tap[1].context == tap->context) continue;
    for (int32_t t = 0; t < d.rows; ++t) bounds[t] = std::max(bounds[t], std::exchange(sums[t], 0));
  }
  return bounds;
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
  const int z_row = padded(cols(), kBlockLanes);
  if (whole_z_) return {&kIdentity, 1, z_row, cols(), 0, 0};
  const auto [first, last] = std::minmax_element(
      taps_.begin(), taps_.end(), [](const Tap& a, const Tap& b) { return a.offset > b.offset; });
  return {taps_.data(), length(taps_), z_row, dim(), -first->offset, -last->offset};
}

void Projection::check_shape(MatrixView<const float> m) const {
  require(m.rows == rows() && m.cols == cols(), "the projection is ", m.rows, " x ", m.cols,
          ", but its UBM and contexts need ", rows(), " x ", cols());
}

void Projection::check_frames(const SelectedFrames& frames) const {
  require(frames.x.cols == dim(), "the features have dimension ", frames.x.cols,
          ", but the transform takes ", dim());
}

const ShortKernels* Projection::shorts() const {
  return width_ > 1 && cols() >= kBlockLanes ? short_kernels() : nullptr;
}

void Projection::fill(const SelectedFrames& frames, const SiteBlock& block,
                      Matrix<float>& h) const {
  kernels().offsets(frames.x.data, block.sites.data(), length(block.sites), width_ - 1,
                    means_.row(block.gaussian), inv_stds_.row(block.gaussian), post_scale_,
                    h.row(0), h.cols);
}

RoundedProjection Projection::round(MatrixView<const float> m) const {
  check_shape(m);
  if (!shorts()) return {};
  const int32_t pairs = (width_ + 1) / 2;
  RoundedProjection result{{means_.rows * pairs, padded(cols(), kBlockLanes), {}}, {}};
  for (int32_t g = 0; g < means_.rows; ++g) {
    result.units.push_back(shorts()->round_columns(m.row(g * width_), width_, cols(), cols(),
                                                   result.pairs.row(g * pairs), nullptr,
                                                   result.pairs.cols));
  }
  return result;
}

Matrix<float> Projection::apply(MatrixView<const float> m, const RoundedProjection* rounded,
                                const SelectedFrames& frames) const {
  check_shape(m);
  check_frames(frames);
  constexpr int32_t kBlock = 24;
  const Expansion taps = expansion();
  const ShortKernels* const quick = rounded && !rounded->units.empty() ? shorts() : nullptr;
  const int32_t pairs = (width_ + 1) / 2;
  require(
      !quick || (rounded->pairs.rows == means_.rows * pairs && rounded->pairs.cols == taps.z_row),
      "the rounded projection is another transform's");
  Matrix<float> result(frames.x.rows, taps.dim, 0.0f), z(kBlock, taps.z_row);
  Matrix<float> h(kBlock, padded(width_, kBlockLanes), 0.0f);
  Matrix<ShortPair> short_h(kBlock, h.cols / 2);
  float units[kBlock];
  Lines lines;
  const FlushDenormals flush;
  for (const SiteBlock& block : SiteBlocks(frames, means_.rows, kBlock)) {
    const int32_t count = length(block.sites), g = block.gaussian;
    fill(frames, block, h);
    lines.add_reach(result.view(), block.sites, taps.earliest, taps.latest);
    if (width_ > 1) lines.add_reach(frames.x, block.later, 0, 0);
    if (quick) {
      quick->round_rows(h.row(0), count, h.cols, short_h.row(0), units);
      ShortGemm product{
          count,  z.cols,   pairs, short_h.row(0), short_h.cols, 1, rounded->pairs.row(g * pairs),
          z.cols, z.row(0), z.cols};
      product.unit = rounded->units[g], product.row_units = units;
      lines.add_share(rounded->pairs.view(), pairs, block);
      lines.multiply(quick->gemm, product);
    } else {
      lines.add_share(m, width_, block);
      lines.multiply(kernels().gemm, {count, cols(), width_, h.row(0), h.cols, 1, m.row(g * width_),
                                      cols(), z.row(0), z.cols});
    }
    kernels().expand(taps, z.row(0), block.sites.data(), count, result.row(0));
  }
  return result;
}

void Projection::accumulate(const SelectedFrames& frames, MatrixView<const float> d,
                            const ProjectionStats& stats, bool may_round) const {
  check_frames(frames);
  check_shape(stats.gradient);
  for (const auto& optional : {stats.magnitude, stats.squares}) {
    if (optional.size() > 0) check_shape(optional);
  }
  require(d.rows == frames.x.rows && d.cols == expansion().dim &&
              (stats.counts.empty() || length(stats.counts) == rows()),
          "the gradient does not fit the features");
  const FlushDenormals flush;
  const bool usual =
      stats.magnitude.size() > 0 && stats.squares.size() == 0 && stats.counts.empty();
  if (may_round && usual && shorts()) return accumulate_rounded(frames, d, stats);
  constexpr int32_t kBlock = 64;
  const Expansion taps = expansion();
  Matrix<float> h(kBlock, width_), dz(kBlock, taps.z_row, 0.0f), dz_magnitude(kBlock, taps.z_row);
  const Buffer<float> wanted = stats.counts.empty() ? gradient_bounds(d, taps) : Buffer<float>();
  Lines lines;
  for (const SiteBlock& block : SiteBlocks(frames, means_.rows, kBlock, wanted)) {
    const int32_t count = length(block.sites), first_row = block.gaussian * width_;
    const auto add_product = [&](const Matrix<float>& right, MatrixView<float> total) {
      lines.add_share(total, width_, block);
      lines.multiply(kernels().gemm, {width_, cols(), count, h.row(0), 1, h.cols, right.row(0),
                                      right.cols, total.row(first_row), cols(), nullptr, true});
    };
    fill(frames, block, h);
    kernels().expand_back(taps, d.data, block.sites.data(), count, dz.row(0), dz_magnitude.row(0));
    lines.add_reach(d, block.later, taps.earliest, taps.latest);
    add_product(dz, stats.gradient);
    if (stats.magnitude.size() == 0) continue;
    kernels().take_magnitudes(h.row(0), count * width_);
    if (width_ > 1) lines.add_reach(frames.x, block.later, 0, 0);
    add_product(dz_magnitude, stats.magnitude);
    for (int32_t i = 0; i < count && !stats.counts.empty(); ++i)
      kernels().add_to_double(h.row(i), width_, &stats.counts[first_row]);
    if (stats.squares.size() == 0) continue;
    for (float& value : Span<float>(h.row(0), count * width_)) value *= value;
    for (float& value : Span<float>(dz.row(0), count * dz.cols)) value *= value;
    add_product(dz, stats.squares);
  }
}

void Projection::accumulate_rounded(const SelectedFrames& frames, MatrixView<const float> d,
                                    const ProjectionStats& stats) const {
  constexpr int32_t kBlock = 96;
  const ShortKernels& quick = *shorts();
  const Expansion taps = expansion();
  Matrix<float> h(kBlock, padded(width_, kBlockLanes));
  Matrix<ShortPair> left(kBlock / 2, h.cols), left_magnitude(kBlock / 2, h.cols);
  Matrix<ShortPair> dz(kBlock / 2, taps.z_row), dz_magnitude(kBlock / 2, taps.z_row);
  const Buffer<float> bounds = gradient_bounds(d, taps);
  Lines lines;
  for (const SiteBlock& block : SiteBlocks(frames, means_.rows, kBlock, bounds)) {
    const int32_t count = length(block.sites);
    double squares = 0;
    for (const Site& site : block.sites) squares += double{bounds[site.frame]} * bounds[site.frame];
    const float dz_unit = (static_cast<float>(std::sqrt(squares)) + kLeastLength) / kShortLength;
    fill(frames, block, h);
    const float unit = dz_unit * quick.round_columns(h.row(0), count, width_, h.cols, left.row(0),
                                                     left_magnitude.row(0), left.cols);
    quick.expand_back(taps, d.data, block.sites.data(), count, dz_unit, dz.row(0),
                      dz_magnitude.row(0));
    const auto add_product = [&](const Matrix<ShortPair>& a, const Matrix<ShortPair>& b,
                                 MatrixView<float> total) {
      ShortGemm product{width_,   cols(),  (count + 1) / 2,
                        a.row(0), 1,       a.cols,
                        b.row(0), b.cols,  total.row(block.gaussian * width_),
                        cols(),   nullptr, true};
      product.unit = unit;
      lines.add_share(total, width_, block);
      lines.multiply(quick.gemm, product);
    };
    add_product(left, dz, stats.gradient);
    lines.add_reach(d, block.later, taps.earliest, taps.latest);
    lines.add_reach(frames.x, block.later, 0, 0);
    add_product(left_magnitude, dz_magnitude, stats.magnitude);
  }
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
