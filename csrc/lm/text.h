// Text as a stream of word numbers, with <s> and </s> around each sentence.
#pragma once

#include "io/streams/reader.h"
#include "lm/ngrams.h"
#include "lm/numbering.h"

namespace kx {

class TextReader {
 public:
  // `spell` is asked once for each new token, and gives the words that it stands for.
  using Spell = std::function<std::vector<int32_t>(std::string_view token)>;
  explicit TextReader(Spell spell) : spell_(std::move(spell)) {}

  // A sentence ends with its line, or at <s> or </s>. With `keyed`, a line's first token is no
  // word.
  void open(const Location& location, bool keyed);
  // About `size` more numbers, or none at the end of the file.
  Buffer<int32_t> read(int32_t size);
  int64_t line_number() const { return line_; }

 private:
  Spell spell_;
  WordTable tokens_;
  Ragged<int32_t> meanings_;
  std::unique_ptr<Reader> reader_;
  int64_t line_ = 1;
  bool keyed_ = false, at_key_ = false, in_sentence_ = false;
};

}  // namespace kx
