// The steps of building HCLG that kaldifst lacks. Each keeps every path's total weight.
#pragma once

#include "io/fst.h"

namespace kx {

// Moves weight along paths until the probabilities out of each state have the same sum, so that
// pruning treats all states alike. Unlike plain pushing, it works when that sum cannot be 1.
void push_evenly(Fst& fst);

// Turns input labels above `last_label` into epsilon, and then removes each epsilon that can go
// without making the FST larger.
Fst remove_local_epsilons(const Fst& fst, int32_t last_label);

// Without the arcs that put out `word`.
Fst without_word(Fst fst, int32_t word);

// One state, with a loop for each word. Word 0 stands for the end of the sentence.
Fst unigram_grammar(Span<const double> counts);

}  // namespace kx
