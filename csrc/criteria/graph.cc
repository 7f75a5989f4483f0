#include "criteria/graph.h"

namespace kx {

Graph graph_of(const Lattice& lattice, const Segments& segments) {
  Graph graph{Buffer<Edge>(lattice.arcs.size()), lattice.num_states + 1};
  for (size_t a = 0; a < lattice.arcs.size(); ++a) {
    const Arc& arc = lattice.arcs[a];
    const int32_t to = arc.to == kFinal ? lattice.num_states : arc.to;
    graph.edges[a] = {arc.from, to, segments.of_arc[a], arc.graph, arc.acoustic, -arc.acoustic};
  }
  return graph;
}

}  // namespace kx
