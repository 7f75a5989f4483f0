// The order in which the projection and its gradient visit a batch: Gaussian by Gaussian, a block
// of frames at a time.
#pragma once

#include "runtime/array.h"
#include "runtime/simd/kernels.h"

namespace kx {

// Utterances laid end to end, with their selected Gaussians (-1 for none).
struct SelectedFrames {
  MatrixView<const float> x;
  Span<const int32_t> utterance_begin;
  MatrixView<const int32_t> gaussians;
  MatrixView<const float> posteriors;
};

// Some frames of one Gaussian.
struct SiteBlock {
  int32_t gaussian, next_gaussian;  // The next that has frames, or -1.
  int32_t part, parts;
  Span<const Site> sites, later;  // `later` holds those of the next block.
};

class SiteBlocks {
 public:
  // A block has at most `most` frames. Those whose value in `wanted` is 0 are left out.
  SiteBlocks(const SelectedFrames& frames, int32_t num_gaussians, int32_t most,
             Span<const float> wanted = {});
  SiteBlocks(const SiteBlocks&) = delete;

  auto begin() const { return blocks_.rbegin(); }
  auto end() const { return blocks_.rend(); }

 private:
  Buffer<Site> sites_;
  std::vector<SiteBlock> blocks_;  // The last comes first.
};

// Cache lines for a product to fetch, behind its arithmetic.
class Lines {
 public:
  // The rows of y that the sites reach.
  void add_reach(MatrixView<const float> y, Span<const Site> sites, int earliest, int latest);

  // The share of a Gaussian's rows that goes with a block of the Gaussian before it.
  template <class T>
  void add_share(MatrixView<T> m, int32_t rows, const SiteBlock& block) {
    if (block.next_gaussian < 0) return;
    const T* start = m.row(block.next_gaussian * rows);
    const size_t size = size_t(rows) * m.cols;
    add(start + size * block.part / block.parts, start + size * (block.part + 1) / block.parts);
  }

  // Runs the product, and forgets the lines.
  template <class T>
  void multiply(void (*kernel)(const GemmOf<T>&), GemmOf<T> product) {
    product.fetch = stretches_.data();
    product.fetch_count = std::exchange(count_, 0);
    product.fetch_lines = std::exchange(lines_, 0);
    kernel(product);
  }

 private:
  void add(const void* first, const void* last);

  std::vector<Stretch> stretches_;  // Longer than count_.
  int count_ = 0, lines_ = 0;
};

}  // namespace kx
