#include "io/sequence_io.h"

namespace kx {
namespace {

void append_binary_ints(Reader& reader, Buffer<int32_t>& values) {
  const int32_t count = reader.count("integers", 5);
  reader.check_count(count + static_cast<int64_t>(values.size()), "integers", 0);
  for (int32_t i = 0; i < count; ++i) values.push_back(reader.int32());
}

void write_ints(Writer& writer, Span<const int32_t> values) {
  if (writer.binary()) writer.number(length(values));
  for (const int32_t value : values) writer.number(value);
}

}  // namespace

Buffer<int32_t> read_int_vector(Reader& reader) {
  Buffer<int32_t> values;
  if (reader.binary()) {
    append_binary_ints(reader, values);
    return values;
  }
  if (reader.end_of_line()) return values;
  const bool bracketed = reader.peek() == '[';  // As some Python libraries write them.
  if (bracketed) reader.get();
  while (!reader.end_of_line()) {
    const std::string_view word = reader.word(']');
    if (bracketed && word == "]") {
      require(reader.end_of_line(), "expected integers, found posteriors");
      return values;
    }
    values.push_back(Reader::parse<int32_t>(word));
  }
  require(!bracketed, "expected integers, found a matrix or an unclosed [");
  return values;
}

Ragged<int32_t> read_int_rows(Reader& reader) {
  Ragged<int32_t> rows;
  if (reader.binary()) {
    for (int32_t left = reader.count("frames", 5); left > 0; --left) {
      append_binary_ints(reader, rows.values);
      rows.end_row();
    }
    return rows;
  }
  while (!reader.end_of_line()) {
    const std::string_view word = reader.word(';');
    if (word == ";") {
      rows.end_row();
    } else {
      rows.values.push_back(Reader::parse<int32_t>(word));
    }
  }
  require(rows.begin.back() == length(rows.values), "the last row does not end with ;");
  return rows;
}

Matrix<int32_t> read_int_pairs(Reader& reader) {
  Matrix<int32_t> pairs(0, 2);
  const int32_t count = reader.binary() ? reader.count("pairs", 10) : 0;
  for (; reader.binary() ? pairs.rows < count : !reader.end_of_line(); ++pairs.rows) {
    if (!reader.binary() && pairs.rows > 0) reader.expect(";");
    for (int i = 0; i < 2; ++i) pairs.values.push_back(reader.int32());
  }
  return pairs;
}

Posterior read_posterior(Reader& reader) {
  Posterior posterior;
  const auto add = [&](int32_t id) {
    posterior.ids.values.push_back(id);
    posterior.weights.push_back(static_cast<float>(reader.real()));
    reader.check_count(static_cast<int64_t>(posterior.weights.size()), "posteriors", 0);
  };
  if (reader.binary()) {
    for (int32_t frames = reader.count("frames", 5); frames > 0; --frames) {
      for (int32_t left = reader.count("posteriors", 10); left > 0; --left) add(reader.int32());
      posterior.ids.end_row();
    }
    return posterior;
  }
  while (!reader.end_of_line()) {
    reader.expect("[");
    for (;;) {
      require(!reader.end_of_line(), "the line ends inside a frame's posteriors");
      const std::string_view word = reader.word(']');
      if (word == "]") break;
      add(Reader::parse<int32_t>(word));
    }
    posterior.ids.end_row();
  }
  return posterior;
}

Tokens read_tokens(Reader& reader) {
  require(!reader.binary(), "expected words, found a binary object");
  Tokens tokens;
  while (!reader.end_of_line()) tokens.emplace_back(reader.word());
  return tokens;
}

void write_int_vector(Writer& writer, Span<const int32_t> values) {
  write_ints(writer, values);
  writer.newline();
}

void write_int_rows(Writer& writer, const Ragged<int32_t>& rows) {
  if (writer.binary()) writer.number(rows.rows());
  for (int32_t i = 0; i < rows.rows(); ++i) {
    write_ints(writer, rows.row(i));
    if (!writer.binary()) writer.token(";");
  }
  writer.newline();
}

void write_int_pairs(Writer& writer, const Matrix<int32_t>& pairs) {
  require(pairs.cols == 2, "pairs have two columns");
  if (writer.binary()) writer.number(pairs.rows);
  for (int32_t i = 0; i < pairs.rows; ++i) {
    if (!writer.binary() && i > 0) writer.token(";");
    writer.number(pairs.row(i)[0]);
    writer.number(pairs.row(i)[1]);
  }
  writer.newline();
}

void write_posterior(Writer& writer, const Posterior& posterior) {
  const Ragged<int32_t>& ids = posterior.ids;
  if (writer.binary()) writer.number(ids.rows());
  for (int32_t t = 0; t < ids.rows(); ++t) {
    writer.binary() ? writer.number(length(ids.row(t))) : writer.token("[");
    for (int32_t i = ids.begin[t]; i < ids.begin[t + 1]; ++i) {
      writer.number(ids.values[i]);
      writer.number(posterior.weights[i]);
    }
    if (!writer.binary()) writer.token("]");
  }
  writer.newline();
}

void write_tokens(Writer& writer, const Tokens& tokens) {
  for (const std::string& token : tokens) {
    check_word(token, "word");
    writer.token(token);
  }
  writer.text("\n");
}

void check_word(std::string_view text, const char* what) {
  const bool plain = std::all_of(text.begin(), text.end(), [](uint8_t c) { return c > ' '; });
  if (text.empty() || !plain) {
    fail(quote(text), " cannot be a ", what,
         ": it is empty, or holds a space or a control character");
  }
}

}  // namespace kx
