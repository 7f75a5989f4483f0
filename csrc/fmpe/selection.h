// Gaussian selection: the few Gaussians of a UBM that best explain each frame.
#pragma once

#include "models/loglikes.h"
#include "models/rounded_scorer.h"

namespace kx {

struct Selection {
  Matrix<int32_t> gaussians;  // One row for each frame, best first.
  Matrix<float> posteriors;   // Over those alone, so each row sums to one.
  double total_loglike = 0;   // Likewise over those alone.
};

// `ubm` is one mixture. Keeps n Gaussians a frame, or all if it has fewer.
Selection select_gaussians(const Scorer& ubm, const Expanded& features, int32_t n);
// The same, with the UBM's rounded copy. A frame whose last place is close is scored again in
// floats.
Selection select_rounded(const Scorer& ubm, const RoundedScorer& rounded, MatrixView<const float> x,
                         int32_t n);

// The same in two levels (the fMPE paper's section 3.2). Only the `searched` clusters with the
// likeliest centres are scored. `clusters` has each one's Gaussians as a mixture.
Selection select_in_clusters(const Scorer& centres, const Scorer& clusters,
                             const Expanded& features, int32_t searched, int32_t n);

// The log-likelihoods of Gaussians that were selected elsewhere. Where -1 fills a short row, the
// result is minus infinity. `w` and `gconsts` are as for Scorer.
Matrix<float> selected_loglikes(Span<const float> gconsts, MatrixView<const float> w,
                                MatrixView<const float> x, MatrixView<const int32_t> gaussians);

}  // namespace kx
