#include "io/script.h"

#include "io/sequence_io.h"

namespace kx {
namespace {

// The length in bytes of the Unicode space or invisible character that starts `text`, or 0.
size_t blank_length(std::string_view text) {
  constexpr std::pair<std::string_view, std::string_view> kBlanks[] = {
      {"\xc2\x85", "\xc2\x85"},         {"\xc2\xa0", "\xc2\xa0"},
      {"\xc2\xad", "\xc2\xad"},         {"\xe1\x9a\x80", "\xe1\x9a\x80"},
      {"\xe2\x80\x80", "\xe2\x80\x8f"}, {"\xe2\x80\xa8", "\xe2\x80\xaf"},
      {"\xe2\x81\x9f", "\xe2\x81\xaf"}, {"\xe3\x80\x80", "\xe3\x80\x80"},
      {"\xef\xbb\xbf", "\xef\xbb\xbf"}};
  if (text.empty() || static_cast<uint8_t>(text[0]) < 0xc2) return 0;
  for (const auto& [first, last] : kBlanks) {
    const std::string_view start = text.substr(0, first.size());
    if (first <= start && start <= last) return first.size();
  }
  return 0;
}

std::string_view trim_blanks(std::string_view text) {
  for (size_t before = text.npos; text.size() < before;) {
    before = text.size();
    text = trim(text.substr(blank_length(text)));
    for (const size_t size : {2, 3}) {
      if (text.size() >= size && blank_length(text.substr(text.size() - size)) == size) {
        text.remove_suffix(size);
      }
    }
  }
  return text;
}

}  // namespace

std::string read_key(Reader& reader) {
  for (;;) {
    std::string_view word = reader.word();
    if (word.empty()) return "";
    for (const std::string_view mark : {"\x1a", "\xef\xbb\xbf", "\x1a"}) {
      if (word.substr(0, mark.size()) == mark) word.remove_prefix(mark.size());
    }
    if (!word.empty()) return std::string(word);
  }
}

std::optional<ScriptLine> read_script_line(Reader& reader) {
  std::string key, name;
  while (name.empty() && trim_blanks(key).empty()) {
    key = read_key(reader);
    if (key.empty()) return std::nullopt;
    check_word(key, "key");
    name = trim_blanks(reader.line());
  }
  for (size_t i = 1; name.empty() && i < key.size(); ++i) {
    if (blank_length(std::string_view(key).substr(i)) == 0) continue;
    name = trim_blanks(std::string_view(key).substr(i));
    key.resize(i);
  }
  if (name.empty()) fail("key ", quote(key), " has no file name after it");
  if (name[0] == '\0' || name[0] == '[' || name.rfind("\xd6\xfd\xb2\x7e", 0) == 0) {
    fail("expected a script (scp), found an archive (ark), at key ", quote(key));
  }
  return ScriptLine(std::move(key), std::move(name));
}

Script read_script(const Location& location) {
  return in_context([&] { return location.describe(); },
                    [&] {
                      Script script;
                      Reader reader(location);
                      while (auto line = read_script_line(reader)) {
                        script.keys.push_back(line->first);
                        if (!script.names.insert(std::move(*line)).second) {
                          fail("key ", quote(script.keys.back()), " appears twice");
                        }
                      }
                      return script;
                    });
}

}  // namespace kx
