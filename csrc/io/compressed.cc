#include "io/compressed.h"

#include <array>
#include <cmath>

#include "io/matrix_io.h"
#include "io/range.h"

namespace kx {
namespace {

struct Header {
  float minimum, range;
  int32_t rows, cols;

  float value(int code, int top) const { return minimum + range * (1.0f / top) * code; }
  int code(float x, int top) const {
    return static_cast<int>(std::clamp((x - minimum) / range, 0.0f, 1.0f) * top + 0.499);
  }
};

using Knots = std::array<uint16_t, 4>;
constexpr int kKnotBytes[] = {0, 64, 192, 255};  // The byte that stands for each knot.

template <class Code>
Matrix<float> read_uniform(Reader& reader, const Header& header, int top, std::string_view range) {
  const Matrix<Code> codes = read_rows<Code>(reader, header.rows, header.cols, range);
  Matrix<float> matrix(codes.rows, codes.cols);
  for (size_t i = 0; i < codes.values.size(); ++i) {
    matrix.values[i] = header.value(codes.values[i], top);
  }
  return matrix;
}

Matrix<float> read_columns(Reader& reader, const Header& header, const Range& range) {
  Buffer<Knots> all_knots;
  Buffer<uint8_t> bytes;
  reader.append(all_knots, header.cols, "columns");
  reader.check_count(int64_t{header.rows} * header.cols, "values", 1);
  reader.skip(int64_t{range.col} * header.rows + range.row);
  if (range.rows == header.rows) {
    reader.append(bytes, int64_t{range.rows} * range.cols, "values");
  } else {
    for (int32_t j = 0; j < range.cols; ++j) {
      reader.skip(j > 0 ? header.rows - range.rows : 0);
      reader.append(bytes, range.rows, "values");
    }
  }
  Matrix<float> matrix(range.rows, range.cols);
  const Knots* knots = all_knots.data() + range.col;
  float values[256];
  for (int32_t j = 0; j < range.cols; ++j) {
    for (int piece = 0; piece < 3; ++piece) {
      const float low = header.value(knots[j][piece], 65535);
      const int first = kKnotBytes[piece], steps = kKnotBytes[piece + 1] - first;
      const float slope = (header.value(knots[j][piece + 1], 65535) - low) / steps;
      for (int k = 0; k <= steps; ++k) values[first + k] = low + slope * k;
    }
    const uint8_t* column = bytes.data() + static_cast<size_t>(j) * range.rows;
    for (int32_t i = 0; i < range.rows; ++i) matrix.row(i)[j] = values[column[i]];
  }
  return matrix;
}

Knots choose_knots(const Header& header, std::vector<float> column) {
  const size_t size = column.size(), quarter = std::max<size_t>(size / 4, 1);
  const size_t ranks[] = {0, quarter, size > 4 ? 3 * quarter : 2, size - 1};
  const auto [least, most] = std::minmax_element(column.begin(), column.end());
  float values[] = {*least, 0, 0, *most};
  for (size_t k = 1, done = 0; k < 3; ++k) {
    const size_t rank = std::min(ranks[k], size - 1);
    std::nth_element(column.begin() + std::exchange(done, rank), column.begin() + rank,
                     column.end());
    values[k] = column[rank];
  }
  Knots knots;
  for (int k = 0, previous = -1; k < 4; ++k) {  // Strictly rising, so that no piece is flat.
    const int wanted = header.code(values[k], 65535);
    previous = std::clamp(wanted, previous + 1, 65532 + k);
    knots[k] = static_cast<uint16_t>(previous);
  }
  return knots;
}

void write_columns(Writer& writer, const Header& header, MatrixView<const float> matrix) {
  std::vector<float> column(matrix.rows);
  std::string bytes;
  for (int32_t j = 0; j < matrix.cols; ++j) {
    for (int32_t i = 0; i < matrix.rows; ++i) column[i] = matrix.row(i)[j];
    const Knots knots = choose_knots(header, column);
    writer.raw(knots);
    float at[4];
    for (int k = 0; k < 4; ++k) at[k] = header.value(knots[k], 65535);
    for (const float x : column) {
      const int piece = (x >= at[1]) + (x >= at[2]);
      const float width = at[piece + 1] - at[piece];
      const float share = width > 0 ? std::clamp((x - at[piece]) / width, 0.0f, 1.0f) : 0.0f;
      const int steps = kKnotBytes[piece + 1] - kKnotBytes[piece];
      bytes += static_cast<char>(kKnotBytes[piece] + static_cast<int>(share * steps + 0.5));
    }
  }
  writer.text(bytes);
}

Header choose_header(MatrixView<const float> matrix, Compression method) {
  const float *begin = matrix.data, *end = begin + matrix.size();
  require(std::all_of(begin, end, [](float x) { return std::isfinite(x); }),
          "a matrix with NaN or infinite values cannot be compressed");
  if (method == Compression::kTwoByteInteger) return {-32768, 65535, matrix.rows, matrix.cols};
  if (method == Compression::kOneByteInteger) return {0, 255, matrix.rows, matrix.cols};
  if (method == Compression::kOneByteZeroOne) return {0, 1, matrix.rows, matrix.cols};
  const auto [low, high] = std::minmax_element(begin, end);
  const float range = *high > *low ? *high - *low : 1 + std::abs(*low);
  require(std::isfinite(range), "the matrix's values are too far apart to be compressed");
  return {*low, range, matrix.rows, matrix.cols};
}

}  // namespace

Matrix<float> read_compressed(Reader& reader, std::string_view token, std::string_view range) {
  const auto header = reader.raw<Header>();
  reader.check_count(header.rows, "rows", 0);
  reader.check_count(header.cols, "columns", 0);
  if (header.cols == 0) return Range(range, 0, 0).of(Matrix<float>());
  if (token == "CM2") return read_uniform<uint16_t>(reader, header, 65535, range);
  if (token == "CM3") return read_uniform<uint8_t>(reader, header, 255, range);
  return read_columns(reader, header, Range(range, header.rows, header.cols));
}

void write_compressed(Writer& writer, MatrixView<const float> matrix, Compression method) {
  if (method == Compression::kNone || !writer.binary() || matrix.size() == 0) {
    return write_matrix(writer, matrix);
  }
  if (method == Compression::kAutomatic) {
    method = matrix.rows > 8 ? Compression::kSpeechFeature : Compression::kTwoByte;
  }
  const Header header = choose_header(matrix, method);
  const bool by_column = method == Compression::kSpeechFeature;
  const bool wide = method == Compression::kTwoByte || method == Compression::kTwoByteInteger;
  writer.token(by_column ? "CM" : wide ? "CM2" : "CM3");
  writer.raw(header);
  if (by_column) return write_columns(writer, header, matrix);
  for (const float x : Span<const float>(matrix.data, matrix.size())) {
    if (wide) {
      writer.raw(static_cast<uint16_t>(header.code(x, 65535)));
    } else {
      writer.raw(static_cast<uint8_t>(header.code(x, 255)));
    }
  }
}

}  // namespace kx
