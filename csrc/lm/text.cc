#include "lm/text.h"

namespace kx {

void TextReader::open(const Location& location, bool keyed) {
  reader_ = std::make_unique<Reader>(location);
  line_ = 1, at_key_ = keyed_ = keyed, in_sentence_ = false;
}

Buffer<int32_t> TextReader::read(int32_t size) {
  Buffer<int32_t> numbers;
  numbers.reserve(size + 16);
  const auto end_sentence = [&] {
    if (std::exchange(in_sentence_, false)) numbers.push_back(kEnd);
  };
  while (reader_ && length(numbers) < size) {
    if (reader_->end_of_line()) {
      end_sentence();
      ++line_, at_key_ = keyed_;
      if (reader_->peek() == -1) reader_.reset();
      continue;
    }
    const std::string_view token = reader_->word();
    if (std::exchange(at_key_, false)) continue;
    const int32_t found = tokens_.number(token);
    if (found == meanings_.rows()) {
      require(token.find('\0') == token.npos,
              "it holds U+0000, so it is not text in UTF-8 or UTF-16");
      for (const int32_t word : spell_(token)) meanings_.values.push_back(word);
      meanings_.end_row();
    }
    for (const int32_t word : meanings_.row(found)) {
      if (word == kBegin || word == kEnd) {
        end_sentence();
        continue;
      }
      if (!std::exchange(in_sentence_, true)) numbers.push_back(kBegin);
      numbers.push_back(word);
    }
  }
  return numbers;
}

}  // namespace kx
