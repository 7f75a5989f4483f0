// A lattice's arcs as forward-backward takes them.
#pragma once

#include "criteria/frame_index.h"

namespace kx {

struct Edge {
  int32_t from, to, segment;
  float graph, acoustic, accuracy;
};

// The edges are ordered by `from` and go forward. The last state is the only end.
struct Graph {
  Buffer<Edge> edges;
  int32_t num_states = 0;
};

// One edge for each arc of a sorted lattice. Its accuracy is the arc's own log-likelihood.
Graph graph_of(const Lattice& lattice, const Segments& segments);

// Splits each state by a Context that paths carry along, from Context{} at the start.
//
// cross(context, index of the old edge, whether it ends the path) moves the context over an edge
// and returns the new edge's accuracy. It is called once for each new edge, in order.
template <class Context, class Cross>
Graph split_states(const Graph& graph, Cross cross) {
  // Each old state has a linked list of copies. A copy gets its number when its turn comes, which
  // is after all the edges into it have been made.
  struct Copy {
    Context context;
    int32_t next, number;
  };
  const int32_t old_end = graph.num_states - 1;
  Buffer<int32_t> first_copy(graph.num_states, -1);
  std::vector<Copy> copies;
  const auto copy_for = [&](int32_t state, Context context) {
    for (int32_t c = first_copy[state]; c >= 0; c = copies[c].next) {
      if (copies[c].context == context) return c;
    }
    copies.push_back({std::move(context), first_copy[state], -1});
    return first_copy[state] = length(copies) - 1;
  };
  copy_for(0, {});
  const int32_t end_copy = copy_for(old_end, {});

  Graph result;
  result.edges.reserve(2 * graph.edges.size());
  for (int32_t first = 0, last = 0; first < length(graph.edges); first = last) {
    const int32_t state = graph.edges[first].from;
    while (last < length(graph.edges) && graph.edges[last].from == state) ++last;
    for (int32_t c = first_copy[state]; c >= 0; c = copies[c].next) {
      copies[c].number = result.num_states++;
      for (int32_t e = first; e < last; ++e) {
        Edge edge = graph.edges[e];
        Context context = copies[c].context;
        edge.from = copies[c].number;
        edge.accuracy = cross(context, e, edge.to == old_end);
        edge.to = edge.to == old_end ? end_copy : copy_for(edge.to, std::move(context));
        result.edges.push_back(edge);
      }
    }
  }
  copies[end_copy].number = result.num_states++;
  for (Edge& edge : result.edges) edge.to = copies[edge.to].number;
  return result;
}

}  // namespace kx
