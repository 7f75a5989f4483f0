// Feature files of other toolkits. Both are big-endian.
#pragma once

#include "io/streams/reader.h"

namespace kx {

// Float parameters, without HTK's own compression or vector quantisation.
Matrix<float> read_htk_matrix(Reader& reader);
// Thirteen cepstra a frame.
Matrix<float> read_sphinx_matrix(Reader& reader);

}  // namespace kx
