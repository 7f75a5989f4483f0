#include "io/fst_io.h"

#include <unordered_map>

namespace kx {
namespace {

constexpr int32_t kFstMagic = 2125659606;

struct ConstState {
  float final;
  uint32_t first_arc, num_arcs, input_epsilons, output_epsilons;
};

std::string read_name(Reader& reader, int64_t& bytes) {
  const auto size = reader.raw<int32_t>();
  require(size >= 0 && size <= 1 << 12, "the FST has a name of ", size, " bytes");
  std::string name(size, ' ');
  reader.read(name.data(), size);
  bytes += 4 + size;
  return name;
}

void skip_symbol_table(Reader& reader, int64_t& bytes) {
  reader.raw<int32_t>();
  read_name(reader, bytes);
  reader.raw<int64_t>();
  auto size = reader.raw<int64_t>();
  reader.check_count(size, "symbols", 12);
  for (bytes += 20 + 8 * size; size > 0; --size) {
    read_name(reader, bytes);
    reader.raw<int64_t>();
  }
}

void read_vector_states(Reader& reader, const FstHeader& header, Fst& fst) {
  reader.check_count(header.num_states, "states", 12);
  for (int64_t state = 0; state < header.num_states; ++state) {
    fst.finals.push_back(reader.raw<float>());
    reader.append(fst.arcs.values, reader.raw<int64_t>(), "arcs");
    fst.arcs.end_row();
  }
}

void read_const_states(Reader& reader, const FstHeader& header, Fst& fst) {
  const auto align = [&](int64_t bytes) { reader.skip(header.aligned ? -bytes & 15 : 0); };
  Buffer<ConstState> states;
  align(header.size);
  reader.append(states, header.num_states, "states");
  align(header.num_states * sizeof(ConstState));
  reader.append(fst.arcs.values, header.num_arcs, "arcs");
  for (const ConstState& state : states) {
    const int64_t first = fst.arcs.begin.back();
    require(state.first_arc == first && first + state.num_arcs <= header.num_arcs,
            "the arcs of state ", fst.num_states(), " are out of place");
    fst.finals.push_back(state.final);
    fst.arcs.begin.push_back(static_cast<int32_t>(first + state.num_arcs));
  }
  require(fst.arcs.begin.back() == header.num_arcs, "some arcs belong to no state");
}

Fst read_binary_fst(Reader& reader) {
  const FstHeader header = read_fst_header(reader, "an FST");
  if ((header.type != "vector" && header.type != "const") || header.arc_type != "standard") {
    fail("expected a vector or const FST with standard arcs, found a ", quote(header.type),
         " FST with ", quote(header.arc_type), " arcs");
  }
  Fst fst;
  fst.start = static_cast<int32_t>(header.start);
  (header.type == "vector" ? read_vector_states : read_const_states)(reader, header, fst);
  return fst;
}

// Lines of "from to input output [weight]" or "state [weight]", up to an empty one.
Fst read_text_fst(Reader& reader) {
  if (reader.peek() == -1 || !reader.end_of_line()) Reader::unexpected("an FST", reader.word());
  FstBuilder builder;
  std::unordered_map<int32_t, int32_t> states;  // So that a huge number costs no memory.
  const auto state = [&](const std::string& text) {
    const auto [place, is_new] = states.emplace(Reader::parse<int32_t>(text), length(states));
    return is_new ? builder.add_state() : place->second;
  };
  for (std::vector<std::string> fields;; fields.clear()) {
    while (fields.size() < 6 && !reader.end_of_line()) fields.emplace_back(reader.word());
    if (fields.empty()) return builder.finish(states.empty() ? -1 : 0);
    require(fields.size() != 3 && fields.size() != 6,
            "a line of an FST has one, two, four or five fields");
    const int32_t from = state(fields[0]);
    const float weight = fields.size() % 3 == 2 ? Reader::parse<float>(fields.back()) : 0;
    if (fields.size() <= 2) {
      builder.set_final(from, weight);
    } else {
      builder.add_arc(from, {Reader::parse<int32_t>(fields[2]), Reader::parse<int32_t>(fields[3]),
                             weight, state(fields[1])});
    }
  }
}

void write_text_state(Writer& writer, const Fst& fst, int32_t state) {
  const auto line = [&](std::initializer_list<int32_t> numbers, float weight) {
    std::string text = format_number(state);
    for (const int32_t number : numbers) text += "\t" + format_number(number);
    if (weight != 0) text += "\t" + (weight == INFINITY ? "Infinity" : format_number(weight));
    writer.text(text + "\n");
  };
  for (const FstArc& arc : fst.arcs.row(state)) line({arc.to, arc.input, arc.output}, arc.weight);
  if (fst.finals[state] < INFINITY || fst.arcs.row(state).empty()) line({}, fst.finals[state]);
}

}  // namespace

FstHeader read_fst_header(Reader& reader, const char* what) {
  require(reader.raw<int32_t>() == kFstMagic, "expected ", what, ", found no FST header");
  FstHeader header;
  header.size = 44;
  header.type = read_name(reader, header.size);
  header.arc_type = read_name(reader, header.size);
  header.version = reader.raw<int32_t>();
  const auto flags = reader.raw<int32_t>();
  const bool padded = header.type == "const" && header.version == 1;
  require(header.version == 2 || padded || (header.type != "vector" && header.type != "const"),
          "the FST has format version ", header.version, ", not 2");
  header.aligned = padded || (flags & 4);
  reader.raw<uint64_t>();  // Properties.
  for (int64_t* count : {&header.start, &header.num_states, &header.num_arcs}) {
    *count = reader.raw<int64_t>();
  }
  for (const int table : {1, 2}) {
    if (flags & table) skip_symbol_table(reader, header.size);
  }
  reader.check_count(header.num_states, "states", 0);
  require(header.start >= -1 && header.start < header.num_states, "there is no state ",
          header.start, " to start from");
  return header;
}

void write_fst_header(Writer& writer, const FstHeader& header) {
  writer.raw(kFstMagic);
  for (const std::string& name : {header.type, header.arc_type}) {
    writer.raw(length(name));
    writer.text(name);
  }
  writer.raw(header.version);
  writer.raw<int32_t>(0);
  // "Expanded", and for a vector "mutable". Readers compute the other properties.
  writer.raw<uint64_t>(header.type == "vector" ? 3 : 1);
  for (const int64_t value : {header.start, header.num_states, header.num_arcs}) writer.raw(value);
}

Fst read_fst(Reader& reader) {
  if (reader.binary() && reader.peek() != kFstFirstByte)
    Reader::unexpected("an FST", reader.word());
  Fst fst = reader.peek() == kFstFirstByte ? read_binary_fst(reader) : read_text_fst(reader);
  fst.check();
  return fst;
}

void write_fst(Writer& writer, const Fst& fst, bool constant) {
  if (!writer.binary()) {
    writer.text("\n");
    if (fst.start >= 0) write_text_state(writer, fst, fst.start);
    for (int32_t state = 0; fst.start >= 0 && state < fst.num_states(); ++state) {
      if (state != fst.start) write_text_state(writer, fst, state);
    }
    return writer.text("\n");
  }
  write_fst_header(writer, {constant ? "const" : "vector", "standard", 2, false, fst.start,
                            fst.num_states(), constant ? length(fst.arcs.values) : 0});
  for (int32_t state = 0; state < fst.num_states(); ++state) {
    const Span<const FstArc> arcs = fst.arcs.row(state);
    if (constant) {
      ConstState stored{fst.finals[state], uint32_t(fst.arcs.begin[state]), 0, 0, 0};
      for (const FstArc& arc : arcs) {
        ++stored.num_arcs;
        stored.input_epsilons += arc.input == 0;
        stored.output_epsilons += arc.output == 0;
      }
      writer.raw(stored);
    } else {
      writer.raw(fst.finals[state]);
      writer.raw<int64_t>(length(arcs));
      writer.write(arcs.data(), arcs.size() * sizeof(FstArc));
    }
  }
  if (constant) writer.write(fst.arcs.values.data(), fst.arcs.values.size() * sizeof(FstArc));
}

}  // namespace kx
