// OpenFst's "vector" format: a header, then each state's final weight, arc count and arcs.
#include "io/lattice_io.h"

namespace kx {
namespace {

constexpr std::string_view kCompactType = "compactlattice44", kStateType = "lattice4";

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
  const FstHeader header = read_fst_header(reader, "a lattice");
  const bool compact = header.arc_type == kCompactType;
  if (header.type != "vector" || (!compact && header.arc_type != kStateType)) {
    fail("expected a lattice, found a ", quote(header.type), " FST with ", quote(header.arc_type),
         " arcs");
  }
  reader.check_count(header.num_states, "states", 16);
  const auto num_states = static_cast<int32_t>(header.num_states);
  Lattice lattice{num_states, static_cast<int32_t>(header.start), {}, {}};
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
  write_fst_header(writer, {"vector", std::string(compact ? kCompactType : kStateType), 2, false,
                            lattice.start, lattice.num_states});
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
