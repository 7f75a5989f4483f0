// One arc or final weight on each line, and an empty line after the last. The first line's state
// is the start. A weight of zero cost may be left out.
//
//   compact:      from to word graph,acoustic,id_id_id      state graph,acoustic,id_id
//   state-level:  from to id word graph,acoustic            state graph,acoustic
#include <cmath>

#include "io/lattice_io.h"

namespace kx {
namespace {

// Removes and returns what comes before the next `separator`.
std::string_view take(std::string_view& text, char separator) {
  const size_t end = std::min(text.find(separator), text.size());
  const std::string_view head = text.substr(0, end);
  text.remove_prefix(std::min(end + 1, text.size()));
  return head;
}

void parse_weight(std::string_view text, Lattice& lattice, Arc& arc) {
  arc.graph = Reader::parse<float>(take(text, ','));
  arc.acoustic = Reader::parse<float>(take(text, ','));
  while (!text.empty()) lattice.ids.push_back(Reader::parse<int32_t>(take(text, '_')));
}

int32_t parse_state(std::string_view text) {
  int32_t state = -1;
  if (!parse_number(text, state) || state < 0) {
    Reader::unexpected("a lattice's state, or an empty line after the lattice", text);
  }
  return state;
}

// Closes the gaps between state numbers, so that a huge number costs no memory.
void number_densely(Lattice& lattice) {
  std::vector<int32_t> names;
  for (const Arc& arc : lattice.arcs) {
    names.push_back(arc.from);
    if (arc.to != kFinal) names.push_back(arc.to);
  }
  std::sort(names.begin(), names.end());
  names.erase(std::unique(names.begin(), names.end()), names.end());
  const auto rename = [&](int32_t& state) {
    state =
        static_cast<int32_t>(std::lower_bound(names.begin(), names.end(), state) - names.begin());
  };
  for (Arc& arc : lattice.arcs) {
    rename(arc.from);
    if (arc.to != kFinal) rename(arc.to);
  }
  lattice.num_states = length(names);
}

std::string format_cost(float cost) {
  if (std::isinf(cost)) return cost > 0 ? "Infinity" : "-Infinity";
  return format_number(cost);
}

void write_line(Writer& writer, const Lattice& lattice, const Arc& arc, bool compact) {
  std::string ids;
  for (const int32_t id : lattice.ids_of(arc)) ids += (ids.empty() ? "" : "_") + format_number(id);
  std::string line = format_number(arc.from);
  if (arc.to != kFinal) {
    line += "\t" + format_number(arc.to);
    if (!compact) line += "\t" + (ids.empty() ? "0" : ids);
    line += "\t" + format_number(arc.word);
  }
  if (arc.graph != 0 || arc.acoustic != 0 || (compact && !ids.empty())) {
    line += "\t" + format_cost(arc.graph) + "," + format_cost(arc.acoustic) +
            (compact ? "," + ids : "");
  }
  writer.text(line + "\n");
}

}  // namespace

Lattice read_text_lattice(Reader& reader) {
  if (!reader.end_of_line()) Reader::unexpected("a lattice", reader.word());
  Lattice lattice;
  bool state_level = false;
  std::vector<std::string> fields;
  for (;;) {
    fields.clear();
    while (!reader.end_of_line()) {
      require(fields.size() < 5, "a line of the lattice has more than five fields");
      fields.emplace_back(reader.word());
    }
    if (fields.empty()) break;
    const bool weighted = fields.size() > 1 && fields.back().find(',') != std::string::npos;
    const size_t labels = fields.size() - weighted;
    Arc arc{parse_state(fields[0]), kFinal, 0, 0, 0, length(lattice.ids), 0};
    if (labels != 1 && labels != 3 && labels != 4) {
      fail("expected a lattice, found a line with ", fields.size(), " fields that ends in ",
           quote(fields.back()));
    }
    if (labels > 1) {
      arc.to = parse_state(fields[1]);
      arc.word = Reader::parse<int32_t>(fields[labels - 1]);
    }
    if (labels == 4) {
      state_level = true;
      if (const auto id = Reader::parse<int32_t>(fields[2]); id != 0) lattice.ids.push_back(id);
    }
    if (weighted) parse_weight(fields.back(), lattice, arc);
    reader.check_count(static_cast<int64_t>(lattice.ids.size()), "transition-ids", 0);
    arc.end = length(lattice.ids);
    lattice.arcs.push_back(arc);
  }
  if (lattice.arcs.empty()) return lattice;
  number_densely(lattice);
  lattice.start = lattice.arcs[0].from;
  lattice.finish();
  if (state_level) return join_chains(lattice);
  return lattice;
}

void write_text_lattice(Writer& writer, const Lattice& lattice, bool compact) {
  writer.text("\n");
  const auto starts = [&](const Arc& arc) { return arc.from == lattice.start; };
  // Without a line of its own, the start state could not be told: nothing else is reachable.
  if (std::any_of(lattice.arcs.begin(), lattice.arcs.end(), starts)) {
    for (const bool first : {true, false}) {
      for (const Arc& arc : lattice.arcs) {
        if (starts(arc) == first) write_line(writer, lattice, arc, compact);
      }
    }
  }
  writer.text("\n");
}

}  // namespace kx
