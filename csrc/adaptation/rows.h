// The inner loop of fMLLR. adaptation/fmllr.py states the problem.
#pragma once

#include "runtime/array.h"

namespace kx {

// Sets each row of W, (dim, width), to its best given the others, in turn.
//
// `inverse` is that of W's square part, and follows it. For row i, `resting` has the best row but
// for the determinant, and rows i * width on of `inverses` are its quadratic term's inverse.
void update_rows(double count, MatrixView<const double> resting, MatrixView<const double> inverses,
                 MatrixView<double> w, MatrixView<double> inverse);

}  // namespace kx
