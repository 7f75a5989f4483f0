// A decoding graph, laid out for the search. It never changes, so threads share it.
#pragma once

#include "search/hmm_expansion.h"

namespace kx {

// For each state, the most epsilon arcs on a way to it. Throws if they make a cycle.
Buffer<int32_t> epsilon_ranks(const Fst& fst);

// States are numbered so that those which are active together lie together in memory. The search
// names a state by its handle: twice its number, plus 1 if it has epsilon arcs.
struct SearchGraph {
  // Most states have a self-loop and one other arc. Both are here, with infinite weights if absent,
  // so that those states take no branches and one read from memory.
  struct alignas(32) State {
    float loop_weight, first_weight;
    int32_t loop_pdf, first_pdf, first_to;
    int32_t more, epsilons,
        end;  // In `arcs`: its other emitting arcs, lightest first, and then its epsilon arcs.
  };
  struct Outgoing {
    float weight;
    int32_t pdf, to;
  };
  // What the backward pass needs. `from` is a state's number.
  struct Incoming {
    int32_t from, pdf;
    float weight;
    int32_t id, word;
  };

  // Throws if the graph does not fit the model; see check_graph.
  SearchGraph(const Fst& fst, const TransitionModel& model, int32_t least_loops);

  int32_t start;  // A handle.
  int32_t num_pdfs, last_word = 0;
  Buffer<State> states;
  Buffer<Outgoing> arcs;
  Buffer<float> finals;
  Buffer<int32_t> ranks;                     // From epsilon_ranks.
  Ragged<Incoming> emitting_in, epsilon_in;  // For each state, ordered by `from`.
};

}  // namespace kx
