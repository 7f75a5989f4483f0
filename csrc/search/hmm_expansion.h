// From phones in context to transition-ids: the H of HCLG, and its self-loops.
#pragma once

#include "hmm/transition_model.h"
#include "hmm/tree.h"
#include "io/fst.h"

namespace kx {

// Throws unless the tree and the model have the same number of pdfs.
void check_tree(const Tree& tree, const TransitionModel& model);

// Adds phones' HMMs, less their self-loops, to a graph.
class HmmExpander {
 public:
  // An arc costs `transition_scale` times -log P(transition | it is not the self-loop).
  HmmExpander(const Tree& tree, const TransitionModel& model, float transition_scale)
      : tree_(tree), model_(model), scale_(transition_scale) {}

  // Adds, in place of `arc`, the HMM of the central phone of `window`. The arc's output and weight
  // go on the HMM's first arcs.
  void expand(const int32_t* window, int32_t from, const FstArc& arc, FstBuilder& builder);

 private:
  int32_t first_id(const int32_t* window, int32_t hmm_state, const Topology::State& state) const;

  const Tree& tree_;
  const TransitionModel& model_;
  float scale_;
  std::vector<int32_t> states_;
};

// H composed with CLG. Input label i of CLG stands for labels[i]: a window of phones, or one number
// that is not positive, for a disambiguation symbol. Those become ids past the model's own.
Fst expand_hmms(const Fst& clg, const std::vector<std::vector<int32_t>>& labels, const Tree& tree,
                const TransitionModel& model, float transition_scale);

// Gives each HMM state its self-loop, and charges the state's other arcs for not taking that. Both
// costs are multiplied by `scale`. With `reorder`, as in Kaldi's usual graphs, the loop comes after
// the state's forward transition, which needs fewer states.
Fst add_self_loops(const Fst& fst, const TransitionModel& model, float scale, bool reorder);

// Adds the transition probabilities to a graph that was made without them.
void add_transition_costs(Fst& fst, const TransitionModel& model, float transition_scale,
                          float self_loop_scale);

constexpr int32_t kLoopsOfRealGraph = 100;

// Throws unless the graph's input labels are the model's transition-ids, and follow each other as
// its HMMs allow. A graph with under `least_loops` self-loops is taken to be made by hand, and its
// ids may come in any order.
void check_graph(const Fst& fst, const TransitionModel& model, int32_t least_loops);

}  // namespace kx
