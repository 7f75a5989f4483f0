// The trained context expansion of the fMPE paper's section 8.
//
// z has a block of dim columns for each context. `weights` has such a row for each frame offset
// from -reach to reach, and each output dimension takes only its own dimension of z:
//
//   offset(t, i) = sum over k and contexts c of weights(k, c, i) * z(t + k, c, i).
#pragma once

#include "runtime/array.h"

namespace kx {

Matrix<float> collapse_contexts(MatrixView<const float> z, MatrixView<const float> weights,
                                Span<const int32_t> utterance_begin, int32_t dim);

// dF/dz, from d = dF/doffset.
Matrix<float> collapse_contexts_back(MatrixView<const float> d, MatrixView<const float> weights,
                                     Span<const int32_t> utterance_begin);

// Adds dF/dweights to `total`. Given |z| and |d|, that is the gradient's magnitude p + n.
void accumulate_context_gradient(MatrixView<const float> z, MatrixView<const float> d,
                                 Span<const int32_t> utterance_begin, MatrixView<float> total);

}  // namespace kx
