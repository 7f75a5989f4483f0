// Cutting a lattice's arcs at its words' boundaries, which word_boundary.int gives.
#pragma once

#include "criteria/words.h"

namespace kx {

struct WordArcSettings {
  int32_t silence_label, partial_label;
  bool reorder;        // Whether self-loops come after their states' forward transitions.
  int64_t max_states;  // 0 for the built-in limit alone.
};

struct WordArcs {
  Lattice lattice;
  bool whole;  // False if a path ended inside a word, or its labels did not fit its phones.
};

// In the result each arc is one word or one silence. The input is sorted. Throws BadUtterance if
// the result grows past the limit.
WordArcs cut_at_words(const TransitionModel& model, const Lexicon& lexicon, const Lattice& lattice,
                      const WordArcSettings& settings);

}  // namespace kx
