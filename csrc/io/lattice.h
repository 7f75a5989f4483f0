// A lattice in Kaldi's compact form: each arc has a word, two costs and a string of transition-ids.
#pragma once

#include "runtime/array.h"
#include "runtime/error.h"

namespace kx {

// A final weight is an arc to this state. It has no word, but it may have frames.
constexpr int32_t kFinal = -1;

struct Arc {
  int32_t from, to;
  int32_t word;           // 0 for none.
  float graph, acoustic;  // Costs: negated log-probabilities, unscaled.
  int32_t begin, end;     // Its transition-ids in Lattice::ids, one for each frame.

  int32_t frames() const { return end - begin; }
};

struct Lattice {
  int32_t num_states = 0;
  int32_t start = -1;  // -1 if the lattice is empty.
  Buffer<Arc> arcs;    // Ordered by `from`.
  Buffer<int32_t> ids;

  Span<const int32_t> ids_of(const Arc& arc) const {
    return {ids.data() + arc.begin, static_cast<size_t>(arc.frames())};
  }
  // State s has arcs [result[s], result[s + 1]).
  Buffer<int32_t> arc_offsets() const;
  // Puts the arcs in order. Throws if one names a state or an id that is not there.
  void finish();

  // Calls visit on every member, to store or restore the lattice.
  template <class Self, class Visit>
  static void members(Self& self, Visit visit) {
    visit(self.num_states), visit(self.start), visit(self.arcs), visit(self.ids);
  }
};

// A fault that spoils one utterance and says nothing about the others.
class BadUtterance : public Error {
 public:
  using Error::Error;
};

// Drops every arc that is on no complete path, and renumbers the states so that arcs go forward
// from state 0. Throws BadUtterance if no path is left, or a cycle or a NaN is.
void trim_and_sort(Lattice& lattice);

// The frame at which each state of a sorted lattice stands, and then the number of frames. Throws
// BadUtterance if paths disagree.
Buffer<int32_t> state_times(const Lattice& lattice);

// Every path of either, with its costs. A path that both have is there twice.
Lattice united(const Lattice& first, const Lattice& second);

// Joins chains of arcs, with at most one word each, into single arcs.
Lattice join_chains(const Lattice& lattice);
// The reverse: at most one frame for each arc, and none on final weights.
Lattice split_arcs(const Lattice& lattice);

}  // namespace kx
