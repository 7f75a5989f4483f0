#include "search/search_graph.h"

#include <numeric>

namespace kx {
namespace {

// The states that the start reaches, breadth first, but with each unbranched chain kept whole.
Buffer<int32_t> search_order(const Fst& fst, Buffer<int32_t>& numbers) {
  Buffer<int32_t> order;
  const auto add_chain = [&](int32_t state) {
    while (state >= 0 && numbers[state] < 0) {
      numbers[state] = length(order);
      order.push_back(state);
      int32_t ways = 0, next = -1;
      for (const FstArc& arc : fst.arcs.row(state)) {
        if (arc.to != state) ++ways, next = arc.to;
      }
      state = ways == 1 ? next : -1;
    }
  };
  add_chain(fst.start);
  for (size_t i = 0; i < order.size(); ++i) {
    for (const FstArc& arc : fst.arcs.row(order[i])) add_chain(arc.to);
  }
  return order;
}

Ragged<SearchGraph::Incoming> incoming(const Fst& fst, const TransitionModel& model,
                                       const Buffer<int32_t>& order, const Buffer<int32_t>& numbers,
                                       bool emitting) {
  Ragged<SearchGraph::Incoming> result;
  result.begin.assign(order.size() + 1, 0);
  for (const int32_t state : order) {
    for (const FstArc& arc : fst.arcs.row(state)) {
      result.begin[numbers[arc.to] + 1] += (arc.input != 0) == emitting;
    }
  }
  std::partial_sum(result.begin.begin(), result.begin.end(), result.begin.begin());
  result.values.resize(result.begin.back());
  Buffer<int32_t> next = result.begin;
  for (int32_t from = 0; from < length(order); ++from) {
    for (const FstArc& arc : fst.arcs.row(order[from])) {
      if ((arc.input != 0) != emitting) continue;
      result.values[next[numbers[arc.to]]++] = {from, model[arc.input].pdf, arc.weight, arc.input,
                                                arc.output};
    }
  }
  return result;
}

}  // namespace

Buffer<int32_t> epsilon_ranks(const Fst& fst) {
  Buffer<int32_t> waiting(fst.num_states(), 0), ranks = waiting, ready;
  for (const FstArc& arc : fst.arcs.values) waiting[arc.to] += arc.input == 0;
  for (int32_t state = 0; state < fst.num_states(); ++state) {
    if (waiting[state] == 0) ready.push_back(state);
  }
  for (size_t i = 0; i < ready.size(); ++i) {
    for (const FstArc& arc : fst.arcs.row(ready[i])) {
      if (arc.input != 0) continue;
      ranks[arc.to] = std::max(ranks[arc.to], ranks[ready[i]] + 1);
      if (--waiting[arc.to] == 0) ready.push_back(arc.to);
    }
  }
  require(length(ready) == fst.num_states(),
          "the graph has a cycle that takes no frames (has a word no phones?)");
  return ranks;
}

SearchGraph::SearchGraph(const Fst& fst, const TransitionModel& model, int32_t least_loops)
    : num_pdfs(model.num_pdfs()) {
  require(fst.start >= 0, "the graph is empty");
  require(fst.num_states() < 1 << 30, "the graph has over 2^30 states");
  check_graph(fst, model, least_loops);
  const Buffer<int32_t> old_ranks = epsilon_ranks(fst);
  Buffer<int32_t> numbers(fst.num_states(), -1);
  const Buffer<int32_t> order = search_order(fst, numbers);
  Buffer<int32_t> handles = numbers;
  for (const int32_t state : order) {
    const Span<const FstArc> own = fst.arcs.row(state);
    handles[state] = 2 * numbers[state] +
                     std::any_of(own.begin(), own.end(), [](auto& arc) { return arc.input == 0; });
  }
  start = handles[fst.start];
  states.reserve(order.size());
  for (const int32_t old : order) {
    State state{INFINITY, INFINITY, 0, 0, handles[old], length(arcs), 0, 0};
    for (const FstArc& arc : fst.arcs.row(old)) {
      require(arc.weight > -1e9f, "the graph has a weight of ",
              arc.weight);  // Sums must not overflow.
      last_word = std::max(last_word, arc.output);
      if (arc.input == 0) continue;
      const int32_t pdf = model[arc.input].pdf;
      if (arc.to == old && state.loop_weight == INFINITY) {
        state.loop_weight = arc.weight, state.loop_pdf = pdf;
      } else if (state.first_weight == INFINITY) {
        state.first_weight = arc.weight, state.first_pdf = pdf, state.first_to = handles[arc.to];
      } else {
        arcs.push_back({arc.weight, pdf, handles[arc.to]});
      }
    }
    state.epsilons = length(arcs);
    std::stable_sort(arcs.begin() + state.more, arcs.end(),
                     [](const Outgoing& a, const Outgoing& b) { return a.weight < b.weight; });
    for (const FstArc& arc : fst.arcs.row(old)) {
      if (arc.input == 0) arcs.push_back({arc.weight, 0, handles[arc.to]});
    }
    state.end = length(arcs);
    states.push_back(state);
    finals.push_back(fst.finals[old]);
    ranks.push_back(old_ranks[old]);
  }
  emitting_in = incoming(fst, model, order, numbers, true);
  epsilon_in = incoming(fst, model, order, numbers, false);
}

}  // namespace kx
