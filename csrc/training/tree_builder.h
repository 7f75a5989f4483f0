// Growing a decision tree by likelihood, with one diagonal Gaussian for each leaf.
#pragma once

#include "hmm/tree.h"

namespace kx {

// Phones whose states may share pdfs. No pdf belongs to two roots.
struct Root {
  std::vector<int32_t> phones;
  int32_t classes;  // With more than 0, so many pdf classes each start a leaf of their own.
  bool split;       // Whether its leaves may be split.
};

struct TreeSettings {
  int32_t centre;
  int32_t most_leaves;
  double least_gain;  // Of a split, in total log-likelihood.
  // Leaves of one root then merge while that loses less than this. If it is negative, it is the
  // smallest gain among the splits.
  double most_loss;
  int32_t multiple;  // More of them merge, to leave a multiple of this.
  double variance_floor;
};

// `events` and `sums` are as in TreeStats. A question is a set of phones, and may be asked of any
// place in the window. The tree also asks whether the pdf class is at most some number.
Tree build_tree(MatrixView<const int32_t> events, MatrixView<const double> sums,
                const std::vector<Root>& roots, const std::vector<std::vector<int32_t>>& questions,
                const TreeSettings& settings);

// For each row of `sums`, the log-likelihood of its data under its own Gaussian, up to a constant
// for each frame.
Buffer<double> own_loglikes(MatrixView<const double> sums, double variance_floor);

}  // namespace kx
