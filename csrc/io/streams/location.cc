#include "io/streams/location.h"

#include <algorithm>
#include <vector>

#include "io/streams/numbers.h"
#include "runtime/error.h"

namespace kx {
namespace {

// Splits "ark,t:rest" into its options, and leaves the rest in `specifier`.
std::vector<std::string_view> take_options(std::string_view& specifier) {
  const size_t colon = specifier.find(':');
  require(colon != specifier.npos, "'", specifier,
          "' is not a table specifier: it must start with ark: or scp:");
  require(!trim(specifier.substr(colon + 1)).empty(), "the specifier '", specifier,
          "' names no file (use - for the standard streams)");
  std::vector<std::string_view> options;
  for (size_t start = 0; start <= colon;) {
    const size_t end = std::min(specifier.find(',', start), colon);
    options.push_back(trim(specifier.substr(start, end - start)));
    start = end + 1;
  }
  specifier.remove_prefix(colon + 1);
  return options;
}

}  // namespace

std::string_view trim(std::string_view text) {
  while (!text.empty() && is_space(text.front())) text.remove_prefix(1);
  while (!text.empty() && is_space(text.back())) text.remove_suffix(1);
  return text;
}

bool ends_with(std::string_view text, std::string_view suffix) {
  return text.size() >= suffix.size() && text.substr(text.size() - suffix.size()) == suffix;
}

Location Location::for_reading(std::string_view name) {
  Location result;
  name = trim(name);
  const size_t open = name.rfind('[');
  if (ends_with(name, "]") && open != name.npos && name.find(':', open) != name.npos) {
    result.range = name.substr(open + 1, name.size() - open - 2);
    name = trim(name.substr(0, open));
  }
  require(!name.empty(), "the file name is empty");
  require(name.front() != '|', "'", name, "' is an output pipe, but an input is needed");
  if (name == "-") {
    result.kind = Kind::kStandard;
  } else if (name.back() == '|') {
    result.kind = Kind::kPipe;
    name = trim(name.substr(0, name.size() - 1));
  } else if (const size_t colon = name.find_last_not_of("0123456789");
             colon != name.npos && name[colon] == ':' && colon + 1 < name.size()) {
    require(parse_number(name.substr(colon + 1), result.offset), "bad offset in '", name, "'");
    name = name.substr(0, colon);
  }
  result.target = name;
  return result;
}

Location Location::for_writing(std::string_view name) {
  name = trim(name);
  require(!name.empty(), "the file name is empty");
  if (name == "-") return {Kind::kStandard, "-", -1, ""};
  if (name.front() == '|') return {Kind::kPipe, std::string(trim(name.substr(1))), -1, ""};
  require(name.back() != '|', "'", name, "' is an input pipe, but an output is needed");
  return file(std::string(name));
}

std::string Location::describe() const {
  if (kind == Kind::kStandard) return "standard stream";
  if (kind == Kind::kPipe) return "pipe '" + target + "'";
  return offset < 0 ? target : concat(target, ":", offset);
}

ReadSpec ReadSpec::parse(std::string_view rspecifier) {
  ReadSpec spec;
  std::string_view rest = rspecifier;
  int kinds = 0;
  for (const std::string_view option : take_options(rest)) {
    if (option == "ark" || option == "scp") {
      spec.script = option == "scp";
      ++kinds;
    } else if (option == "s" || option == "ns") {
      spec.sorted = option == "s";
    } else if (option == "cs" || option == "ncs") {
      spec.called_sorted = option == "cs";
    } else if (option == "p" || option == "np") {
      spec.permissive = option == "p";
    } else {  // The rest are hints that change no result.
      require(option == "b" || option == "t" || option == "o" || option == "no" || option == "bg",
              "unknown option '", option, "' in the specifier '", rspecifier, "'");
    }
  }
  require(kinds == 1, "the specifier '", rspecifier, "' must have one of ark and scp");
  spec.location = Location::for_reading(rest);
  return spec;
}

WriteSpec WriteSpec::parse(std::string_view wspecifier) {
  WriteSpec spec;
  spec.has_archive = false;
  std::string_view rest = wspecifier;
  for (const std::string_view option : take_options(rest)) {
    if (option == "ark") {
      require(!spec.has_script, "in '", wspecifier, "', ark must come before scp");
      spec.has_archive = true;
    } else if (option == "scp") {
      spec.has_script = true;
    } else if (option == "b" || option == "t") {
      spec.binary = option == "b";
    } else if (option == "f" || option == "nf") {
      spec.flush = option == "f";
    } else {
      require(option == "p", "unknown option '", option, "' in the specifier '", wspecifier, "'");
      spec.permissive = true;
    }
  }
  require(spec.has_archive || spec.has_script, "the specifier '", wspecifier,
          "' must have ark or scp");
  if (!spec.has_archive) {
    spec.script = Location::for_reading(rest);
  } else if (!spec.has_script) {
    spec.archive = Location::for_writing(rest);
  } else {
    const size_t comma = rest.find(',');
    require(comma != rest.npos, "'", wspecifier,
            "' must name two files, as in ark,scp:a.ark,a.scp");
    spec.archive = Location::for_writing(rest.substr(0, comma));
    spec.script = Location::for_writing(rest.substr(comma + 1));
    require(spec.archive.kind == Location::Kind::kFile && !ends_with(spec.archive.target, ".gz"),
            "in '", wspecifier,
            "', the archive must be a plain file, or offsets could not find it");
  }
  return spec;
}

}  // namespace kx
