#include "io/matrix_io.h"

#include "io/compressed.h"
#include "io/range.h"

namespace kx {
namespace {

template <class T, class Stored>
Buffer<T> convert(Buffer<Stored> values) {
  if constexpr (std::is_same_v<T, Stored>) {
    return values;
  } else {
    return Buffer<T>(values.begin(), values.end());
  }
}

template <class T, class Stored>
Matrix<T> convert(Matrix<Stored> stored) {
  Matrix<T> matrix;
  matrix.rows = stored.rows;
  matrix.cols = stored.cols;
  matrix.values = convert<T>(std::move(stored.values));
  return matrix;
}

template <class T, class Stored>
Buffer<T> read_stored(Reader& reader, int64_t count) {
  Buffer<Stored> values;
  reader.append(values, count, "values");
  return convert<T>(std::move(values));
}

// `token` is F or D, then `shape`.
void check_token(const std::string& token, char shape, const char* wanted) {
  if (token.size() != 2 || (token[0] != 'F' && token[0] != 'D') || token[1] != shape) {
    Reader::unexpected(wanted, token);
  }
}

template <class T>
Buffer<T> read_values(Reader& reader, const std::string& token, int64_t count) {
  return token[0] == 'F' ? read_stored<T, float>(reader, count)
                         : read_stored<T, double>(reader, count);
}

// The numbers between brackets, in the rows that lines or semicolons make.
template <class T>
Ragged<T> read_bracketed(Reader& reader, const char* wanted) {
  reader.skip_space();
  if (reader.peek() != '[') Reader::unexpected(wanted, reader.word());
  reader.get();
  Ragged<T> rows;
  for (bool open = true; open;) {
    bool row_ends = reader.end_of_line();
    if (!row_ends || reader.peek() == -1) {
      std::string_view word = reader.word(']');
      require(!word.empty(), "the closing ] is missing (is the data truncated?)");
      open = word != "]";
      row_ends = !open || word.back() == ';';
      if (row_ends) word.remove_suffix(1);
      if (!word.empty()) rows.values.push_back(Reader::parse<T>(word));
      reader.check_count(static_cast<int64_t>(rows.values.size()), "values", 0);
    }
    if (row_ends && length(rows.values) > rows.begin.back()) rows.end_row();
  }
  return rows;
}

}  // namespace

template <class T>
Buffer<T> read_vector(Reader& reader) {
  if (!reader.binary()) {
    Ragged<T> rows = read_bracketed<T>(reader, "a vector");
    require(rows.rows() <= 1, "expected a vector, found a matrix");
    return std::move(rows.values);
  }
  const std::string token = reader.token();
  check_token(token, 'V', "a vector");
  return read_values<T>(reader, token, reader.int32());
}

template <class T>
Matrix<T> read_matrix(Reader& reader, std::string_view range) {
  if (!reader.binary()) {
    Matrix<T> matrix;
    Ragged<T> rows = read_bracketed<T>(reader, "a matrix");
    matrix.rows = rows.rows();
    matrix.cols = matrix.rows > 0 ? rows.begin[1] : 0;
    for (int32_t i = 0; i < matrix.rows; ++i) {
      require(length(rows.row(i)) == matrix.cols, "the matrix is ragged: row ", i + 1, " has ",
              rows.row(i).size(), " numbers, and row 1 has ", matrix.cols);
    }
    matrix.values = std::move(rows.values);
    if (!range.empty()) return Range(range, matrix.rows, matrix.cols).of(matrix);
    return matrix;
  }
  const std::string token = reader.token();
  if (token == "CM" || token == "CM2" || token == "CM3") {
    return convert<T>(read_compressed(reader, token, range));
  }
  check_token(token, 'M', "a matrix");
  const int32_t rows = reader.count("rows", 0), cols = reader.count("columns", 0);
  require(cols > 0 || rows == 0, "the matrix has rows but no columns");
  return token[0] == 'F' ? convert<T>(read_rows<float>(reader, rows, cols, range))
                         : convert<T>(read_rows<double>(reader, rows, cols, range));
}

Matrix<float> read_triangular(Reader& reader) {
  Buffer<float> packed;
  if (reader.binary()) {
    const std::string token = reader.token();
    check_token(token, 'P', "a triangular matrix");
    const int64_t size = reader.count("rows");
    packed = read_values<float>(reader, token, size * (size + 1) / 2);
  } else {
    packed = read_bracketed<float>(reader, "a triangular matrix").values;
  }
  size_t size = 0;
  while (size * (size + 1) / 2 < packed.size()) ++size;
  require(size * (size + 1) / 2 == packed.size(), packed.size(), " numbers make no triangle");
  Matrix<float> matrix(static_cast<int32_t>(size), static_cast<int32_t>(size), 0.0f);
  for (size_t i = 0; i < size; ++i) std::copy_n(&packed[i * (i + 1) / 2], i + 1, matrix.row(i));
  return matrix;
}

template <class T>
void write_vector(Writer& writer, Span<const T> vector) {
  if (writer.binary()) {
    writer.token(sizeof(T) == 4 ? "FV" : "DV");
    writer.number(length(vector));
    return writer.write(vector.data(), vector.size() * sizeof(T));
  }
  writer.text(" [ ");
  for (const T value : vector) writer.number(value);
  writer.text("]\n");
}

template <class T>
void write_matrix(Writer& writer, MatrixView<const T> matrix) {
  if (matrix.size() == 0) matrix = {};  // Kaldi has one empty shape.
  if (writer.binary()) {
    writer.token(sizeof(T) == 4 ? "FM" : "DM");
    writer.number(matrix.rows);
    writer.number(matrix.cols);
    return writer.write(matrix.data, matrix.size() * sizeof(T));
  }
  writer.text(matrix.rows > 0 ? " [" : " [ ");
  for (int32_t i = 0; i < matrix.rows; ++i) {
    writer.text("\n  ");
    for (int32_t j = 0; j < matrix.cols; ++j) writer.number(matrix.row(i)[j]);
  }
  writer.text("]\n");
}

void write_triangular(Writer& writer, MatrixView<const float> matrix) {
  require(matrix.rows == matrix.cols, "a triangular matrix must be square");
  if (writer.binary()) {
    writer.token("FP");
    writer.number(matrix.rows);
    for (int32_t i = 0; i < matrix.rows; ++i) writer.write(matrix.row(i), (i + 1) * sizeof(float));
    return;
  }
  writer.text("[");
  for (int32_t i = 0; i < matrix.rows; ++i) {
    writer.newline();
    for (int32_t j = 0; j <= i; ++j) writer.number(matrix.row(i)[j]);
  }
  writer.text("]\n");
}

template Buffer<float> read_vector(Reader&);
template Buffer<double> read_vector(Reader&);
template Matrix<float> read_matrix(Reader&, std::string_view);
template Matrix<double> read_matrix(Reader&, std::string_view);
template void write_vector(Writer&, Span<const float>);
template void write_vector(Writer&, Span<const double>);
template void write_matrix(Writer&, MatrixView<const float>);
template void write_matrix(Writer&, MatrixView<const double>);

}  // namespace kx
