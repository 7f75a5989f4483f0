#include "criteria/frame_competitors.h"
#include "models/block_scorer.h"
#include "models/rounded_scorer.h"
#include "python/gmm_arrays.h"
#include "search/realign.h"

namespace kx::python {
namespace {

template <class Field>
auto for_each_id(Field field) {
  return [field](const TransitionModel& model) {
    Buffer<int32_t> values;
    for (int32_t id = 0; id <= model.num_ids(); ++id) values.push_back(model[id].*field);
    return values;
  };
}

py::bytes to_bytes(const TransitionModel& model) {
  std::string bytes;
  Writer writer(memory_sink(bytes), true);
  model.write(writer);
  writer.commit();
  return bytes;
}

TransitionModel from_bytes(const py::bytes& bytes) {
  Reader reader(memory_source(bytes));
  reader.set_binary(true);
  return TransitionModel(reader);
}

void bind_transitions(py::module_& module) {
  py::class_<TransitionModel>(module, "TransitionModel",
                              "What each transition-id stands for. Ids count from 1, so the arrays "
                              "have an unused entry at 0.")
      .def_property_readonly("num_ids", &TransitionModel::num_ids)
      .def_property_readonly("num_pdfs", &TransitionModel::num_pdfs)
      .def_property_readonly("pdfs", for_each_id(&Transition::pdf), "The pdf of each id.")
      .def_property_readonly("phones", for_each_id(&Transition::phone), "The phone of each id.")
      .def("__repr__",
           [](const TransitionModel& self) {
             return concat("<TransitionModel: ", self.num_ids(), " transition-ids, ",
                           self.num_pdfs(), " pdfs>");
           })
      .def(py::pickle(&to_bytes, &from_bytes));
  module.def("transitions_to_bytes", &to_bytes, "model"_a);
  module.def("transitions_from_bytes", &from_bytes, "data"_a);
  module.def("check_transition_ids", &TransitionModel::check_ids, "model"_a, "ids"_a);
}

void bind_files(py::module_& module) {
  define_result("GmmArrays", "offsets gconsts weights means_invvars inv_vars");
  define_result("ModelFile", "transitions pdfs");
  define_result("GmmStatsFile",
                "offsets flags dim occupancy sums squares transition_counts loglike frames");
  module.def(
      "read_transitions",
      [](const Name& name) {
        return read_one(name, [](Reader& reader) { return TransitionModel(reader); });
      },
      NoGil(), "source"_a);
  module.def(
      "read_pdfs", [](const Name& name) { return to_arrays(read_one(name, read_pdfs)); }, NoGil(),
      "source"_a);
  module.def(
      "read_model",
      [](const Name& name) {
        return read_one(name, [](Reader& reader) {
          TransitionModel transitions(reader);
          DiagGmms gmms = read_pdfs(reader);
          require(gmms.size() == transitions.num_pdfs(), "the transition model has ",
                  transitions.num_pdfs(), " pdfs, but there are ", gmms.size(), " GMMs");
          return named("ModelFile", std::move(transitions), to_arrays(std::move(gmms)));
        });
      },
      NoGil(), "source"_a);
  module.def(
      "write_model",
      [](const Name& name, const TransitionModel* transitions, const std::optional<py::tuple>& pdfs,
         bool binary) {
        std::optional<DiagGmms> gmms;
        py::detail::make_caster<GmmViews> caster;
        if (pdfs && !caster.load(*pdfs, true)) throw py::type_error("expected the arrays of a GMM");
        const py::gil_scoped_release release;
        if (pdfs) gmms = from_arrays(static_cast<GmmViews>(caster));
        write_one(name, binary, [&](Writer& writer) {
          if (transitions) transitions->write(writer);
          if (gmms) write_pdfs(writer, *gmms);
        });
      },
      "target"_a, "transitions"_a, "pdfs"_a, "binary"_a);
  module.def(
      "read_gmm", [](const Name& name) { return to_arrays(read_one(name, read_gmm)); }, NoGil(),
      "source"_a);
  module.def(
      "write_gmm",
      [](const Name& name, const GmmViews& views, bool binary) {
        const DiagGmms gmms = from_arrays(views);
        require(gmms.size() == 1, "only a single mixture can be written as a GMM");
        write_one(name, binary, [&](Writer& writer) { write_gmm(writer, gmms); });
      },
      NoGil(), "target"_a, "gmm"_a, "binary"_a);
  module.def(
      "read_gmm_stats",
      [](const Name& name) {
        GmmStats s = read_one(name, read_gmm_stats);
        return named("GmmStatsFile", std::move(s.offsets), s.flags, s.dim, std::move(s.occupancy),
                     std::move(s.sums), std::move(s.squares), std::move(s.transition_counts),
                     s.total_loglike, s.total_frames);
      },
      NoGil(), "source"_a);
  module.def(
      "write_gmm_stats",
      [](const Name& name, Span<const int32_t> offsets, uint16_t flags, int32_t dim,
         Span<const double> occupancy, MatrixView<const double> sums,
         MatrixView<const double> squares, Span<const double> transitions, double loglike,
         double frames, bool binary) {
        const GmmStats stats{copy(offsets),     flags,      dim,
                             copy(occupancy),   copy(sums), copy(squares),
                             copy(transitions), loglike,    frames};
        write_one(name, binary, [&](Writer& writer) { write_gmm_stats(writer, stats); });
      },
      NoGil(), "target"_a, "offsets"_a, "flags"_a, "dim"_a, "occupancy"_a, "sums"_a, "squares"_a,
      "transition_counts"_a, "loglike"_a, "frames"_a, "binary"_a);
}

void bind_scoring(py::module_& module) {
  define_result("GroupedPairs", "pairs pair_of_id");
  define_result("CompetitorWeights", "weights log_posterior");
  module.def(
      "competitor_weights",
      [](const Pairs& pairs, Span<const float> loglikes, Span<const int32_t> aligned,
         Span<const float> log_priors, float scale, float least) {
        CompetitorWeights result =
            competitor_weights(pairs, loglikes, aligned, log_priors, scale, least);
        return named("CompetitorWeights", std::move(result.weights), result.log_posterior);
      },
      NoGil(), "pairs"_a, "loglikes"_a, "aligned"_a, "log_priors"_a, "scale"_a, "least"_a);
  py::class_<Pairs>(module, "Pairs")
      .def(
          py::init([](Span<const int32_t> offsets, Span<const int32_t> frames, int32_t num_frames) {
            const py::gil_scoped_release release;
            check_offsets(offsets, frames.size(), "the pdfs' offsets");
            int outside = num_frames < 0;
            for (const int32_t frame : frames) outside |= frame < 0 || frame >= num_frames;
            require(!outside, "a pair's frame is out of range");
            return Pairs{num_frames, {copy(offsets), copy(frames)}};
          }),
          "offsets"_a, "frames"_a, "num_frames"_a)
      .def("__len__", &Pairs::size)
      .def_property_readonly(
          "offsets", [](py::object self) { return borrow(self.cast<Pairs&>().frames.begin, self); })
      .def_property_readonly("frames", [](py::object self) {
        return borrow(self.cast<Pairs&>().frames.values, self);
      });
  module.def(
      "group_pairs",
      [](const TransitionModel& model, Span<const int32_t> begin, Span<const int32_t> ids) {
        Buffer<int32_t> pair_of_id;
        Pairs pairs = group_pairs(model, begin, ids, pair_of_id);
        return named("GroupedPairs", std::move(pairs), std::move(pair_of_id));
      },
      NoGil(), "model"_a, "offsets"_a, "ids"_a);

  module.def("project_expanded", &project_expanded, NoGil(), "phi"_a, "weights"_a);
  module.def("realign", &realign, NoGil(), "model"_a, "scorer"_a, "phi"_a, "alignment"_a,
             "offsets"_a, "reach"_a);
  module.def("every_frame", &every_frame, "frames"_a);

  py::class_<Scorer>(module, "Scorer")
      .def(py::init([](Span<const int32_t> offsets, Span<const float> gconsts,
                       MatrixView<const float> w,
                       std::optional<MatrixView<const float>> precisions) {
             const py::gil_scoped_release release;
             return Scorer(offsets, gconsts, w, precisions.value_or(MatrixView<const float>()));
           }),
           "offsets"_a, "gconsts"_a, "w"_a, "precisions"_a = py::none())
      .def("accumulate", &Scorer::accumulate, NoGil(), "pairs"_a, "y"_a, "occupancy"_a, "sums"_a)
      .def(
          "all_loglikes",
          [](const Scorer& self, const Expanded& phi) {
            return BlockScorer(self).all_loglikes(phi);
          },
          NoGil(), "phi"_a);
  py::class_<BlockScorer>(module, "BlockScorer")
      .def(py::init<const Scorer&>(), "scorer"_a)
      .def("all_loglikes", &BlockScorer::all_loglikes, NoGil(), "phi"_a);
  py::class_<RoundedScorer>(module, "RoundedScorer")
      .def(py::init<Span<const int32_t>, Span<const float>, MatrixView<const float>,
                    Span<const float>, Span<const float>>(),
           "offsets"_a, "gconsts"_a, "w"_a, "scale"_a, "shift"_a)
      .def("all_loglikes", &RoundedScorer::all_loglikes, NoGil(), "y"_a);
  py::class_<Scores>(module, "Scores")
      .def(py::init([](const Scorer& scorer, const Pairs& pairs, const Expanded& phi,
                       std::optional<Span<const int32_t>> frame_flags) {
             const py::gil_scoped_release release;
             return std::make_unique<Scores>(scorer, pairs, phi,
                                             frame_flags.value_or(Span<const int32_t>()));
           }),
           py::keep_alive<1, 2>(), py::keep_alive<1, 3>(), "scorer"_a, "pairs"_a, "phi"_a,
           "frame_flags"_a = py::none())
      .def_property_readonly(
          "loglikes", [](py::object self) { return borrow(self.cast<Scores&>().loglikes(), self); })
      .def("total", &Scores::total, NoGil(), "weights"_a)
      .def("accumulate", &Scores::accumulate, NoGil(), "weights"_a, "phi"_a, "occupancy"_a,
           "sums"_a)
      .def("count", &Scores::count, NoGil(), "weights"_a, "occupancy"_a)
      .def("backpropagate", &Scores::backpropagate, NoGil(), "weights"_a, "rows"_a, "phi"_a);
}

}  // namespace

void bind_models(py::module_& module) {
  bind_transitions(module);
  bind_files(module);
  bind_scoring(module);
}

}  // namespace kx::python
