// The graph of one transcript: its pronunciations and optional silences, as transition-ids.
#pragma once

#include "search/hmm_expansion.h"

namespace kx {

// A graph with a path for every run of consecutive words in a transcript. Position i is before word
// i, and the last position is after the last word.
struct RunsGraph {
  Fst fst;                  // Any word may be followed by a final state.
  Buffer<int32_t> entries;  // For each position but the last, the state where a run starts, or -1.
};

class TrainingGraphCompiler {
 public:
  // `lexicon` is L.fst, which holds the probabilities of pronunciations and of silence. Its
  // `disambiguators` count as epsilon. The tree and the model are borrowed.
  TrainingGraphCompiler(const Tree& tree, const TransitionModel& model, Fst lexicon,
                        const std::vector<int32_t>& disambiguators);

  // Throws BadUtterance if the lexicon cannot say the words. Threads may share the compiler.
  Fst compile(Span<const int32_t> words, float transition_scale, float self_loop_scale,
              bool reorder) const;
  // The graph has no transition costs. Runs start at position 0, and at those of `starts`.
  RunsGraph compile_runs(Span<const int32_t> words, Span<const int32_t> starts, bool reorder) const;

 private:
  struct PhoneGraph {
    Fst fst;
    Buffer<int32_t> starts;  // States.
    Buffer<int32_t> ends;    // For each state. Paths from states with different ends never merge.
  };
  PhoneGraph phone_graph(Span<const int32_t> words, Span<const int32_t> starts,
                         bool ends_anywhere) const;
  Fst with_hmms(const PhoneGraph& graph, float transition_scale) const;

  const Tree& tree_;
  const TransitionModel& model_;
  ContextIds ids_;
  Fst lexicon_;  // Each state's arcs are ordered by word.
};

}  // namespace kx
