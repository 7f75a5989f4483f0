// The graph of one transcript: its pronunciations and optional silences, as transition-ids.
#pragma once

#include "search/hmm_expansion.h"

namespace kx {

class TrainingGraphCompiler {
 public:
  // `lexicon` is L.fst, which holds the probabilities of pronunciations and of silence. Its
  // `disambiguators` count as epsilon. The tree and the model are borrowed.
  TrainingGraphCompiler(const Tree& tree, const TransitionModel& model, Fst lexicon,
                        const std::vector<int32_t>& disambiguators);

  // Throws BadUtterance if the lexicon cannot say the words. Threads may share the compiler.
  Fst compile(Span<const int32_t> words, float transition_scale, float self_loop_scale,
              bool reorder) const;

 private:
  Fst phone_graph(Span<const int32_t> words) const;

  const Tree& tree_;
  const TransitionModel& model_;
  ContextIds ids_;
  Fst lexicon_;  // Each state's arcs are ordered by word.
};

}  // namespace kx
