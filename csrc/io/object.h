// The objects that a table can hold.
#pragma once

#include <variant>

#include "io/compressed.h"
#include "io/sequence_io.h"
#include "lattice/lattice.h"

namespace kx {

enum class ObjectKind {
  kMatrix,        // Any matrix, as float.
  kDoubleMatrix,  // Any matrix, as double.
  kVector,
  kDoubleVector,
  kIntVector,
  kIntRows,
  kPosterior,
  kLattice,
  kTokens,
  kInt,
  kFloat,
  kHtkMatrix,  // These two can only be read.
  kSphinxMatrix,
};

using Object =
    std::variant<Matrix<float>, Matrix<double>, Buffer<float>, Buffer<double>, Buffer<int32_t>,
                 Ragged<int32_t>, Posterior, Lattice, Tokens, int32_t, float>;

struct WriteOptions {
  Compression compression = Compression::kNone;  // For float matrices.
  bool compact = true;                           // For lattices.
};

// Both include the object's header.
Object read_object(Reader& reader, ObjectKind kind);
void write_object(Writer& writer, const Object& object, const WriteOptions& options);

// Reads the object that an scp entry or a file name points at, and applies its range.
Object read_object(const Location& location, ObjectKind kind);

}  // namespace kx
