// Confusion networks, by minimum Bayes risk decoding.
//
// The method is that of Xu, Povey, Mangu and Zhu, "Minimum Bayes risk decoding and system
// combination based on a recursion for edit distance" (2011). The lattice is aligned to a
// hypothesis by a forward recursion on expected edit distance. Each position then takes its
// likeliest word, and the two steps repeat until nothing changes.
#pragma once

#include <optional>

#include "criteria/words.h"

namespace kx {

// A lattice with at most one word on each arc, and that word's times.
struct WordLattice {
  struct Arc {
    int32_t from, to;
    Unit word;  // Label 0 for none.
    double graph, acoustic;
  };
  std::vector<Arc> arcs;  // Ordered by `to`. They go forward, from state 0 to the last state.
  int32_t num_states = 0;

  // With a model and a lexicon, words get their true times; else they get their arcs'.
  WordLattice(Lattice lattice, const TransitionModel* model, const Lexicon* lexicon);
};

struct ConfusionNetwork {
  struct Entry {
    int32_t word;  // 0 for none.
    double posterior;
    double start, end;  // Mean times, in frames.
  };
  std::vector<std::vector<Entry>> bins;  // In each, the likeliest comes first.
  double risk = 0;                       // The expected number of errors.
};

struct WeightedLattice {
  const WordLattice* lattice;
  double weight;  // Its share in a combination of systems.
};

// The search starts from the words `start`, or else from the best path. Unless `minimise`, the bins
// stay aligned to those words, which come first in them.
ConfusionNetwork confusion_network(const std::vector<WeightedLattice>& systems,
                                   double acoustic_scale, bool minimise,
                                   const std::optional<std::vector<int32_t>>& start = {});

}  // namespace kx
