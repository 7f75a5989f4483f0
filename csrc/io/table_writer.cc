#include "io/table.h"

namespace kx {
namespace {

template <class Action>
void at(const Location& location, Action action) {
  in_context([&] { return location.describe(); }, action);
}

}  // namespace

TableWriter::TableWriter(const WriteSpec& spec, const WriteOptions& options)
    : spec_(spec), options_(options) {
  if (!spec.has_archive) {
    places_ = read_script(spec.script);
    return;
  }
  at(spec.archive, [&] { archive_.emplace(open_sink(spec.archive), spec.binary); });
  if (spec.has_script) at(spec.script, [&] { script_.emplace(open_sink(spec.script), false); });
}

void TableWriter::write(const std::string& key, const Object& object) {
  require(open_, "the table is closed, or an earlier write failed");
  check_word(key, "key");
  if (!archive_) {
    const auto place = places_.names.find(key);
    if (place == places_.names.end()) {
      require(spec_.permissive, spec_.script.describe(), " has no entry for key ", quote(key));
      return;
    }
    return write_file(Location::for_writing(place->second), spec_.binary,
                      [&](Writer& writer) { write_object(writer, object, options_); });
  }
  open_ = false;  // Half an object must never be committed.
  const int64_t offset = archive_->position() + length(key) + 1;
  in_context([&] { return spec_.archive.describe() + ", key " + quote(key); },
             [&] {
               archive_->token(key);
               write_object(*archive_, object, options_);
               if (spec_.flush) archive_->flush();
             });
  if (script_) {
    at(spec_.script, [&] {
      script_->text(concat(key, " ", spec_.archive.target, ":", offset, "\n"));
      if (spec_.flush) script_->flush();
    });
  }
  open_ = true;
}

void TableWriter::close() {
  require(std::exchange(open_, false), "the table is closed, or an earlier write failed");
  if (archive_) at(spec_.archive, [&] { archive_->commit(); });
  if (script_) at(spec_.script, [&] { script_->commit(); });
}

}  // namespace kx
