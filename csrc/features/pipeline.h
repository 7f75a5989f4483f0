// The steps from stored features to model features. Each takes one utterance, and repeats its
// first and last frames where it needs frames beyond them.
#pragma once

#include "runtime/array.h"

namespace kx {

// Whether every value is smaller in size than the limit. NaN is not.
bool all_within(MatrixView<const float> x, float limit);

// x * scale + shift, for each dimension.
Matrix<float> normalise(MatrixView<const float> x, Span<const float> scale,
                        Span<const float> shift);

// Appends derivatives up to `order`, each a regression over `window` frames on either side.
Matrix<float> add_deltas(MatrixView<const float> x, int32_t order, int32_t window);

// Splices frames [t - left, t + right], multiplies them by `weights` (spliced dimension x output
// dimension) and adds `bias`, which may be empty.
Matrix<float> splice_and_project(MatrixView<const float> x, int32_t left, int32_t right,
                                 MatrixView<const float> weights, Span<const float> bias);

}  // namespace kx
