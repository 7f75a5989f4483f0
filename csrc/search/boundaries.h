// The expected boundaries between a known sequence of phones, in a semi-Markov model.
//
// A phone has three parts: an onset, a middle and an offset. The onset and the offset each take a
// third of its frames, up to `edge` frames. Each part has its own mean, and all have a variance of
// 1. So a phone's score follows from its two boundaries alone, and can include its duration's.
#pragma once

#include "runtime/array.h"

namespace kx {

struct BoundaryProblem {
  MatrixView<const float> x;      // The frames.
  MatrixView<const float> means;  // Three rows for each phone.
  // For each boundary, from the first phone's start to the last one's end: the first and the last
  // frame that it may come before.
  MatrixView<const int32_t> ranges;
  // Row r, column d is the weight of lasting d frames, for a phone whose kind is r. The last column
  // is for all longer ones too.
  MatrixView<const double> durations;
  Span<const int32_t> kinds;
  Span<const float> bonuses;  // For each frame, a log weight for a phone that starts on it.
  int32_t edge;
};

// A frame's log weight is minus half its squared distance from the mean, but no less than this. It
// keeps one click from deciding, and sums from overflowing.
constexpr float kLeastFrameScore = -10;

// Returns each boundary's mean under the posterior, by the forward-backward algorithm.
Buffer<double> expected_boundaries(const BoundaryProblem& problem);

// Row i is the sum of the rows of x from cuts[i] to before cuts[i + 1].
Matrix<float> sums_between(MatrixView<const float> x, Span<const int32_t> cuts);

}  // namespace kx
