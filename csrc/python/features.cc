#include "adaptation/rows.h"
#include "features/durations.h"
#include "features/packing.h"
#include "features/pipeline.h"
#include "features/pitch.h"
#include "features/waveform.h"
#include "fmpe/context.h"
#include "fmpe/fmpe_io.h"
#include "fmpe/projection.h"
#include "fmpe/selection.h"
#include "python/gmm_arrays.h"

namespace kx::python {
namespace {

using Floats = MatrixView<const float>;
using Ints = MatrixView<const int32_t>;

auto to_result(Selection s) {
  return named("Selection", std::move(s.gaussians), std::move(s.posteriors), s.total_loglike);
}

void bind_fmpe_files(py::module_& module) {
  define_result("FmpeFile", "ubm contexts post_scale projection cholesky");
  define_result("FmpeStatsFile", "parts checks");
  module.def(
      "read_fmpe",
      [](const Name& name) {
        FmpeFile f = read_one(name, read_fmpe);
        return named("FmpeFile", to_arrays(std::move(f.ubm)), f.contexts, f.post_scale,
                     std::move(f.projection), std::move(f.cholesky));
      },
      NoGil(), "source"_a);
  module.def(
      "write_fmpe",
      [](const Name& name, const GmmViews& ubm, const std::string& contexts, float post_scale,
         Floats projection, Floats cholesky, bool binary) {
        const FmpeFile fmpe{from_arrays(ubm), contexts, post_scale, copy(projection),
                            copy(cholesky)};
        write_one(name, binary, [&](Writer& writer) { write_fmpe(writer, fmpe); });
      },
      NoGil(), "target"_a, "ubm"_a, "contexts"_a, "post_scale"_a, "projection"_a, "cholesky"_a,
      "binary"_a);
  module.def(
      "read_fmpe_stats",
      [](const Name& name) {
        FmpeStatsFile stats = read_one(name, read_fmpe_stats);
        return named("FmpeStatsFile", std::move(stats.parts), std::move(stats.checks));
      },
      NoGil(), "source"_a);
  module.def(
      "write_fmpe_stats",
      [](const Name& name, Floats parts, MatrixView<const double> checks, bool binary) {
        write_one(name, binary,
                  [&](Writer& writer) { write_fmpe_stats(writer, {copy(parts), copy(checks)}); });
      },
      NoGil(), "target"_a, "parts"_a, "checks"_a, "binary"_a);
}

}  // namespace

void bind_features(py::module_& module) {
  define_result("Selection", "gaussians posteriors loglike");
  define_result("Tap", "context offset weight");
  module.def("update_rows", &update_rows, NoGil(), "count"_a, "resting"_a, "inverses"_a, "w"_a,
             "inverse"_a);
  module.def("resample", &resample, NoGil(), "wave"_a, "from_rate"_a, "to_rate"_a);
  module.def("low_pass", &low_pass, NoGil(), "wave"_a, "from_rate"_a, "to_rate"_a, "cutoff"_a,
             "zeros"_a);
  module.def(
      "track_pitch",
      [](Span<const float> signal, Span<const float> ballasts, float rate, int32_t window,
         int32_t shift, bool snip_edges, float preemphasis, float min_f0, float max_f0,
         float soft_min_f0, float penalty_factor, float delta_pitch,
         int32_t upsample_filter_width) {
        return track_pitch(signal, ballasts,
                           {rate, window, shift, snip_edges, preemphasis, min_f0, max_f0,
                            soft_min_f0, penalty_factor, delta_pitch, upsample_filter_width});
      },
      NoGil(), "signal"_a, "ballasts"_a, "rate"_a, "window"_a, "shift"_a, "snip_edges"_a,
      "preemphasis"_a, "min_f0"_a, "max_f0"_a, "soft_min_f0"_a, "penalty_factor"_a, "delta_pitch"_a,
      "upsample_filter_width"_a);
  module.def("best_runs", &best_runs, NoGil(), "scores"_a, "least_run"_a, "least_gap"_a,
             "penalty"_a);
  module.def("power_spectra", &power_spectra, NoGil(), "frames"_a);
  module.def("add_dither", &add_dither, NoGil(), "wave"_a, "scale"_a, "seed"_a);
  module.def(
      "cut_frames",
      [](Span<const float> wave, Span<const float> window, int64_t first_sample, int32_t shift,
         bool remove_dc, float preemphasis, bool raw_energy, MatrixView<float> frames) {
        return cut_frames(wave, window, {first_sample, shift, remove_dc, preemphasis, raw_energy},
                          frames);
      },
      NoGil(), "wave"_a, "window"_a, "first_sample"_a, "shift"_a, "remove_dc"_a, "preemphasis"_a,
      "raw_energy"_a, "frames"_a);
  module.def("all_within", &all_within, "x"_a, "limit"_a);
  module.def("normalise", &normalise, NoGil(), "x"_a, "scale"_a, "shift"_a);
  module.def("add_deltas", &add_deltas, NoGil(), "x"_a, "order"_a, "window"_a);
  module.def("splice_and_project", &splice_and_project, NoGil(), "x"_a, "left"_a, "right"_a,
             "weights"_a, "bias"_a);
  module.def("mixed_affine", &mixed_affine, NoGil(), "x"_a, "offsets"_a, "mixes"_a, "directions"_a);
  define_result("PackedRows", "values units");
  module.def(
      "pack_rows",
      [](Floats m) {
        PackedRows packed = pack_rows(m);
        return named("PackedRows", std::move(packed.values), std::move(packed.units));
      },
      NoGil(), "m"_a);
  module.def("unpack_rows", &unpack_rows, NoGil(), "values"_a, "units"_a);

  module.def(
      "select_gaussians",
      [](const Scorer& ubm, const Expanded& x, int32_t n) {
        return to_result(select_gaussians(ubm, x, n));
      },
      NoGil(), "ubm"_a, "phi"_a, "n"_a);
  module.def(
      "select_rounded",
      [](const Scorer& ubm, const RoundedScorer& rounded, Floats x, int32_t n) {
        return to_result(select_rounded(ubm, rounded, x, n));
      },
      NoGil(), "ubm"_a, "rounded"_a, "x"_a, "n"_a);
  module.def(
      "select_in_clusters",
      [](const Scorer& centres, const Scorer& clusters, const Expanded& x, int32_t searched,
         int32_t n) { return to_result(select_in_clusters(centres, clusters, x, searched, n)); },
      NoGil(), "centres"_a, "clusters"_a, "phi"_a, "searched"_a, "n"_a);
  module.def(
      "parse_contexts",
      [](const std::string& text) {
        std::vector<Named<int32_t, int32_t, float>> taps;
        for (const Tap& tap : parse_contexts(text))
          taps.push_back(named("Tap", tap.context, tap.offset, tap.weight));
        return taps;
      },
      "text"_a);
  module.def("collapse_contexts", &collapse_contexts, NoGil(), "z"_a, "weights"_a, "offsets"_a,
             "dim"_a);
  module.def("collapse_contexts_back", &collapse_contexts_back, NoGil(), "d"_a, "weights"_a,
             "offsets"_a);
  module.def("accumulate_context_gradient", &accumulate_context_gradient, NoGil(), "z"_a, "d"_a,
             "offsets"_a, "total"_a);
  module.def("selected_loglikes", &selected_loglikes, NoGil(), "gconsts"_a, "w"_a, "x"_a,
             "gaussians"_a);
  module.def("accumulate_checks", &accumulate_checks, NoGil(), "y"_a, "direct"_a, "indirect"_a,
             "checks"_a);

  py::class_<RoundedProjection>(module, "RoundedProjection");
  py::class_<Projection>(module, "Projection")
      .def(py::init([](Floats means, Floats inv_stds, float post_scale, const std::string& contexts,
                       bool offsets, bool whole_z) {
             return Projection(copy(means), copy(inv_stds), post_scale, contexts, offsets, whole_z);
           }),
           "means"_a, "inv_stds"_a, "post_scale"_a, "contexts"_a, "offsets"_a, "whole_z"_a)
      .def_property_readonly(
          "shape", [](const Projection& self) { return std::pair(self.rows(), self.cols()); })
      .def("round", &Projection::round, NoGil(), "m"_a)
      .def(
          "apply",
          [](const Projection& self, Floats m, const RoundedProjection* rounded, Floats x,
             Span<const int32_t> begin, Ints gaussians, Floats posteriors) {
            return self.apply(m, rounded, {x, begin, gaussians, posteriors});
          },
          NoGil(), "m"_a, "rounded"_a, "x"_a, "offsets"_a, "gaussians"_a, "posteriors"_a)
      .def(
          "accumulate",
          [](const Projection& self, Floats x, Span<const int32_t> begin, Ints gaussians,
             Floats posteriors, Floats d, MatrixView<float> gradient, MatrixView<float> magnitude,
             MatrixView<float> squares, Span<double> counts, bool may_round) {
            self.accumulate({x, begin, gaussians, posteriors}, d,
                            {gradient, magnitude, squares, counts}, may_round);
          },
          NoGil(), "x"_a, "offsets"_a, "gaussians"_a, "posteriors"_a, "d"_a, "gradient"_a,
          "magnitude"_a, "squares"_a, "counts"_a, "may_round"_a);
  bind_fmpe_files(module);
}

}  // namespace kx::python
