#include "io/table.h"

namespace kx {
namespace {

std::string describe(const Location& table, const std::string& key) {
  return table.describe() + ", key " + quote(key);
}

void check_allowed(const ReadSpec& spec, const Location& location) {
  require(spec.allow_pipes || location.kind != Location::Kind::kPipe, "pipes are not allowed, so '",
          location.target, "' was not run");
}

Object read_named(const ReadSpec& spec, const ScriptLine& line, ObjectLoader& loader) {
  return in_context([&] { return describe(spec.location, line.first); },
                    [&] {
                      const Location location = Location::for_reading(line.second);
                      check_allowed(spec, location);
                      return loader.load(location);
                    });
}

}  // namespace

TableReader::TableReader(const ReadSpec& spec, ObjectKind kind)
    : spec_(spec), kind_(kind), loader_(kind) {
  check_allowed(spec, spec.location);
  in_context([&] { return spec.location.describe(); }, [&] { reader_.emplace(spec.location); });
}

std::optional<Entry> TableReader::next() {
  if (!reader_) return std::nullopt;
  std::optional<Entry> entry;
  try {
    entry = spec_.script ? next_in_script() : next_in_archive();
  } catch (const Error& error) {
    reader_.reset();
    if (!spec_.permissive || spec_.script) throw;
    warnings_.push_back(concat(error.what(), "; the rest of the archive is skipped"));
  }
  if (!entry) reader_.reset();
  return entry;
}

std::optional<Entry> TableReader::next_in_archive() {
  const auto after_last = [&] {
    return spec_.location.describe() + (last_key_.empty() ? "" : ", after key " + quote(last_key_));
  };
  std::string key = in_context(after_last, [&] {
    require(reader_->peek() != 0 || !last_key_.empty(),
            "expected an archive, found a single binary object with no key");
    std::string word = read_key(*reader_);
    if (!word.empty()) check_word(word, "key");
    return word;
  });
  if (key.empty()) return std::nullopt;
  last_key_ = key;
  return in_context([&] { return describe(spec_.location, last_key_); },
                    [&] {
                      if (reader_->peek() == ' ' || reader_->peek() == '\t') reader_->get();
                      return Entry(std::move(key), read_object(*reader_, kind_));
                    });
}

std::optional<Entry> TableReader::next_in_script() {
  while (const auto line = in_context([&] { return spec_.location.describe(); },
                                      [&] { return read_script_line(*reader_); })) {
    try {
      return Entry(line->first, read_named(spec_, *line, loader_));
    } catch (const Error& error) {
      if (!spec_.permissive) throw;
      warnings_.push_back(concat(error.what(), "; skipped"));
    }
  }
  return std::nullopt;
}

TableIndex::TableIndex(const ReadSpec& spec, ObjectKind kind) : spec_(spec), loader_(kind) {
  check_allowed(spec, spec.location);
  if (spec.script) {
    script_ = read_script(spec.location);
  } else {
    archive_.emplace(spec, kind);
  }
}

std::optional<Object> TableIndex::find(const std::string& key) {
  if (archive_) {
    const std::lock_guard<std::mutex> lock(mutex_);
    const Object* object = find_in_archive(key);
    return object ? std::optional<Object>(*object) : std::nullopt;
  }
  const auto line = script_.names.find(key);
  if (line == script_.names.end()) return std::nullopt;
  try {
    return read_named(spec_, *line, loader_);
  } catch (const Error& error) {
    if (!spec_.permissive) throw;
    const std::lock_guard<std::mutex> lock(mutex_);
    warnings_.push_back(concat(error.what(), "; skipped"));
    return std::nullopt;
  }
}

bool TableIndex::contains(const std::string& key) {
  if (!archive_) return spec_.permissive ? find(key).has_value() : script_.names.count(key) > 0;
  const std::lock_guard<std::mutex> lock(mutex_);
  return find_in_archive(key) != nullptr;
}

std::vector<std::string> TableIndex::keys() {
  const std::lock_guard<std::mutex> lock(mutex_);
  while (archive_ && advance()) {
  }
  return script_.keys;
}

void TableIndex::finish() {
  const std::lock_guard<std::mutex> lock(mutex_);
  while (archive_ && advance()) objects_.clear();
}

std::vector<std::string> TableIndex::take_warnings() {
  const std::lock_guard<std::mutex> lock(mutex_);
  return archive_ ? archive_->take_warnings() : std::exchange(warnings_, {});
}

const Object* TableIndex::find_in_archive(const std::string& key) {
  if (spec_.called_sorted) {
    if (key < last_asked_) {
      fail(spec_.location.describe(), ": the option cs promises sorted requests, but ", quote(key),
           " was asked for after ", quote(last_asked_));
    }
    if (key != last_asked_) objects_.erase(last_asked_);
    last_asked_ = key;
  }
  for (;;) {
    if (const auto found = objects_.find(key); found != objects_.end()) return &found->second;
    if (spec_.called_sorted && last_read_ < key) objects_.erase(last_read_);
    if ((spec_.sorted && last_read_ > key) || !advance()) return nullptr;
  }
}

bool TableIndex::advance() {
  std::optional<Entry> entry = archive_->next();
  if (!entry) return false;
  if (spec_.sorted && entry->first < last_read_) {
    fail(spec_.location.describe(), ": the option s promises sorted keys, but ",
         quote(entry->first), " comes after ", quote(last_read_));
  }
  const bool repeats = entry->first == last_read_;
  last_read_ = entry->first;
  script_.keys.push_back(last_read_);
  if (repeats || !objects_.insert(std::move(*entry)).second) {
    fail(spec_.location.describe(), ": key ", quote(last_read_), " appears twice");
  }
  return true;
}

}  // namespace kx
