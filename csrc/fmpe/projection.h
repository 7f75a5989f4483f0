// fMPE's sparse projection, with context expansion, and its gradient.
//
// For frame t and each selected Gaussian g, h(t, g) = posterior * [(x - mean) / std, post_scale],
// or that last element alone. M has a block of rows for each Gaussian, and a block of dim columns
// for each context:
//
//   z(t) = sum_g h(t, g) M[g],    offset(t) = sum over taps of weight * z(t + tap offset)[context].
//
// Work is grouped by Gaussian over a whole batch of utterances, so that each block of M is loaded
// once. h is never stored whole, and z only when the contexts are trained.
#pragma once

#include <string_view>

#include "fmpe/sites.h"

namespace kx {

// Parses Kaldi's --context-expansion: contexts split by ":", terms by ";", each "offset,weight".
std::vector<Tap> parse_contexts(std::string_view text);

// M in 16 bits, with a unit for each Gaussian. It is empty where that would gain nothing.
struct RoundedProjection {
  Matrix<ShortPair> pairs;
  Buffer<float> units;
};

// Sums over frames, with p and n the positive and negative parts of dF/dM. Each but the first may
// be empty, and is then not gathered.
struct ProjectionStats {
  MatrixView<float> gradient;   // p - n = h' dz
  MatrixView<float> magnitude;  // p + n = |h|' |dz|
  MatrixView<float> squares;    // Of the terms of the gradient. It needs the magnitude.
  Span<double> counts;          // For each row of M, of |h|. It needs the magnitude.
};

class Projection {
 public:
  // Without `offsets`, h holds posteriors alone. With `whole_z`, apply() stops at z, and
  // accumulate() starts from dF/dz.
  Projection(Matrix<float> means, Matrix<float> inv_stds, float post_scale,
             std::string_view contexts, bool offsets, bool whole_z);

  int32_t dim() const { return means_.cols; }
  // The shape of M.
  int32_t rows() const { return means_.rows * width_; }
  int32_t cols() const { return (taps_.back().context + 1) * dim(); }

  RoundedProjection round(MatrixView<const float> m) const;
  // `rounded` is null, or is round(m), which is quicker. See ShortPair for its error.
  Matrix<float> apply(MatrixView<const float> m, const RoundedProjection* rounded,
                      const SelectedFrames& frames) const;
  // d is the gradient with respect to what apply() returns.
  void accumulate(const SelectedFrames& frames, MatrixView<const float> d,
                  const ProjectionStats& stats, bool may_round) const;

 private:
  void accumulate_rounded(const SelectedFrames& frames, MatrixView<const float> d,
                          const ProjectionStats& stats) const;
  // Writes a row of h for each site.
  void fill(const SelectedFrames& frames, const SiteBlock& block, Matrix<float>& h) const;
  const ShortKernels* shorts() const;
  void check_frames(const SelectedFrames& frames) const;
  void check_shape(MatrixView<const float> m) const;
  Expansion expansion() const;

  Matrix<float> means_, inv_stds_;
  float post_scale_;
  std::vector<Tap> taps_;
  int32_t width_;  // Of h, for one Gaussian.
  bool whole_z_;
};

// The sums behind the shift and scale checks, in the layout of Kaldi's fMPE statistics. Adds the
// positive and the negative parts, summed over frames, of: direct, indirect, y * direct and
// y * indirect. `checks` is 8 x dim.
void accumulate_checks(MatrixView<const float> y, MatrixView<const float> direct,
                       MatrixView<const float> indirect, MatrixView<double> checks);

}  // namespace kx
