#include "io/object.h"

#include <sys/stat.h>

#include "io/foreign.h"
#include "io/lattice_io.h"
#include "io/matrix_io.h"
#include "io/range.h"

namespace kx {
namespace {

struct ObjectWriter {
  Writer& writer;
  const WriteOptions& options;

  void operator()(const Matrix<float>& x) {
    write_compressed(writer, x.view(), options.compression);
  }
  void operator()(const Matrix<double>& x) { write_matrix(writer, x.view()); }
  void operator()(const Buffer<float>& x) { write_vector<float>(writer, x); }
  void operator()(const Buffer<double>& x) { write_vector<double>(writer, x); }
  void operator()(const Buffer<int32_t>& x) { write_int_vector(writer, x); }
  void operator()(const Ragged<int32_t>& x) { write_int_rows(writer, x); }
  void operator()(const Posterior& x) { write_posterior(writer, x); }
  void operator()(const Lattice& x) { write_lattice(writer, x, options.compact); }
  void operator()(const Fst& x) { write_fst(writer, x); }
  void operator()(const Matrix<int32_t>& x) { write_int_pairs(writer, x); }
  void operator()(const Tokens& x) { write_tokens(writer, x); }
  void operator()(int32_t x) { writer.number(x), writer.newline(); }
  void operator()(float x) { writer.number(x), writer.newline(); }
};

template <class T>
T alone_on_line(Reader& reader, T value) {
  require(reader.binary() || reader.end_of_line(), "expected one number, found more on the line");
  return value;
}

Object select_range(const Object& whole, std::string_view range) {
  if (const auto* matrix = std::get_if<Matrix<float>>(&whole)) {
    return Range(range, matrix->rows, matrix->cols).of(*matrix);
  }
  const auto* matrix = std::get_if<Matrix<double>>(&whole);
  require(matrix != nullptr, "only a matrix can have a range");
  return Range(range, matrix->rows, matrix->cols).of(*matrix);
}

// What a matrix was read from: its name and, for a file, which version of the file that was.
std::string identity(const Location& location) {
  struct stat status;
  if (location.kind != Location::Kind::kFile || stat(location.target.c_str(), &status) != 0) {
    return location.describe();
  }
  return concat(location.describe(), ' ', status.st_ino, ' ', status.st_size, ' ', status.st_ctime);
}

}  // namespace

Object read_object(Reader& reader, ObjectKind kind) {
  if (kind != ObjectKind::kHtkMatrix && kind != ObjectKind::kSphinxMatrix) reader.read_header();
  switch (kind) {
    case ObjectKind::kMatrix:
      return read_matrix<float>(reader);
    case ObjectKind::kDoubleMatrix:
      return read_matrix<double>(reader);
    case ObjectKind::kVector:
      return read_vector<float>(reader);
    case ObjectKind::kDoubleVector:
      return read_vector<double>(reader);
    case ObjectKind::kIntVector:
      return read_int_vector(reader);
    case ObjectKind::kIntRows:
      return read_int_rows(reader);
    case ObjectKind::kPosterior:
      return read_posterior(reader);
    case ObjectKind::kLattice:
      return read_lattice(reader);
    case ObjectKind::kTokens:
      return read_tokens(reader);
    case ObjectKind::kInt:
      return alone_on_line(reader, reader.int32());
    case ObjectKind::kFloat:
      return alone_on_line(reader, static_cast<float>(reader.real()));
    case ObjectKind::kFst:
      return read_fst(reader);
    case ObjectKind::kIntPairs:
      return read_int_pairs(reader);
    case ObjectKind::kHtkMatrix:
      return read_htk_matrix(reader);
    case ObjectKind::kSphinxMatrix:
      return read_sphinx_matrix(reader);
  }
  fail("unknown kind of object");
}

void write_object(Writer& writer, const Object& object, const WriteOptions& options) {
  if (!std::holds_alternative<Lattice>(object) && !std::holds_alternative<Tokens>(object) &&
      !std::holds_alternative<Fst>(object)) {
    writer.write_header();
  }
  std::visit(ObjectWriter{writer, options}, object);
}

Object ObjectLoader::load(const Location& location) {
  return in_context([&] { return location.describe(); },
                    [&] {
                      if (!location.range.empty()) return load_range(location);
                      Reader reader(location);
                      Object object = read_object(reader, kind_);
                      reader.finish();
                      return object;
                    });
}

Object ObjectLoader::load_range(const Location& location) {
  const std::string name = identity(location);
  if (const std::lock_guard<std::mutex> lock(mutex_); name == last_name_) {
    return select_range(last_, location.range);
  }
  Reader reader(location);
  const bool single = kind_ == ObjectKind::kMatrix;
  if ((single || kind_ == ObjectKind::kDoubleMatrix) && reader.seekable() && reader.peek() == 0) {
    reader.read_header();
    if (single) return read_matrix<float>(reader, location.range);
    return read_matrix<double>(reader, location.range);
  }
  Object whole = read_object(reader, kind_);
  reader.finish();
  const std::lock_guard<std::mutex> lock(mutex_);
  last_name_ = name;
  last_ = std::move(whole);
  return select_range(last_, location.range);
}

}  // namespace kx
