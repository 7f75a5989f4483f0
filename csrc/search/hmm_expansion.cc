#include "search/hmm_expansion.h"

#include <unordered_map>

namespace kx {
namespace {

constexpr const char* kAnotherSystem = ": they come from different systems";

// The transition state that an arc's id leaves, or -1 for epsilon.
int32_t class_of(const TransitionModel& model, int32_t id) { return model[id].state; }

// Splits states until all the arcs into one have the same class, and returns each state's class.
// An arc is led to a new state, from which an epsilon arc goes on to the old one.
Buffer<int32_t> separate_arrivals(const Fst& fst, const TransitionModel& model,
                                  Buffer<FstArc>& arcs, FstBuilder& builder) {
  constexpr int32_t kUnseen = -2, kMixed = -3;
  Buffer<int32_t> classes(fst.num_states(), kUnseen);
  classes[fst.start] = -1;
  for (const FstArc& arc : arcs) {
    int32_t& known = classes[arc.to];
    const int32_t own = class_of(model, arc.input);
    known = known == kUnseen || known == own ? own : kMixed;
  }
  std::unordered_map<int64_t, int32_t> copies;
  for (FstArc& arc : arcs) {
    if (classes[arc.to] != kMixed || arc.input == 0) continue;
    const int32_t own = class_of(model, arc.input);
    const auto [place, is_new] = copies.emplace(int64_t{arc.to} << 32 | own, length(classes));
    if (is_new) {
      classes.push_back(own);
      builder.add_arc(builder.add_state(), {0, 0, 0, arc.to});
    }
    arc.to = place->second;
  }
  return classes;
}

void add_loop(FstBuilder& builder, int32_t state, const TransitionModel& model,
              int32_t transition_state, float scale) {
  if (const int32_t id = transition_state < 0 ? 0 : model.loop_of(transition_state)) {
    builder.add_arc(state, {id, 0, -scale * model.log_prob(id), state});
  }
}

Fst add_loops_after(const Fst& fst, const TransitionModel& model, float scale) {
  FstBuilder builder(fst.num_states());
  Buffer<FstArc> arcs = fst.arcs.values;
  const Buffer<int32_t> classes = separate_arrivals(fst, model, arcs, builder);
  for (int32_t state = 0; state < fst.num_states(); ++state) {
    builder.set_final(state, fst.finals[state]);
    for (int32_t a = fst.arcs.begin[state]; a < fst.arcs.begin[state + 1]; ++a) {
      builder.add_arc(state, arcs[a]);
    }
  }
  for (int32_t state = 0; state < length(classes); ++state) {
    add_loop(builder, state, model, classes[state], scale);
  }
  Fst result = builder.finish(fst.start);
  for (int32_t state = 0; state < length(classes); ++state) {
    const float leaving = classes[state] < 0 ? 0 : -scale * model.log_leaving(classes[state]);
    result.finals[state] += leaving;
    for (int32_t a = result.arcs.begin[state]; a < result.arcs.begin[state + 1]; ++a) {
      FstArc& arc = result.arcs.values[a];
      if (!model[arc.input].loop) arc.weight += leaving;
    }
  }
  return result;
}

// Each emitting arc gets a state of its own to start from, which holds the loop.
Fst add_loops_before(const Fst& fst, const TransitionModel& model, float scale) {
  FstBuilder builder(fst.num_states());
  for (int32_t state = 0; state < fst.num_states(); ++state) {
    builder.set_final(state, fst.finals[state]);
    for (const FstArc& arc : fst.arcs.row(state)) {
      if (arc.input == 0) {
        builder.add_arc(state, arc);
        continue;
      }
      const int32_t waiting = builder.add_state(), own = class_of(model, arc.input);
      builder.add_arc(state, {0, arc.output, arc.weight, waiting});
      builder.add_arc(waiting, {arc.input, 0, -scale * model.log_leaving(own), arc.to});
      add_loop(builder, waiting, model, own, scale);
    }
  }
  return builder.finish(fst.start);
}

void check_range(const Fst& fst, const TransitionModel& model) {
  for (const FstArc& arc : fst.arcs.values) {
    require(arc.input <= model.num_ids(), "the graph has transition-id ", arc.input,
            ", but the model has only ", model.num_ids(), kAnotherSystem);
  }
}

}  // namespace

void check_tree(const Tree& tree, const TransitionModel& model) {
  require(tree.num_pdfs() == model.num_pdfs(), "the tree has ", tree.num_pdfs(),
          " pdfs, but the model has ", model.num_pdfs(), kAnotherSystem);
}

int32_t HmmExpander::first_id(const int32_t* window, int32_t hmm_state,
                              const Topology::State& state) const {
  const int32_t phone = window[tree_.central_position()];
  const int32_t forward = tree_.pdf(window, state.forward_class);
  const int32_t loop =
      state.loop_class == state.forward_class ? forward : tree_.pdf(window, state.loop_class);
  require(forward >= 0 && loop >= 0, "the tree has no pdf for phone ", phone, " in its context");
  const int32_t id = model_.first_id(phone, hmm_state, forward, loop);
  require(id > 0, "the tree gives pdf ", forward, " to state ", hmm_state, " of phone ", phone,
          ", but the model does not", kAnotherSystem);
  return id;
}

void HmmExpander::expand(const int32_t* window, int32_t from, const FstArc& arc,
                         FstBuilder& builder) {
  const Topology::Hmm& hmm = model_.hmm(window[tree_.central_position()]);
  states_.assign(hmm.size(), -1);
  states_.back() = arc.to;
  const auto state_for = [&](int32_t hmm_state) {
    int32_t& state = states_[hmm_state];
    return state < 0 ? state = builder.add_state() : state;
  };
  const auto leave = [&](int32_t hmm_state, int32_t source, int32_t output, float weight) {
    const Topology::State& state = hmm[hmm_state];
    const int32_t first = state.forward_class < 0 ? 0 : first_id(window, hmm_state, state);
    for (int32_t i = 0; i < length(state.transitions); ++i) {
      const auto [next, probability] = state.transitions[i];
      if (next == hmm_state) continue;
      const int32_t id = first == 0 ? 0 : first + i;
      const float log_prob = id == 0 ? std::log(probability)
                                     : model_.log_prob(id) - model_.log_leaving(model_[id].state);
      const float cost = scale_ == 0 ? 0 : -scale_ * log_prob;
      builder.add_arc(source, {id, output, weight + cost, state_for(next)});
    }
  };
  leave(0, from, arc.output, arc.weight);
  for (int32_t i = 1; i + 1 < length(hmm); ++i) leave(i, state_for(i), 0, 0);
  if (states_[0] >= 0) leave(0, states_[0], 0, 0);  // A later state leads back to the first.
}

Fst expand_hmms(const Fst& clg, const std::vector<std::vector<int32_t>>& labels, const Tree& tree,
                const TransitionModel& model, float transition_scale) {
  check_tree(tree, model);
  HmmExpander expander(tree, model, transition_scale);
  FstBuilder builder(clg.num_states());
  for (int32_t state = 0; state < clg.num_states(); ++state) {
    builder.set_final(state, clg.finals[state]);
    for (FstArc arc : clg.arcs.row(state)) {
      require(arc.input < length(labels), "label ", arc.input, " stands for no phone");
      const std::vector<int32_t>& window = labels[arc.input];
      if (window.empty() || (window.size() == 1 && window[0] <= 0)) {
        arc.input = window.empty() ? 0 : model.num_ids() + 1 - window[0];
        builder.add_arc(state, arc);
      } else {
        require(length(window) == tree.context_width(), "the contexts do not fit the tree");
        expander.expand(window.data(), state, arc, builder);
      }
    }
  }
  return builder.finish(clg.start);
}

Fst add_self_loops(const Fst& fst, const TransitionModel& model, float scale, bool reorder) {
  if (fst.start < 0) return {};
  check_range(fst, model);
  return (reorder ? add_loops_after : add_loops_before)(fst, model, scale);
}

void add_transition_costs(Fst& fst, const TransitionModel& model, float transition_scale,
                          float self_loop_scale) {
  check_range(fst, model);
  for (FstArc& arc : fst.arcs.values) {
    if (arc.input == 0) continue;
    const Transition& transition = model[arc.input];
    const float whole = model.log_prob(arc.input);
    const float choice = transition.loop ? whole : model.log_leaving(transition.state);
    arc.weight -= self_loop_scale * choice + transition_scale * (whole - choice);
  }
}

void check_graph(const Fst& fst, const TransitionModel& model, int32_t least_loops) {
  check_range(fst, model);
  // For each state, a transition into it that leaves its phone unfinished.
  Buffer<int32_t> entered_by(fst.num_states(), 0);
  int32_t loops = 0;
  for (int32_t state = 0; state < fst.num_states(); ++state) {
    for (const FstArc& arc : fst.arcs.row(state)) {
      loops += arc.to == state;
      const Transition& transition = model[arc.input];
      if (!transition.loop && !transition.final && arc.input != 0) entered_by[arc.to] = arc.input;
    }
  }
  for (int32_t state = 0; loops >= least_loops && state < fst.num_states(); ++state) {
    const Transition& before = model[entered_by[state]];
    if (entered_by[state] == 0 || model.hmm(before.phone)[before.next].forward_class < 0) continue;
    for (const FstArc& arc : fst.arcs.row(state)) {
      const Transition& now = model[arc.input];
      require(arc.input == 0 ||
                  (now.phone == before.phone && (now.loop || now.hmm_state == before.next)),
              "the graph has transition-id ", arc.input, " after ", entered_by[state],
              ", which the model's HMMs do not allow", kAnotherSystem);
    }
  }
}

}  // namespace kx
