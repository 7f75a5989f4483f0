// Diagonal GMMs as Python sees them: (offsets, gconsts, weights, means_invvars, inv_vars).
#pragma once

#include "models/gmm_io.h"
#include "models/loglikes.h"
#include "python/convert.h"

// Python passes (array, products): 0 for none, 1 for squares and 2 for the outer product.
template <>
struct pybind11::detail::type_caster<kx::Expanded> {
  PYBIND11_TYPE_CASTER(kx::Expanded, const_name("tuple[numpy.ndarray, int]"));
  make_caster<kx::MatrixView<const float>> rows;

  bool load(handle source, bool) {
    if (!isinstance<tuple>(source) || len(source) != 2) return false;
    const auto parts = reinterpret_borrow<tuple>(source);
    if (!rows.load(parts[0], true)) return false;
    const int products = parts[1].cast<int>();
    value = {rows, static_cast<kx::Products>(products)};
    if (products < 0 || products > 2 || (products == 2 && value.rows.cols > kx::kMaxDim))
      return false;
    return true;
  }
};

namespace kx::python {

using GmmViews = std::tuple<Span<const int32_t>, Span<const float>, Span<const float>,
                            MatrixView<const float>, MatrixView<const float>>;

inline auto to_arrays(DiagGmms&& gmms) {
  return named("GmmArrays", std::move(gmms.offsets), std::move(gmms.gconsts),
               std::move(gmms.weights), std::move(gmms.means_invvars), std::move(gmms.inv_vars));
}

inline DiagGmms from_arrays(const GmmViews& views) {
  const auto& [offsets, gconsts, weights, means_invvars, inv_vars] = views;
  DiagGmms gmms{copy(offsets), copy(gconsts), copy(weights), copy(means_invvars), copy(inv_vars)};
  gmms.check();
  return gmms;
}

// Reads a file that holds one object, unless that is in our own format.
template <class Parse>
auto read_one(const Name& name, Parse parse) {
  return read_file(name.input(), [&](Reader& reader) {
    if (reader.binary() || reader.peek() != 'K') return parse(reader);
    const std::string magic = reader.line();
    if (magic != "KALDIEXT") Reader::unexpected("a model or a transform", magic);
    throw OwnFormat{name.input().describe(), magic + "\n" + reader.rest()};
  });
}

// Writes a file that holds one object.
template <class Print>
void write_one(const Name& name, bool binary, Print print) {
  write_file(name.output(), binary, [&](Writer& writer) {
    writer.write_header();
    print(writer);
  });
}

}  // namespace kx::python
