// Forward-backward over a long chain of phones, within a band, for a flat start on long recordings.
#pragma once

#include "runtime/array.h"

namespace kx {

// Each phone is one state with a self-loop, and a pause may come before it.
struct Chain {
  Span<const int32_t> labels;  // Each phone's column among the likelihoods. Column 0 is the pause.
  Span<const float> pauses;    // For each phone, the probability of a pause before it.
  double phone_loop, pause_loop;
  double jump;  // The weight, on each frame, of starting afresh from any phone in the band.
};

struct ChainPosteriors {
  Matrix<float> of_labels;  // As the likelihoods are laid out.
  Buffer<int32_t> best;     // For each frame, the likeliest phone of the chain.
};

// On frame t the path is within the `width` phones from firsts[t], which never fall. It starts at
// the chain's beginning unless it jumps, and may end anywhere. Likelihoods must be positive.
ChainPosteriors chain_posteriors(const Chain& chain, MatrixView<const float> likelihoods,
                                 Span<const int32_t> firsts, int32_t width);

}  // namespace kx
