// Kaldi's extended file names and table specifiers.
#pragma once

#include <cstdint>
#include <string>
#include <string_view>

namespace kx {

struct Location {
  enum class Kind { kFile, kStandard, kPipe };
  Kind kind = Kind::kFile;
  std::string target;   // A path or a shell command.
  int64_t offset = -1;  // Where reading starts, if the name gave an offset.
  std::string range;    // What stood between the brackets of "feats.ark:10[0:9]".

  // A path taken literally, whatever characters it holds.
  static Location file(std::string path) { return {Kind::kFile, std::move(path), -1, ""}; }
  // "-", "command |", "path", "path:offset"; each may end in "[range]".
  static Location for_reading(std::string_view name);
  // "-", "| command" or "path".
  static Location for_writing(std::string_view name);

  std::string describe() const;
};

struct ReadSpec {
  Location location;
  bool script = false;         // scp, not ark
  bool sorted = false;         // s: the keys are in order
  bool called_sorted = false;  // cs: they will be asked for in order
  bool permissive = false;     // p: an object that cannot be read counts as absent
  bool allow_pipes = true;     // Whether the table or its entries may run commands.

  static ReadSpec parse(std::string_view rspecifier);
};

struct WriteSpec {
  Location archive;
  Location script;
  bool has_archive = true;  // If false, the script is read, and says where each object goes.
  bool has_script = false;
  bool binary = true;
  bool flush = false;
  bool permissive = false;

  static WriteSpec parse(std::string_view wspecifier);
};

inline bool is_space(int c) { return c == ' ' || (c >= '\t' && c <= '\r'); }
std::string_view trim(std::string_view text);
bool ends_with(std::string_view text, std::string_view suffix);

}  // namespace kx
