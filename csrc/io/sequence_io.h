// Table objects that take one line as text: alignments, posteriors, selections and transcripts.
#pragma once

#include "io/streams/writer.h"

namespace kx {

// For each frame, weights on ids (usually transition-ids).
struct Posterior {
  Ragged<int32_t> ids;
  Buffer<float> weights;  // Parallel to ids.values.
};

using Tokens = std::vector<std::string>;

Buffer<int32_t> read_int_vector(Reader& reader);
Ragged<int32_t> read_int_rows(Reader& reader);
Matrix<int32_t> read_int_pairs(Reader& reader);  // A row for each.
Posterior read_posterior(Reader& reader);
Tokens read_tokens(Reader& reader);

void write_int_vector(Writer& writer, Span<const int32_t> values);
void write_int_rows(Writer& writer, const Ragged<int32_t>& rows);
void write_int_pairs(Writer& writer, const Matrix<int32_t>& pairs);
void write_posterior(Writer& writer, const Posterior& posterior);
void write_tokens(Writer& writer, const Tokens& tokens);

// Throws unless `text` can be a key or a token: not empty, with no space or control character.
void check_word(std::string_view text, const char* what);

}  // namespace kx
