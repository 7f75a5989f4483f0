// Changing the graph costs of a sorted lattice. The results are sorted, and each function throws
// BadUtterance if no path is left.
#pragma once

#include "hmm/transition_model.h"
#include "io/lattice.h"
#include "lm/word_models.h"

namespace kx {

constexpr int32_t kMaxRescoredArcs = 20'000'000;

// Adds `scale` times the model's cost of each path's words. A state is split for each state of the
// model that reaches it.
Lattice add_word_costs(const Lattice& lattice, const WordModel& model, double scale);

// L.fst, with the pronunciations that start alike joined, and each word on an arc after its phones.
Fst prefix_tree(const Fst& lexicon);

// Keeps the paths' frames and acoustic costs, and drops their words and graph costs. A path gets
// every word sequence that its phones say in `tree`, which is from prefix_tree, with the costs
// there.
Lattice words_from_phones(const Lattice& lattice, const TransitionModel& model, const Fst& tree);

// Adds the transition probabilities, as a decoding graph has them.
void add_transition_costs(Lattice& lattice, const TransitionModel& model, float self_loop_scale);

}  // namespace kx
