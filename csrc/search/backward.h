// The backward pass of the search: from the trellis to the state-level arcs within a lattice beam.
#pragma once

#include <unordered_map>

#include "io/lattice.h"
#include "search/trellis.h"

namespace kx {

// The lattice of some of an utterance's frames, which is sorted. Where it joins another piece, each
// state of the graph has a negative label of its own, and a weight that stands for the paths
// beyond.
struct Piece {
  static int32_t entry_label(int32_t state) { return -1 - 2 * state; }
  static int32_t exit_label(int32_t state) { return -2 - 2 * state; }
  static int32_t state_of(int32_t label) { return (-1 - label) / 2; }

  Lattice lattice;
  std::unordered_map<int32_t, float> weights;  // By label.
};

class BackwardPass {
 public:
  BackwardPass(const SearchGraph& graph, const Trellis& trellis);

  bool reached_final() const;
  // The piece from column 0 to column `cut`, which has entries unless it is the `first`.
  //
  // If `cut` is the last column, the utterance ends there: in a final state if any was reached, and
  // else in any state. Otherwise any token of the last column may yet prove the best. Throws
  // BadUtterance if the costs are too large for single precision.
  Piece trace(int32_t cut, bool first, float acoustic_scale, float lattice_beam);

 private:
  struct Live {
    int32_t state, token, node;
    float ahead;  // Added to the token's cost, it gives how far its best path is behind the best.
  };
  struct Link {
    int32_t from, to, id, word;
    float graph, acoustic;
  };

  void open(int32_t t);
  int32_t keep(int32_t token, float ahead);
  void seed(bool ends);
  void follow_epsilons();
  void follow_frame(int32_t t, float acoustic_scale);
  void add_joint(Piece& piece, bool entry);
  void close();
  Lattice assemble();
  template <class Visit>
  void for_active_sources(Span<const SearchGraph::Incoming> arcs, int32_t tokens, Visit visit);

  const SearchGraph& graph_;
  const Trellis& trellis_;
  float beam_ = 0;
  Trellis::Column column_{};
  Buffer<uint32_t> token_of_state_;  // Stale unless that token has the state.
  Buffer<int32_t> live_of_token_;    // -1 for none.
  std::vector<Live> live_, later_;
  std::vector<std::pair<int32_t, int32_t>> heap_;  // Ranks, and places in live_.
  int32_t num_nodes_ = 0;
  Buffer<int32_t> order_;  // Nodes, each after all that it leads to.
  Buffer<Link> links_;
};

}  // namespace kx
