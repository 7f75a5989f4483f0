#include "search/hmm_expansion.h"

namespace kx {
namespace {

// The transition state that an arc's id leaves, or -1 for epsilon.
int32_t class_of(const TransitionModel& model, int32_t id) { return model[id].state; }

// Gives a state a copy for each class of the arcs into it, unless they are all alike, and leads the
// arcs there. For each state, old or new, it returns the old state and the class.
std::vector<std::pair<int32_t, int32_t>> separate_arrivals(const Fst& fst,
                                                           const TransitionModel& model,
                                                           Buffer<FstArc>& arcs) {
  constexpr int32_t kUnseen = -2, kMixed = -3;
  std::vector<std::pair<int32_t, int32_t>> states;
  for (int32_t state = 0; state < fst.num_states(); ++state) states.emplace_back(state, kUnseen);
  states[fst.start].second = -1;
  for (const FstArc& arc : arcs) {
    int32_t& known = states[arc.to].second;
    const int32_t own = class_of(model, arc.input);
    known = known == kUnseen || known == own ? own : kMixed;
  }
  PairNumbers<int32_t> copies;
  for (FstArc& arc : arcs) {
    if (states[arc.to].second != kMixed || arc.input == 0) continue;
    const int32_t own = class_of(model, arc.input),
                  copy = fst.num_states() + copies.number(arc.to, own);
    if (copy == length(states)) states.emplace_back(arc.to, own);
    arc.to = copy;
  }
  return states;
}

FstArc loop_arc(const TransitionModel& model, int32_t id, float scale, int32_t state) {
  return {id, 0, -scale * model.log_prob(id), state};
}

Fst add_loops_after(const Fst& fst, const TransitionModel& model, float scale,
                    int32_t most_copied) {
  Buffer<FstArc> arcs = fst.arcs.values;
  Fst result{fst.start, {}, {}};
  for (const auto& [old, arrival] : separate_arrivals(fst, model, arcs)) {
    const float leaving = arrival < 0 ? 0 : -scale * model.log_leaving(arrival);
    const int32_t state = result.num_states(), first = fst.arcs.begin[old],
                  last = fst.arcs.begin[old + 1];
    const bool whole = old == state || last - first <= most_copied;
    result.finals.push_back(whole ? fst.finals[old] + leaving : INFINITY);
    if (!whole) result.arcs.values.push_back({0, 0, leaving, old});
    for (int32_t a = first; whole && a < last; ++a)
      result.arcs.values.emplace_back(arcs[a]).weight += leaving;
    if (const int32_t id = arrival < 0 ? 0 : model.loop_of(arrival)) {
      result.arcs.values.push_back(loop_arc(model, id, scale, state));
    }
    result.arcs.end_row();
  }
  return result;
}

// A state whose arcs all leave one HMM state takes the loop itself. Any other leads, by epsilon
// arcs, to a new state for each class of its arcs.
Fst add_loops_before(const Fst& fst, const TransitionModel& model, float scale) {
  FstBuilder builder(fst.num_states());
  std::vector<std::pair<int32_t, int32_t>>
      sources;  // Classes, and the states that their arcs leave.
  for (int32_t state = 0; state < fst.num_states(); ++state) {
    builder.set_final(state, fst.finals[state]);
    const Span<const FstArc> arcs = fst.arcs.row(state);
    const bool mixed = fst.finals[state] < INFINITY ||
                       std::any_of(
                           arcs.begin(), arcs.end(),
                           [&](const FstArc& arc) {
                             return class_of(model, arc.input) != class_of(model, arcs[0].input);
                           });
    sources.assign(1, {-1, state});
    for (FstArc arc : arcs) {
      const int32_t own = class_of(model, arc.input);
      auto source = std::find_if(sources.begin(), sources.end(),
                                 [&](auto& each) { return each.first == own; });
      if (source == sources.end()) {
        const int32_t from = mixed ? builder.add_state() : state;
        if (mixed) builder.add_arc(state, {0, 0, 0, from});
        if (const int32_t id = model.loop_of(own))
          builder.add_arc(from, loop_arc(model, id, scale, from));
        source = sources.insert(source, {own, from});
      }
      if (own >= 0) arc.weight -= scale * model.log_leaving(own);
      builder.add_arc(source->second, arc);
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

void HmmExpander::expand(const int32_t* window, int32_t from, const FstArc& arc) {
  const Topology::Hmm& hmm = ids_.find(window, first_ids_);
  states_.assign(hmm.size(), -1);
  states_.back() = arc.to;
  const int32_t first_shared = find_states(hmm);
  leave(hmm, 0, from, arc.output, arc.weight);
  for (int32_t i = states_[0] < 0 ? 1 : 0; i < first_shared; ++i) leave(hmm, i, states_[i], 0, 0);
}

// Fills in states_, and returns the first of those at the end that the graph already had.
int32_t HmmExpander::find_states(const Topology::Hmm& hmm) {
  const int32_t last = length(hmm) - 1;
  bool forward = true, returns = false;  // Whether no state leads back, or one to the first.
  for (int32_t i = 1; i < last; ++i) {
    for (const auto& [next, probability] : hmm[i].transitions) {
      forward &= next >= i;
      returns |= next == 0;
    }
  }
  const bool shares = !returns && !std::count(first_ids_.begin(), first_ids_.end(), 0);
  const auto ending = [&](int32_t i) -> int32_t& {
    const int32_t number = endings_.number(states_[i + 1], first_ids_[i]);
    if (number == length(state_of_ending_)) state_of_ending_.push_back(-1);
    return state_of_ending_[number];
  };
  int32_t first = last;
  while (shares && first > 1 && (states_[first - 1] = ending(first - 1)) >= 0) --first;
  if (first > 1 && !forward) first = last;  // States that lead back are shared all or not at all.
  for (int32_t i = first - 1; i >= (returns ? 0 : 1); --i) {
    states_[i] = builder_.add_state();
    if (shares) ending(i) = states_[i];
  }
  return first;
}

void HmmExpander::leave(const Topology::Hmm& hmm, int32_t hmm_state, int32_t from, int32_t output,
                        float weight) {
  const TransitionModel& model = ids_.model();
  const auto& transitions = hmm[hmm_state].transitions;
  for (int32_t i = 0; i < length(transitions); ++i) {
    const auto [next, probability] = transitions[i];
    if (next == hmm_state) continue;
    const int32_t id = first_ids_[hmm_state] == 0 ? 0 : first_ids_[hmm_state] + i;
    const float log_prob =
        id == 0 ? std::log(probability) : model.log_prob(id) - model.log_leaving(model[id].state);
    builder_.add_arc(from,
                     {id, output, weight + (scale_ == 0 ? 0 : -scale_ * log_prob), states_[next]});
  }
}

Fst expand_hmms(const Fst& clg, const std::vector<std::vector<int32_t>>& labels, const Tree& tree,
                const TransitionModel& model, float transition_scale) {
  const ContextIds ids(tree, model);
  FstBuilder builder(clg.num_states());
  HmmExpander expander(ids, transition_scale, builder);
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
        expander.expand(window.data(), state, arc);
      }
    }
  }
  return builder.finish(clg.start);
}

Fst add_self_loops(const Fst& fst, const TransitionModel& model, float scale, bool reorder,
                   int32_t most_copied) {
  if (fst.start < 0) return {};
  check_range(fst, model);
  return reorder ? add_loops_after(fst, model, scale, most_copied)
                 : add_loops_before(fst, model, scale);
}

Buffer<int32_t> loops_last(const TransitionModel& model, Span<const int32_t> ids) {
  model.check_ids(ids);
  Buffer<int32_t> result(ids.begin(), ids.end());
  for (size_t t = 0, first = 0; t < ids.size(); ++t) {
    if (!model[ids[t]].loop) std::swap(result[std::exchange(first, t + 1)], result[t]);
  }
  return result;
}

void add_transition_costs(Fst& fst, const TransitionModel& model, float transition_scale,
                          float self_loop_scale) {
  check_range(fst, model);
  for (FstArc& arc : fst.arcs.values) {
    if (arc.input != 0) arc.weight += model.cost(arc.input, transition_scale, self_loop_scale);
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
