// Lattices compiled once, for the many passes of training.
#pragma once

#include "criteria/accuracy.h"

namespace kx {

struct LatticeBatch {
  FrameIndex index;
  Buffer<Edge> edges;  // States count from 0 in each utterance; segments are the index's.
  Buffer<int32_t> edge_begin{0}, frame_begin{0};  // For each utterance.
  Buffer<int32_t> units;  // What each one's objective is measured against: phones or frames.
  Accuracy accuracy = Accuracy::kNone;
  bool has_reference = false;

  int32_t size() const { return length(units); }

  // Calls visit on every member, to store or restore the batch.
  template <class Batch, class Visit>
  static void members(Batch& b, Visit visit) {
    FrameIndex::members(b.index, visit);
    visit(b.edges), visit(b.edge_begin), visit(b.frame_begin), visit(b.units);
    visit(b.accuracy), visit(b.has_reference);
  }
};

class BatchCompiler {
 public:
  // Borrows both. With no metric there is no reference. With no model there are no pairs, so the
  // lattices can only keep their own costs.
  BatchCompiler(const TransitionModel* model, const AccuracyMeasure* metric);

  // Trims and sorts the lattice, and adds it. If it throws BadUtterance, nothing was added.
  // `num_frames` is the length of the features, or -1 if there are none. Only the word accuracy
  // needs the transcript.
  void add(Lattice& lattice, Span<const int32_t> reference, Span<const int32_t> transcript,
           int32_t num_frames);
  LatticeBatch finish();

 private:
  const TransitionModel* model_;
  const AccuracyMeasure* metric_;
  LatticeBatch batch_;
};

// Replaces each arc's acoustic cost by old_scale times it, less the arc's log-likelihood. The
// lattice is the one that was added to the batch as `utterance`, with no reference.
void set_acoustic_costs(const LatticeBatch& batch, int32_t utterance,
                        Span<const double> segment_loglikes, double old_scale, Lattice& lattice);

// Trims and sorts the lattice, and adds the boost to its graph costs.
void boost_lattice(const TransitionModel& model, const AccuracyMeasure& metric,
                   Span<const int32_t> reference, Lattice& lattice);

}  // namespace kx
