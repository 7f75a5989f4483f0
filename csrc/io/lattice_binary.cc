// OpenFst's "vector" format: a header, then each state's final weight, arc count and arcs.
#include <cmath>

#include "io/lattice_io.h"

namespace kx {
namespace {

constexpr int32_t kMagic = 2125659606, kVersion = 2;
constexpr uint64_t kExpandedAndMutable = 3;  // No other property is claimed; readers compute them.
constexpr std::string_view kCompactType = "compactlattice44", kStateType = "lattice4";

std::string read_name(Reader& reader) {
  const auto size = reader.raw<int32_t>();
  require(size >= 0 && size <= 1 << 12, "the FST has a name of ", size, " bytes");
  std::string name(size, ' ');
  reader.read(name.data(), size);
  return name;
}

void write_name(Writer& writer, std::string_view name) {
  writer.raw(length(name));
  writer.text(name);
}

void skip_symbol_table(Reader& reader) {
  reader.raw<int32_t>();
  read_name(reader);
  reader.raw<int64_t>();
  auto size = reader.raw<int64_t>();
  for (reader.check_count(size, "symbols", 12); size > 0; --size) {
    read_name(reader);
    reader.raw<int64_t>();
  }
}

void read_weight(Reader& reader, bool compact, Lattice& lattice, Arc& arc) {
  arc.graph = reader.raw<float>();
  arc.acoustic = reader.raw<float>();
  if (compact) reader.append(lattice.ids, reader.raw<int32_t>(), "transition-ids");
  arc.end = length(lattice.ids);
}

void write_weight(Writer& writer, bool compact, const Lattice& lattice, const Arc& arc) {
  writer.raw(arc.graph);
  writer.raw(arc.acoustic);
  if (!compact) return;
  writer.raw(arc.frames());
  writer.write(lattice.ids_of(arc).data(), arc.frames() * sizeof(int32_t));
}

}  // namespace

Lattice read_binary_lattice(Reader& reader) {
  require(reader.raw<int32_t>() == kMagic, "expected a lattice, found no FST header");
  const std::string fst_type = read_name(reader), arc_type = read_name(reader);
  const bool compact = arc_type == kCompactType;
  if (fst_type != "vector" || (!compact && arc_type != kStateType)) {
    fail("expected a lattice, found a ", quote(fst_type), " FST with ", quote(arc_type), " arcs");
  }
  const auto version = reader.raw<int32_t>(), flags = reader.raw<int32_t>();
  require(version == kVersion, "the FST has format version ", version, ", not ", kVersion);
  reader.raw<uint64_t>();  // Properties.
  const auto start = reader.raw<int64_t>(), num_states = reader.raw<int64_t>();
  reader.raw<int64_t>();  // The number of arcs, which is not filled in.
  for (const int table : {1, 2}) {
    if (flags & table) skip_symbol_table(reader);
  }
  reader.check_count(num_states, "states", 16);
  require(start >= -1 && start < num_states, "the lattice has no state ", start, " to start from");

  Lattice lattice{static_cast<int32_t>(num_states), static_cast<int32_t>(start), {}, {}};
  for (int32_t state = 0; state < num_states; ++state) {
    Arc final{state, kFinal, 0, 0, 0, length(lattice.ids), 0};
    read_weight(reader, compact, lattice, final);
    auto count = reader.raw<int64_t>();
    for (reader.check_count(count, "arcs", 20); count > 0; --count) {
      const auto input = reader.raw<int32_t>(), output = reader.raw<int32_t>();
      Arc arc{state, 0, output, 0, 0, length(lattice.ids), 0};
      if (!compact && input != 0) lattice.ids.push_back(input);
      read_weight(reader, compact, lattice, arc);
      arc.to = reader.raw<int32_t>();
      require(arc.to >= 0, "an arc goes to state ", arc.to);
      lattice.arcs.push_back(arc);
    }
    if (final.graph != INFINITY) lattice.arcs.push_back(final);
  }
  lattice.finish();
  if (!compact) return join_chains(lattice);
  return lattice;
}

void write_binary_lattice(Writer& writer, const Lattice& lattice, bool compact) {
  writer.raw(kMagic);
  write_name(writer, "vector");
  write_name(writer, compact ? kCompactType : kStateType);
  writer.raw(kVersion);
  writer.raw<int32_t>(0);
  writer.raw(kExpandedAndMutable);
  for (const int64_t value : {lattice.start, lattice.num_states, 0}) writer.raw(value);
  const Buffer<int32_t> offsets = lattice.arc_offsets();
  const Arc not_final{0, kFinal, 0, INFINITY, INFINITY, 0, 0};
  for (int32_t state = 0; state < lattice.num_states; ++state) {
    const Span<const Arc> arcs(lattice.arcs.data() + offsets[state],
                               offsets[state + 1] - offsets[state]);
    const Arc* final =
        std::find_if(arcs.begin(), arcs.end(), [](const Arc& arc) { return arc.to == kFinal; });
    write_weight(writer, compact, lattice, final != arcs.end() ? *final : not_final);
    writer.raw<int64_t>(length(arcs) - (final != arcs.end()));
    for (const Arc& arc : arcs) {
      if (arc.to == kFinal) continue;
      writer.raw<int32_t>(compact ? arc.word : arc.frames() > 0 ? lattice.ids[arc.begin] : 0);
      writer.raw(arc.word);
      write_weight(writer, compact, lattice, arc);
      writer.raw(arc.to);
    }
  }
}

}  // namespace kx
