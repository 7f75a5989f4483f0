#include "feat/frontend.h"
#include "fmpe/context.h"
#include "fmpe/fmpe_io.h"
#include "fmpe/projection.h"
#include "fmpe/selection.h"
#include "python/gmm_arrays.h"

namespace kx::python {
namespace {

using Floats = MatrixView<const float>;
using Ints = MatrixView<const int32_t>;

void bind_fmpe_files(py::module_& module) {
  module.def(
      "read_fmpe",
      [](const Name& name) {
        FmpeFile f = read_one(name, read_fmpe);
        return std::tuple(to_arrays(std::move(f.ubm)), f.contexts, f.post_scale,
                          std::move(f.projection), std::move(f.cholesky));
      },
      NoGil());
  module.def(
      "write_fmpe",
      [](const Name& name, const GmmViews& ubm, const std::string& contexts, float post_scale,
         Floats projection, Floats cholesky, bool binary) {
        const FmpeFile fmpe{from_arrays(ubm), contexts, post_scale, copy(projection),
                            copy(cholesky)};
        write_one(name, binary, [&](Writer& writer) { write_fmpe(writer, fmpe); });
      },
      NoGil());
  module.def(
      "read_fmpe_stats",
      [](const Name& name) {
        FmpeStatsFile stats = read_one(name, read_fmpe_stats);
        return std::tuple(std::move(stats.parts), std::move(stats.checks));
      },
      NoGil());
  module.def(
      "write_fmpe_stats",
      [](const Name& name, Floats parts, MatrixView<const double> checks, bool binary) {
        write_one(name, binary,
                  [&](Writer& writer) { write_fmpe_stats(writer, {copy(parts), copy(checks)}); });
      },
      NoGil());
}

}  // namespace

void bind_features(py::module_& module) {
  module.def("normalise", &normalise, NoGil());
  module.def("add_deltas", &add_deltas, NoGil());
  module.def("splice_and_project", &splice_and_project, NoGil());

  module.def(
      "select_gaussians",
      [](const Scorer& ubm, const Expanded& x, int32_t n) {
        Selection s = select_gaussians(ubm, x, n);
        return std::tuple(std::move(s.gaussians), std::move(s.posteriors), s.total_loglike);
      },
      NoGil());
  module.def(
      "select_in_clusters",
      [](const Scorer& centres, const Scorer& clusters, const Expanded& x, int32_t searched,
         int32_t n) {
        Selection s = select_in_clusters(centres, clusters, x, searched, n);
        return std::tuple(std::move(s.gaussians), std::move(s.posteriors), s.total_loglike);
      },
      NoGil());
  module.def("parse_contexts", [](const std::string& text) {
    std::vector<std::tuple<int32_t, int32_t, float>> taps;
    for (const Tap& tap : parse_contexts(text))
      taps.emplace_back(tap.context, tap.offset, tap.weight);
    return taps;
  });
  module.def("collapse_contexts", &collapse_contexts, NoGil());
  module.def("collapse_contexts_back", &collapse_contexts_back, NoGil());
  module.def("accumulate_context_gradient", &accumulate_context_gradient, NoGil());
  module.def("selected_loglikes", &selected_loglikes, NoGil());
  module.def("accumulate_checks", &accumulate_checks, NoGil());

  py::class_<Projection>(module, "Projection")
      .def(py::init([](Floats means, Floats inv_stds, float post_scale, const std::string& contexts,
                       bool offsets, bool whole_z) {
        return Projection(copy(means), copy(inv_stds), post_scale, contexts, offsets, whole_z);
      }))
      .def_property_readonly(
          "shape", [](const Projection& self) { return std::pair(self.rows(), self.cols()); })
      .def(
          "apply",
          [](const Projection& self, Floats m, Floats x, Span<const int32_t> begin, Ints gaussians,
             Floats posteriors) { return self.apply(m, {x, begin, gaussians, posteriors}); },
          NoGil())
      .def(
          "accumulate",
          [](const Projection& self, Floats x, Span<const int32_t> begin, Ints gaussians,
             Floats posteriors, Floats d, MatrixView<float> gradient, MatrixView<float> magnitude,
             MatrixView<float> squares, Span<double> counts) {
            self.accumulate({x, begin, gaussians, posteriors}, d,
                            {gradient, magnitude, squares, counts});
          },
          NoGil());
  bind_fmpe_files(module);
}

}  // namespace kx::python
