// From phones in context to transition-ids: the H of HCLG, and its self-loops.
#pragma once

#include "hmm/context_ids.h"
#include "io/fst.h"
#include "search/pair_numbers.h"

namespace kx {

// Adds phones' HMMs, less their self-loops, to a graph. HMMs that end alike share their last
// states.
class HmmExpander {
 public:
  // An arc costs `transition_scale` times -log P(transition | it is not the self-loop).
  HmmExpander(const ContextIds& ids, float transition_scale, FstBuilder& builder)
      : ids_(ids), scale_(transition_scale), builder_(builder) {}

  // Adds, in place of `arc`, the HMM of the central phone of `window`. The arc's output and weight
  // go on the HMM's first arcs.
  void expand(const int32_t* window, int32_t from, const FstArc& arc);

 private:
  int32_t find_states(const Topology::Hmm& hmm);
  void leave(const Topology::Hmm& hmm, int32_t hmm_state, int32_t from, int32_t output,
             float weight);

  const ContextIds& ids_;
  float scale_;
  FstBuilder& builder_;
  std::vector<int32_t> first_ids_, states_;  // For each state of the HMM at hand.
  PairNumbers<int32_t> endings_;             // By the next state and the first id.
  std::vector<int32_t> state_of_ending_;
};

// H composed with CLG. Input label i of CLG stands for labels[i]: a window of phones, or one number
// that is not positive, for a disambiguation symbol. Those become ids past the model's own.
Fst expand_hmms(const Fst& clg, const std::vector<std::vector<int32_t>>& labels, const Tree& tree,
                const TransitionModel& model, float transition_scale);

// Gives each HMM state its self-loop, and charges the state's other arcs for not taking that. Both
// costs are multiplied by `scale`. With `reorder`, as in Kaldi's usual graphs, the loop comes after
// the state's forward transition, which needs fewer states. A state that different HMM states lead
// to is then split. Each part gets the state's arcs if they are at most `most_copied`, and else an
// epsilon arc to it.
Fst add_self_loops(const Fst& fst, const TransitionModel& model, float scale, bool reorder,
                   int32_t most_copied = -1);

// An alignment from a graph without `reorder`, as one with it would have given it.
Buffer<int32_t> loops_last(const TransitionModel& model, Span<const int32_t> ids);

// Adds the transition probabilities to a graph that was made without them.
void add_transition_costs(Fst& fst, const TransitionModel& model, float transition_scale,
                          float self_loop_scale);

constexpr int32_t kLoopsOfRealGraph = 100;

// Throws unless the graph's input labels are the model's transition-ids, and follow each other as
// its HMMs allow. A graph with under `least_loops` self-loops is taken to be made by hand, and its
// ids may come in any order.
void check_graph(const Fst& fst, const TransitionModel& model, int32_t least_loops);

}  // namespace kx
