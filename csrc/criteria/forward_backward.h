// Objectives over compiled lattices, and their derivatives.
//
// A path's probability is proportional to exp(acoustic_scale * loglike - graph_scale * graph).
// Weights are derivatives with respect to the *scaled* log-likelihood: they leave out kappa.
#pragma once

#include "criteria/batch.h"

namespace kx {

struct LatticeStats {
  Buffer<double> log_totals;  // For each utterance, the log of the sum over its paths.
  Buffer<double>
      accuracies;  // And its expected accuracy; with none, its own expected log-likelihood.
  // For each slot, the sum over the paths through it of P(path), if the batch has no accuracy, or
  // else of P(path) * (the path's accuracy - the expected accuracy).
  Buffer<double> slot_weights;
};

// With no `pair_loglikes`, the lattices' own acoustic costs are used. With `plain`, the slots get
// posteriors even if the batch has an accuracy.
LatticeStats forward_backward(const LatticeBatch& batch, Span<const float> pair_loglikes,
                              double acoustic_scale, double graph_scale, bool plain = false);

// The same from each segment's log-likelihood, for callers with scores in double precision.
LatticeStats forward_backward_segments(const LatticeBatch& batch, Span<const double> loglikes,
                                       double acoustic_scale, double graph_scale,
                                       bool plain = false);

// For each pair. The derivative of the objective is numerator - denominator; neither is negative.
struct PairWeights {
  Buffer<float> numerator, denominator;
};

struct MmiOptions {
  bool cancel = true;        // Take off what both sides have on one transition-id at one frame.
  bool drop_frames = false;  // Ignore frames where the lattice lacks the reference's transition-id.
};

// Sorts slot weights by sign. For MMI, the reference is the numerator and the weights are the
// denominator. Weights under 1e-7, below the rounding of a float posterior, become zero.
PairWeights pair_weights(const LatticeBatch& batch, Span<const double> slot_weights,
                         MmiOptions options);

// 1 for each pair on the reference alignment, and 0 for the rest.
Buffer<float> reference_weights(const LatticeBatch& batch);

}  // namespace kx
