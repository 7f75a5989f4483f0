// OpenFst's "vector" and "const" files, and the text form that Kaldi's archives use.
#pragma once

#include "io/fst.h"
#include "io/streams/writer.h"

namespace kx {

constexpr int kFstFirstByte = 0xd6;

// What starts every binary FST, lattices included.
struct FstHeader {
  std::string type, arc_type;
  int32_t version = 2;
  bool aligned = false;
  int64_t start = -1, num_states = 0, num_arcs = 0;
  int64_t size = 0;  // In bytes, with any symbol tables, which are passed over.
};

// `what` is the object that the caller expects, as in "a lattice".
FstHeader read_fst_header(Reader& reader, const char* what);
void write_fst_header(Writer& writer, const FstHeader& header);

Fst read_fst(Reader& reader);
// `constant` chooses the binary layout that Kaldi's decoders load fastest.
void write_fst(Writer& writer, const Fst& fst, bool constant = false);

}  // namespace kx
