// The lines of an scp file: a key, then the name of an object.
#pragma once

#include <optional>
#include <unordered_map>

#include "io/streams/reader.h"

namespace kx {

using ScriptLine = std::pair<std::string, std::string>;

// The next key of a table, or nothing at the end. Text files that were joined end to end have
// byte-order marks and DOS end marks between their lines, and those are passed over.
std::string read_key(Reader& reader);

// A Unicode space or an invisible character is taken for a space at either end of the name, and
// between the key and the name if no ASCII space stands there. Inside a key it is kept.
std::optional<ScriptLine> read_script_line(Reader& reader);

struct Script {
  std::vector<std::string> keys;  // In the file's order.
  std::unordered_map<std::string, std::string> names;
};

// Throws if a key repeats.
Script read_script(const Location& location);

}  // namespace kx
