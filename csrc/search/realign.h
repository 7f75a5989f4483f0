// Viterbi realignment that keeps an alignment's sequence of HMM states and moves their boundaries.
#pragma once

#include "models/loglikes.h"

namespace kx {

// A frame may move to any state within `reach` of its own, and each state keeps at least one frame.
// Transition probabilities are left out. In the result, every frame of a state has the same one of
// its transition-ids: it gives the pdfs for statistics, and is not a path through the HMMs.
Buffer<int32_t> realign(const TransitionModel& model, const Scorer& scorer, const Expanded& phi,
                        Span<const int32_t> alignment, Span<const int32_t> utterance_begin,
                        int32_t reach);

}  // namespace kx
