#include "criteria/frame_competitors.h"

#include <cmath>

#include "runtime/simd/dispatch.h"

namespace kx {

CompetitorWeights competitor_weights(const Pairs& pairs, Span<const float> loglikes,
                                     Span<const int32_t> aligned_pairs,
                                     Span<const float> log_priors, float scale, float least) {
  require(length(loglikes) == pairs.size() && length(aligned_pairs) == pairs.num_frames &&
              length(log_priors) == pairs.num_pdfs(),
          "the scores do not fit the pairs");
  const Buffer<int32_t>& frames = pairs.frames.values;
  CompetitorWeights result{Buffer<float>(pairs.size()), 0};
  Buffer<float>& weights = result.weights;
  Buffer<float> tops(pairs.num_frames, -INFINITY), totals(pairs.num_frames, 0.0f);
  for (int32_t pdf = 0; pdf < pairs.num_pdfs(); ++pdf) {
    for (int32_t i = pairs.frames.begin[pdf]; i < pairs.frames.begin[pdf + 1]; ++i) {
      weights[i] = scale * loglikes[i] + log_priors[pdf];
      tops[frames[i]] = std::max(tops[frames[i]], weights[i]);
    }
  }
  for (int32_t t = 0; t < pairs.num_frames; ++t) {
    if (aligned_pairs[t] == -1) continue;
    require(aligned_pairs[t] >= 0 && aligned_pairs[t] < pairs.size(), "there is no pair ",
            aligned_pairs[t]);
    result.log_posterior += weights[aligned_pairs[t]] - tops[t];
  }
  for (int32_t i = 0; i < pairs.size(); ++i) weights[i] -= tops[frames[i]];
  kernels().exponentials(weights.data(), pairs.size());
  for (int32_t i = 0; i < pairs.size(); ++i) totals[frames[i]] += weights[i];
  for (float& total : totals) {
    if (total == 0) continue;
    result.log_posterior -= std::log(total);
    total = -1 / total;
  }
  for (int32_t i = 0; i < pairs.size(); ++i) weights[i] *= totals[frames[i]];
  for (const int32_t pair : aligned_pairs) {
    if (pair >= 0) weights[pair] += 1;
  }
  for (float& weight : weights) weight = std::abs(weight) < least ? 0 : weight;
  return result;
}

}  // namespace kx
