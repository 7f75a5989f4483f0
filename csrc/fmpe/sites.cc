#include "fmpe/sites.h"

#include <algorithm>
#include <numeric>

#include "runtime/error.h"

namespace kx {

SiteBlocks::SiteBlocks(const SelectedFrames& frames, int32_t num_gaussians, int32_t most,
                       Span<const float> wanted) {
  const auto& [x, utterance_begin, gaussians, posteriors] = frames;
  check_offsets(utterance_begin, x.rows, "the utterances' offsets");
  require(
      gaussians.rows == x.rows && posteriors.rows == x.rows && posteriors.cols == gaussians.cols,
      "the Gaussian selection does not fit the features");
  Buffer<int32_t> begin(num_gaussians + 1, 0);
  for (int32_t t = 0; t < x.rows; ++t) {
    const bool counts = wanted.empty() || wanted[t] != 0;
    for (const int32_t g : Span<const int32_t>(gaussians.row(t), gaussians.cols)) {
      if (g < -1 || g >= num_gaussians)
        fail("the selection names Gaussian ", g, ", but the UBM has ", num_gaussians);
      if (g >= 0) begin[g + 1] += counts;
    }
  }
  std::partial_sum(begin.begin(), begin.end(), begin.begin());
  sites_.resize(begin.back());
  Buffer<int32_t> next = begin;
  for (size_t u = 0; u + 1 < utterance_begin.size(); ++u) {
    const int32_t first = utterance_begin[u], last = utterance_begin[u + 1] - 1;
    for (int32_t t = first; t <= last; ++t) {
      if (!wanted.empty() && wanted[t] == 0) continue;
      for (int32_t i = 0; i < gaussians.cols; ++i) {
        const int32_t g = gaussians.row(t)[i];
        if (g >= 0) sites_[next[g]++] = {t, t - first, last - t, posteriors.row(t)[i]};
      }
    }
  }
  for (int32_t g = num_gaussians - 1, following = -1; g >= 0; --g) {
    const int64_t size = begin[g + 1] - begin[g];
    const int32_t parts = static_cast<int32_t>((size + most - 1) / most);
    for (int32_t part = parts - 1; part >= 0; --part) {
      const size_t first = size * part / parts, count = size * (part + 1) / parts - first;
      const Span<const Site> later = blocks_.empty() ? Span<const Site>() : blocks_.back().sites;
      blocks_.push_back({g, following, part, parts, {&sites_[begin[g] + first], count}, later});
    }
    if (parts > 0) following = g;
  }
}

void Lines::add(const void* first, const void* last) {
  const Stretch stretch{static_cast<const char*>(first), static_cast<const char*>(last)};
  if (stretch.begin >= stretch.end) return;
  if (length(stretches_) <= count_) stretches_.resize(count_ + 1);
  stretches_[count_++] = stretch;
  lines_ += static_cast<int>((stretch.end - stretch.begin + kLine - 1) / kLine);
}

// Whether a site's rows join those of the one before cannot be predicted, so no branch asks.
void Lines::add_reach(MatrixView<const float> y, Span<const Site> sites, int earliest, int latest) {
  if (stretches_.size() < count_ + sites.size() + 1) stretches_.resize(count_ + sites.size() + 1);
  Stretch* const stretches = stretches_.data();
  const auto at = [&](int32_t t) { return reinterpret_cast<const char*>(y.row(t)); };
  int32_t count = count_, end = -1, rows = 0;
  for (const Site& site : sites) {
    const int32_t first = std::clamp(site.frame + earliest, 0, y.rows - 1);
    const int32_t last = std::clamp(site.frame + latest, 0, y.rows - 1);
    stretches[count].begin = at(first);
    count += first > end;
    rows += last + 1 - std::max(first, end);
    stretches[count - 1].end = at(end = last + 1);
  }
  lines_ += static_cast<int>(int64_t{rows} * y.cols * sizeof(float) / kLine) + count - count_;
  count_ = count;
}

}  // namespace kx
