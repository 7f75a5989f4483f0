#include "io/script.h"

#include "io/sequence_io.h"

namespace kx {

std::optional<ScriptLine> read_script_line(Reader& reader) {
  std::string key(reader.word());
  if (key.empty()) return std::nullopt;
  check_word(key, "key");
  std::string name(trim(reader.line()));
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
