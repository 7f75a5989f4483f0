// The objects that a table can hold.
#pragma once

#include <mutex>
#include <variant>

#include "io/compressed.h"
#include "io/fst.h"
#include "io/lattice.h"
#include "io/sequence_io.h"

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
  kFst,
  kIntPairs,
  kHtkMatrix,  // These two can only be read.
  kSphinxMatrix,
};

using Object =
    std::variant<Matrix<float>, Matrix<double>, Buffer<float>, Buffer<double>, Buffer<int32_t>,
                 Ragged<int32_t>, Posterior, Lattice, Tokens, int32_t, float, Fst, Matrix<int32_t>>;

struct WriteOptions {
  Compression compression = Compression::kNone;  // For float matrices.
  bool compact = true;                           // For lattices.
};

// Both include the object's header.
Object read_object(Reader& reader, ObjectKind kind);
void write_object(Writer& writer, const Object& object, const WriteOptions& options);

// Reads the objects that scp entries or file names point at, and applies their ranges.
//
// A range of a binary matrix in a plain file is read alone. Any other matrix must be read whole, so
// the last one is kept for the ranges that follow. It is safe to share between threads.
class ObjectLoader {
 public:
  explicit ObjectLoader(ObjectKind kind) : kind_(kind) {}
  Object load(const Location& location);

 private:
  Object load_range(const Location& location);

  ObjectKind kind_;
  std::mutex mutex_;
  std::string last_name_;
  Object last_;
};

}  // namespace kx
