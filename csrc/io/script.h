// The lines of an scp file: a key, then the name of an object.
#pragma once

#include <optional>
#include <unordered_map>

#include "io/reader.h"

namespace kx {

using ScriptLine = std::pair<std::string, std::string>;

std::optional<ScriptLine> read_script_line(Reader& reader);

struct Script {
  std::vector<std::string> keys;  // In the file's order.
  std::unordered_map<std::string, std::string> names;
};

// Throws if a key repeats.
Script read_script(const Location& location);

}  // namespace kx
