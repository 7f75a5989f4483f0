// Matrices in 16 bits a value, for caches. An error is at most 1/65534 of its row's largest value.
#pragma once

#include "runtime/array.h"

namespace kx {

struct PackedRows {
  Matrix<int16_t> values;
  Buffer<float> units;  // For each row. Not finite if the row is not.
};

PackedRows pack_rows(MatrixView<const float> m);
Matrix<float> unpack_rows(MatrixView<const int16_t> values, Span<const float> units);

}  // namespace kx
