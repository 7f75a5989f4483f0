#include "features/packing.h"

#include "runtime/error.h"
#include "runtime/simd/dispatch.h"

namespace kx {

PackedRows pack_rows(MatrixView<const float> m) {
  PackedRows packed{{m.rows, m.cols}, Buffer<float>(m.rows)};
  const FlushDenormals flush;
  kernels().pack_rows(m.data, m.rows, m.cols, packed.values.row(0), packed.units.data());
  return packed;
}

Matrix<float> unpack_rows(MatrixView<const int16_t> values, Span<const float> units) {
  require(length(units) == values.rows, "each row needs one unit");
  Matrix<float> m(values.rows, values.cols);
  kernels().unpack_rows(values.data, units.data(), m.rows, m.cols, m.row(0));
  return m;
}

}  // namespace kx
