// Forced alignment: the best path through a small graph, by Viterbi search within a beam.
#pragma once

#include "hmm/transition_model.h"
#include "io/fst.h"
#include "models/block_scorer.h"

namespace kx {

struct AlignSettings {
  float beam, retry_beam;  // A retry beam of 0 means no second try.
  float acoustic_scale;
  // Whether a path may run on into a second copy of the graph, where it can never end. A transcript
  // that is used up too early then fails, and is not stretched to fit.
  bool careful;
};

struct Alignment {
  Buffer<int32_t> ids, words;
  double cost = 0;  // Of the graph and the scaled acoustics together.
  bool retried = false;
};

// Only the pdfs of active states are scored. `boosts` is added to each pdf's log-likelihoods,
// unless it is empty. Throws BadUtterance if no path reaches a final state.
Alignment align(const Fst& graph, const TransitionModel& model, const BlockScorer& scorer,
                const Expanded& phi, Span<const float> boosts, const AlignSettings& settings);

}  // namespace kx
