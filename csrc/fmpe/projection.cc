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

// `wanted` has a flag for each frame, unless it is empty.
ByGaussian group_by_gaussian(const SelectedFrames& frames, int32_t num_gaussians,
                             Span<const char> wanted) {
  const auto& [x, utterance_begin, gaussians, posteriors] = frames;
  check_offsets(utterance_begin, x.rows, "the utterances' offsets");
  require(
      gaussians.rows == x.rows && posteriors.rows == x.rows && posteriors.cols == gaussians.cols,
      "the Gaussian selection does not fit the features");
  ByGaussian groups;
  groups.begin.assign(num_gaussians + 1, 0);
  for (int32_t t = 0; t < x.rows; ++t) {
    for (const int32_t g : Span<const int32_t>(gaussians.row(t), gaussians.cols)) {
      if (g < -1 || g >= num_gaussians)
        fail("the selection names Gaussian ", g, ", but the UBM has ", num_gaussians);
      if (g >= 0 && (wanted.empty() || wanted[t])) ++groups.begin[g + 1];
    }
  }
  std::partial_sum(groups.begin.begin(), groups.begin.end(), groups.begin.begin());
  groups.sites.resize(groups.begin.back());
  groups.posteriors.resize(groups.begin.back());
  Buffer<int32_t> next = groups.begin;
  for (size_t u = 0; u + 1 < utterance_begin.size(); ++u) {
    const int32_t first = utterance_begin[u], last = utterance_begin[u + 1] - 1;
    for (int32_t t = first; t <= last; ++t) {
      if (!wanted.empty() && !wanted[t]) continue;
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

// The frames that reach a row of d that is not zero. Where a lattice has only the reference, they
// do not, and that is so for about two fifths of them.
Buffer<char> reaching_frames(MatrixView<const float> d, const Expansion& taps) {
  Buffer<char> wanted(d.rows, 0);
  for (int32_t t = 0, done = 0; t < d.rows; ++t) {
    int any = 0;
    for (const float value : Span<const float>(d.row(t), d.cols)) any |= value != 0;
    if (!any) continue;
    const int32_t end = std::min(t - taps.earliest + 1, d.rows);
    for (done = std::max(done, t - taps.latest); done < end; ++done) wanted[done] = 1;
  }
  return wanted;
}

// Some frames of one Gaussian.
struct SiteBlock {
  int32_t gaussian, next_gaussian;  // The next that has frames, or -1.
  int32_t part, parts;
  Span<const Site> sites, later;  // `later` holds those of the next block.
  float* h;
};

// Cache lines for a product to fetch.
class Lines {
 public:
  void add(const float* first, const float* last) {
    if (first >= last) return;
    stretches_.push_back({first, last});
    lines_ += static_cast<int>(last - first + 15) / 16;
  }

  // The rows of y that the sites reach.
  void add_reach(MatrixView<const float> y, Span<const Site> sites, int earliest, int latest) {
    for (size_t i = 0; i < sites.size();) {
      const int32_t first = std::max(sites[i].frame + earliest, 0);
      int32_t end = 0;
      do {
        end = sites[i++].frame + latest + 1;
      } while (i < sites.size() && sites[i].frame >= sites[i - 1].frame &&
               sites[i].frame + earliest <= end);
      if (first < y.rows && end > 0) add(y.row(first), y.row(std::min(end, y.rows)));
    }
  }

  // The share of a Gaussian's rows that goes with a block of the Gaussian before it.
  void add_share(MatrixView<const float> m, int32_t rows, const SiteBlock& block) {
    if (block.next_gaussian < 0) return;
    const float* start = m.row(block.next_gaussian * rows);
    const size_t size = size_t(rows) * m.cols;
    add(start + size * block.part / block.parts, start + size * (block.part + 1) / block.parts);
  }

  void multiply(Gemm product) {
    product.fetch = stretches_.data();
    product.fetch_count = length(stretches_);
    product.fetch_lines = std::exchange(lines_, 0);
    kernels().gemm(product);
    stretches_.clear();
  }

 private:
  std::vector<Stretch> stretches_;
  int lines_ = 0;
};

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

// Calls visit(SiteBlock) for at most `most` frames at a time.
template <class Visit>
void Projection::for_blocks(const SelectedFrames& frames, Span<const char> wanted, int32_t most,
                            Visit visit) const {
  require(frames.x.cols == dim(), "the features have dimension ", frames.x.cols,
          ", but the transform takes ", dim());
  const ByGaussian groups = group_by_gaussian(frames, means_.rows, wanted);
  const FlushDenormals flush;
  Matrix<float> h(most, width_);
  std::vector<SiteBlock> blocks;
  for (int32_t g = means_.rows - 1, next = -1; g >= 0; --g) {
    const int64_t size = groups.begin[g + 1] - groups.begin[g];
    const int32_t parts = static_cast<int32_t>((size + most - 1) / most);
    for (int32_t part = parts - 1; part >= 0; --part) {
      const size_t first = size * part / parts, count = size * (part + 1) / parts - first;
      const Span<const Site> later = blocks.empty() ? Span<const Site>() : blocks.back().sites;
      blocks.push_back(
          {g, next, part, parts, {&groups.sites[groups.begin[g] + first], count}, later, h.row(0)});
    }
    if (parts > 0) next = g;
  }
  for (auto block = blocks.rbegin(); block != blocks.rend(); ++block) {
    const Site* sites = block->sites.data();
    kernels().offsets(frames.x.data, sites, &groups.posteriors[sites - groups.sites.data()],
                      length(block->sites), width_ - 1, means_.row(block->gaussian),
                      inv_stds_.row(block->gaussian), post_scale_, block->h);
    visit(*block);
  }
}

Matrix<float> Projection::apply(MatrixView<const float> m, const SelectedFrames& frames) const {
  check_shape(m);
  constexpr int32_t kBlock = 48;
  const Expansion taps = expansion();
  Matrix<float> result(frames.x.rows, taps.dim, 0.0f), z(kBlock, taps.z_row);
  Lines lines;
  for_blocks(frames, {}, kBlock, [&](const SiteBlock& block) {
    Gemm product{length(block.sites), cols(), width_};
    product.a = block.h;
    product.a_row = width_;
    product.b = m.row(block.gaussian * width_);
    product.b_row = cols();
    product.c = z.row(0);
    product.c_row = z.cols;
    lines.add_reach(result.view(), block.sites, taps.earliest, taps.latest);
    if (width_ > 1) lines.add_reach(frames.x, block.later, 0, 0);
    lines.add_share(m, width_, block);
    lines.multiply(product);
    kernels().expand(taps, z.row(0), block.sites.data(), product.m, result.row(0));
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
  Matrix<float> dz(kBlock, taps.z_row, 0.0f), dz_magnitude(kBlock, taps.z_row);
  const Buffer<char> wanted = stats.counts.empty() ? reaching_frames(d, taps) : Buffer<char>();
  Lines lines;
  for_blocks(frames, wanted, kBlock, [&](const SiteBlock& block) {
    const int32_t count = length(block.sites), first_row = block.gaussian * width_;
    const auto add_product = [&](const Matrix<float>& right, MatrixView<float> total) {
      Gemm product{width_, cols(), count};
      product.a = block.h;
      product.a_row = 1;
      product.a_col = width_;
      product.b = right.row(0);
      product.b_row = right.cols;
      product.c = total.row(first_row);
      product.c_row = cols();
      product.accumulate = true;
      lines.add_share(total, width_, block);
      lines.multiply(product);
    };
    kernels().expand_back(taps, d.data, block.sites.data(), count, dz.row(0), dz_magnitude.row(0));
    lines.add_reach(d, block.later, taps.earliest, taps.latest);
    add_product(dz, stats.gradient);
    if (stats.magnitude.size() == 0) return;
    kernels().take_magnitudes(block.h, count * width_);
    if (width_ > 1) lines.add_reach(frames.x, block.later, 0, 0);
    add_product(dz_magnitude, stats.magnitude);
    for (int32_t i = 0; i < count && !stats.counts.empty(); ++i) {
      kernels().add_to_double(block.h + i * width_, width_, &stats.counts[first_row]);
    }
    if (stats.squares.size() == 0) return;
    for (float& value : Span<float>(block.h, count * width_)) value *= value;
    for (float& value : Span<float>(dz.row(0), count * dz.cols)) value *= value;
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
