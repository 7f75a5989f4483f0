// Kaldi's vectors and matrices: float, double, compressed and text.
#pragma once

#include "io/streams/writer.h"

namespace kx {

// Each reads any stored form and converts it to T, which is float or double.
template <class T>
Buffer<T> read_vector(Reader& reader);
// With a `range` (see range.h) it decodes only that part, and may stop inside the matrix.
template <class T>
Matrix<T> read_matrix(Reader& reader, std::string_view range = "");
// A packed lower triangle, as a square matrix with zeros above the diagonal.
Matrix<float> read_triangular(Reader& reader);

template <class T>
void write_vector(Writer& writer, Span<const T> vector);
template <class T>
void write_matrix(Writer& writer, MatrixView<const T> matrix);
void write_triangular(Writer& writer, MatrixView<const float> matrix);

}  // namespace kx
