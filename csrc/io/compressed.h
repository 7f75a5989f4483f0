// Kaldi's lossy matrix formats.
//
// All start with a minimum, a range and the shape. CM2 and CM3 then hold rows of 16-bit or 8-bit
// fractions of the range. CM holds four 16-bit knots for each column (its minimum, quartiles and
// maximum), and then columns of bytes that interpolate between the knots.
#pragma once

#include "io/streams/writer.h"

namespace kx {

// Numbered as Kaldi's --compression-method.
enum class Compression {
  kNone = 0,
  kAutomatic = 1,  // kSpeechFeature above eight rows, else kTwoByte.
  kSpeechFeature = 2,
  kTwoByte = 3,
  kTwoByteInteger = 4,
  kOneByte = 5,
  kOneByteInteger = 6,
  kOneByteZeroOne = 7,
};

// `token`, already read, is CM, CM2 or CM3. Only the `range` is decoded: see range.h.
Matrix<float> read_compressed(Reader& reader, std::string_view token, std::string_view range);
void write_compressed(Writer& writer, MatrixView<const float> matrix, Compression method);

}  // namespace kx
