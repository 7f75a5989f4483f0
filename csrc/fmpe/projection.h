// fMPE's sparse projection from offset features, with context expansion, and its gradient.
//
// For frame t and each selected Gaussian g, h(t, g) = posterior * [(x - mean) / std, post_scale].
// M has a block of dim + 1 rows for each Gaussian, and a block of dim columns for each context:
//
//   z(t) = sum_g h(t, g) M[g],    offset(t) = sum over taps of weight * z(t + tap offset)[context].
//
// Work is grouped by Gaussian over a whole batch of utterances, so that each block of M is loaded
// once. Neither h nor z is ever stored whole.
#pragma once

#include <string_view>

#include "base/array.h"
#include "simd/kernels.h"

namespace kx {

// Parses Kaldi's --context-expansion: contexts split by ":", terms by ";", each "offset,weight".
std::vector<Tap> parse_contexts(std::string_view text);

// Utterances laid end to end, with their selected Gaussians (-1 for none).
struct SelectedFrames {
  MatrixView<const float> x;
  Span<const int32_t> utterance_begin;
  MatrixView<const int32_t> gaussians;
  MatrixView<const float> posteriors;
};

class Projection {
 public:
  Projection(Matrix<float> means, Matrix<float> inv_stds, float post_scale,
             std::string_view contexts);

  int32_t dim() const { return means_.cols; }
  // The shape of M.
  int32_t rows() const { return means_.rows * (dim() + 1); }
  int32_t cols() const { return (taps_.back().context + 1) * dim(); }

  Matrix<float> apply(MatrixView<const float> m, const SelectedFrames& frames) const;
  // With d = dF/doffset, and p and n the positive and negative parts of dF/dM over frames:
  // gradient += p - n, and magnitude += p + n. These are h' dz and |h|' |dz|.
  void accumulate(const SelectedFrames& frames, MatrixView<const float> d,
                  MatrixView<float> gradient, MatrixView<float> magnitude) const;

 private:
  template <class Visit>
  void for_blocks(const SelectedFrames& frames, int32_t block, Visit visit) const;
  void check_shape(MatrixView<const float> m) const;
  Expansion expansion() const;

  Matrix<float> means_, inv_stds_;
  float post_scale_;
  std::vector<Tap> taps_;
};

// The sums behind the shift and scale checks, in the layout of Kaldi's fMPE statistics. Adds the
// positive and the negative parts, summed over frames, of: direct, indirect, y * direct and
// y * indirect. `checks` is 8 x dim.
void accumulate_checks(MatrixView<const float> y, MatrixView<const float> direct,
                       MatrixView<const float> indirect, MatrixView<double> checks);

}  // namespace kx
