// Lattices in OpenFst's binary format and in Kaldi's text format, compact or state-level.
#pragma once

#include "io/fst_io.h"
#include "io/lattice.h"

namespace kx {

// A state-level lattice is made compact as it is read.
Lattice read_binary_lattice(Reader& reader);
Lattice read_text_lattice(Reader& reader);
// Unless `compact`, the lattice must have been through split_arcs.
void write_binary_lattice(Writer& writer, const Lattice& lattice, bool compact);
void write_text_lattice(Writer& writer, const Lattice& lattice, bool compact);

inline Lattice read_lattice(Reader& reader) {
  if (reader.peek() == kFstFirstByte) return read_binary_lattice(reader);
  if (reader.binary()) Reader::unexpected("a lattice", reader.word());
  return read_text_lattice(reader);
}

inline void write_lattice(Writer& writer, const Lattice& lattice, bool compact) {
  const auto write = writer.binary() ? write_binary_lattice : write_text_lattice;
  compact ? write(writer, lattice, true) : write(writer, split_arcs(lattice), false);
}

}  // namespace kx
