// Kaldi's pitch tracker (Ghahremani and others, 2014). It is a Viterbi search over lags in
// geometric steps, scored by the normalised cross-correlation function (NCCF).
#pragma once

#include "runtime/array.h"

namespace kx {

struct PitchSearch {
  float rate;  // Of the low-passed signal, in Hz.
  int32_t window, shift;
  bool snip_edges;
  float preemphasis;
  float min_f0, max_f0, soft_min_f0, penalty_factor, delta_pitch;
  int32_t upsample_filter_width;
};

// Returns a row of (NCCF, pitch in Hz) for each frame. `ballasts` has each frame's term under the
// root in the NCCF's denominator, which makes quiet frames count for less in the search. The signal
// is zero past its ends. The search's memory does not grow with the signal's length.
Matrix<float> track_pitch(Span<const float> signal, Span<const float> ballasts,
                          const PitchSearch& search);

}  // namespace kx
