// Which frames of which arcs share a score.
//
// A *slot* is a distinct (frame, transition-id). A *segment* is a distinct string of
// transition-ids at a distinct time: many arcs differ only in their language-model history, and
// share one. An arc's score is the sum over its segment's slots, and its weight spreads back over
// them. Slots, and not pdfs, are the unit because Kaldi cancels numerator against denominator for
// each transition-id.
#pragma once

#include "io/lattice.h"
#include "models/pairs.h"

namespace kx {

// A lattice's segments, in order of first use.
struct Segments {
  struct Segment {
    int32_t time;
    Span<const int32_t> ids;  // Borrowed from the lattice.
  };
  std::vector<Segment> list;
  Buffer<int32_t> of_arc;
  int32_t num_frames;

  // The lattice is sorted.
  explicit Segments(const Lattice& lattice);
};

// Utterances laid end to end.
struct FrameIndex {
  Ragged<int32_t> slots;     // Each frame's transition-ids. The reference's comes first.
  Ragged<int32_t> segments;  // Each segment's slots.
  Pairs pairs;
  Buffer<int32_t> pair_of_slot;
  Buffer<int32_t> twins;  // The slots whose pair a later slot has too. They are about a tenth.

  // Adds an utterance, whose ids have been checked. `reference` may be empty.
  void add(const Segments& utterance, Span<const int32_t> reference, int32_t num_ids);
  // Fills `pairs`, after the last utterance.
  void finish(const TransitionModel& model);

  // Each segment's log-likelihood, from each pair's.
  template <class Real>
  Buffer<double> segment_loglikes(Span<const Real> pair_loglikes) const;
  // Each slot's weight, from each segment's.
  Buffer<double> spread(Span<const double> segment_weights) const;

  // Calls visit on every member, to store or restore the index.
  template <class Index, class Visit>
  static void members(Index& x, Visit visit) {
    for (auto* rows : {&x.slots, &x.segments, &x.pairs.frames})
      visit(rows->begin), visit(rows->values);
    visit(x.pairs.num_frames), visit(x.pair_of_slot), visit(x.twins);
  }
};

}  // namespace kx
