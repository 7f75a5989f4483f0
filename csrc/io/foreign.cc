#include "io/foreign.h"

namespace kx {
namespace {

int32_t big_int32(Reader& reader) {
  return static_cast<int32_t>(__builtin_bswap32(reader.raw<uint32_t>()));
}

Matrix<float> big_floats(Reader& reader, int32_t rows, int32_t cols) {
  reader.check_count(rows, "frames", 0);
  Buffer<uint32_t> words;
  reader.append(words, int64_t{rows} * cols, "values");
  Matrix<float> matrix(rows, cols);
  for (size_t i = 0; i < words.size(); ++i) {
    const uint32_t word = __builtin_bswap32(words[i]);
    std::memcpy(&matrix.values[i], &word, sizeof word);
  }
  return matrix;
}

}  // namespace

Matrix<float> read_htk_matrix(Reader& reader) {
  constexpr int kWaveform = 0, kIntegerReflection = 5, kDiscrete = 10;
  constexpr int kCompressed = 02000, kChecksum = 010000, kQuantised = 040000;
  const int32_t rows = big_int32(reader);
  big_int32(reader);  // The frame period.
  const int bytes = __builtin_bswap16(reader.raw<uint16_t>());
  const int kind = __builtin_bswap16(reader.raw<uint16_t>()), base = kind & 077;
  require(bytes > 0 && bytes % 4 == 0 && !(kind & (kCompressed | kQuantised)) &&
              base != kWaveform && base != kIntegerReflection && base != kDiscrete,
          "these are not uncompressed HTK float features");
  Matrix<float> matrix = big_floats(reader, rows, bytes / 4);
  if (kind & kChecksum) reader.raw<uint16_t>();
  return matrix;
}

Matrix<float> read_sphinx_matrix(Reader& reader) {
  constexpr int32_t kDim = 13;
  const int32_t count = big_int32(reader);
  require(count % kDim == 0, "the Sphinx features have ", count, " values, not a multiple of ",
          kDim);
  return big_floats(reader, count / kDim, kDim);
}

}  // namespace kx
