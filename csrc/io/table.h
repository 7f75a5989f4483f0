// Kaldi's tables: archives (ark) of keyed objects, and scripts (scp) that say where objects are.
#pragma once

#include <mutex>
#include <optional>
#include <unordered_map>

#include "io/object.h"
#include "io/script.h"

namespace kx {

using Entry = std::pair<std::string, Object>;

class TableReader {
 public:
  TableReader(const ReadSpec& spec, ObjectKind kind);

  // The next entry, or nothing at the end.
  std::optional<Entry> next();
  // What a permissive table passed over since the last call.
  std::vector<std::string> take_warnings() { return std::exchange(warnings_, {}); }

 private:
  std::optional<Entry> next_in_archive();
  std::optional<Entry> next_in_script();

  ReadSpec spec_;
  ObjectKind kind_;
  ObjectLoader loader_;
  std::optional<Reader> reader_;
  std::string last_key_;
  std::vector<std::string> warnings_;
};

// Looks objects up by key, from any number of threads.
//
// A script is indexed once. An archive is read as far as the key, and what it passes is kept in
// memory, unless the specifier promises (cs) that earlier keys will not be asked for.
class TableIndex {
 public:
  TableIndex(const ReadSpec& spec, ObjectKind kind);

  std::optional<Object> find(const std::string& key);
  bool contains(const std::string& key);
  // In the table's order. This reads an archive to its end.
  std::vector<std::string> keys();
  std::vector<std::string> take_warnings();
  // Reads an archive to its end, which shows a failed pipe or a broken promise of order.
  void finish();

 private:
  const Object* find_in_archive(const std::string& key);
  bool advance();

  ReadSpec spec_;
  ObjectLoader loader_;
  std::mutex mutex_;
  Script script_;  // For an archive, only the keys.
  std::optional<TableReader> archive_;
  std::unordered_map<std::string, Object> objects_;
  std::string last_read_, last_asked_;
  std::vector<std::string> warnings_;
};

// Files appear on close(), whole, or not at all.
class TableWriter {
 public:
  TableWriter(const WriteSpec& spec, const WriteOptions& options);

  void write(const std::string& key, const Object& object);
  void close();

 private:
  WriteSpec spec_;
  WriteOptions options_;
  std::optional<Writer> archive_, script_;
  Script places_;  // When a script says where objects go.
  bool open_ = true;
};

}  // namespace kx
