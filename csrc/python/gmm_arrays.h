// Diagonal GMMs as Python sees them: (offsets, gconsts, weights, means_invvars, inv_vars).
#pragma once

#include "gmm/gmm_io.h"
#include "python/convert.h"

namespace kx::python {

using GmmViews = std::tuple<Span<const int32_t>, Span<const float>, Span<const float>,
                            MatrixView<const float>, MatrixView<const float>>;

inline auto to_arrays(DiagGmms&& gmms) {
  return std::tuple(std::move(gmms.offsets), std::move(gmms.gconsts), std::move(gmms.weights),
                    std::move(gmms.means_invvars), std::move(gmms.inv_vars));
}

inline DiagGmms from_arrays(const GmmViews& views) {
  const auto& [offsets, gconsts, weights, means_invvars, inv_vars] = views;
  DiagGmms gmms{copy(offsets), copy(gconsts), copy(weights), copy(means_invvars), copy(inv_vars)};
  gmms.check();
  return gmms;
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
