// Frame-level discrimination: the aligned pdf against a short list of competitors on each frame.
#pragma once

#include "models/pairs.h"

namespace kx {

struct CompetitorWeights {
  Buffer<float> weights;  // For each pair: 1 if it is the aligned one, less its posterior.
  double log_posterior;   // Of the aligned pdfs, summed over frames.
};

// A pair's posterior on its frame is in proportion to prior * exp(scale * loglike). The weights are
// the derivatives of log_posterior by the scaled log-likelihoods; those under `least` become zero.
// A frame with no pairs has -1 for its aligned one.
CompetitorWeights competitor_weights(const Pairs& pairs, Span<const float> loglikes,
                                     Span<const int32_t> aligned_pairs,
                                     Span<const float> log_priors, float scale, float least);

}  // namespace kx
