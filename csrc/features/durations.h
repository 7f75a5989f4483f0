// The best way to label frames as speech or not, with least durations.
#pragma once

#include "runtime/array.h"

namespace kx {

// Rows of a first and a past-the-last frame: the runs of speech with the highest total score, less
// `penalty` for each. A run has at least `least_run` frames, and a gap between two at least
// `least_gap`.
Matrix<int32_t> best_runs(Span<const float> scores, int32_t least_run, int32_t least_gap,
                          double penalty);

}  // namespace kx
