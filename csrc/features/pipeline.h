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

// For utterances laid end to end: x + [x, 1] W. Each has its own W, of dim + 1 rows, which is its
// row of `mixes` times `directions`.
Matrix<float> mixed_affine(MatrixView<const float> x, Span<const int32_t> offsets,
                           MatrixView<const float> mixes, MatrixView<const float> directions);

}  // namespace kx
