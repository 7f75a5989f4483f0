// The part of a matrix that a name such as "feats.ark:10[0:9]" selects.
#pragma once

#include "io/streams/reader.h"

namespace kx {

struct Range {
  int32_t row, rows, col, cols;

  // From "rows" or "rows,columns", each being "first:last" or ":". Empty text selects everything.
  // As in Kaldi, the last row may be up to three past the end, because segment times are rounded.
  Range(std::string_view text, int32_t all_rows, int32_t all_cols);

  template <class T>
  Matrix<T> of(const Matrix<T>& matrix) const {
    Matrix<T> part(rows, cols);
    for (int32_t i = 0; i < rows; ++i) std::copy_n(matrix.row(row + i) + col, cols, part.row(i));
    return part;
  }
};

// Reads the range of a matrix that is stored row after row, and skips the other rows.
template <class T>
Matrix<T> read_rows(Reader& reader, int32_t rows, int32_t cols, std::string_view text) {
  Range range(text, rows, cols);
  reader.check_count(int64_t{rows} * cols, "values", sizeof(T));
  reader.skip(int64_t{range.row} * cols * sizeof(T));
  Matrix<T> matrix;
  reader.append(matrix.values, int64_t{range.rows} * cols, "values");
  matrix.rows = range.rows;
  matrix.cols = cols;
  range.row = 0;
  if (range.cols != cols) return range.of(matrix);
  return matrix;
}

}  // namespace kx
