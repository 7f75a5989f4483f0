#include "criteria/forward_backward.h"
#include "python/convert.h"
#include "scoring/best_path.h"
#include "scoring/confusion.h"

namespace kx::python {
namespace {

// kaldiext.Arc's fields.
using ArcFields =
    std::tuple<int32_t, std::optional<int32_t>, int32_t, float, float, std::vector<int32_t>>;

Lattice from_arcs(const std::vector<ArcFields>& arcs, int32_t start, int32_t num_states) {
  Lattice lattice{num_states, start, {}, {}};
  require(num_states >= 0, "the number of states is negative");
  for (const auto& [from, to, word, graph, acoustic, ids] : arcs) {
    require(to.value_or(0) >= 0, "an arc goes to a negative state");
    const int32_t begin = length(lattice.ids);
    lattice.ids.insert(lattice.ids.end(), ids.begin(), ids.end());
    lattice.arcs.push_back(
        {from, to.value_or(kFinal), word, graph, acoustic, begin, length(lattice.ids)});
  }
  lattice.finish();
  return lattice;
}

std::vector<ArcFields> to_arcs(const Lattice& lattice) {
  std::vector<ArcFields> arcs;
  for (const Arc& arc : lattice.arcs) {
    const Span<const int32_t> ids = lattice.ids_of(arc);
    arcs.emplace_back(arc.from, arc.to == kFinal ? std::nullopt : std::optional(arc.to), arc.word,
                      arc.graph, arc.acoustic, std::vector<int32_t>(ids.begin(), ids.end()));
  }
  return arcs;
}

// A lattice's or a batch's members as raw bytes, for caches that this same program writes and
// reads.
struct Dump {
  py::list parts;
  py::handle owner;

  template <class T>
  void operator()(const Buffer<T>& values) {
    const auto size = static_cast<py::ssize_t>(values.size() * sizeof(T));
    parts.append(
        py::array_t<uint8_t>(size, reinterpret_cast<const uint8_t*>(values.data()), owner));
  }
  template <class T>
  void operator()(const T& value) {
    parts.append(
        py::array_t<uint8_t>(sizeof value, reinterpret_cast<const uint8_t*>(&value), owner));
  }
};

struct Restore {
  const std::vector<Span<const uint8_t>>& parts;
  size_t next = 0;

  template <class T>
  void operator()(Buffer<T>& values) {
    values.resize(parts.at(next).size() / sizeof(T));
    fill(values.data(), values.size() * sizeof(T));
  }
  template <class T>
  void operator()(T& value) {
    fill(&value, sizeof value);
  }
  void fill(void* data, size_t size) {
    require(parts.at(next).size() == size, "a cached batch of lattices is damaged");
    std::copy_n(parts[next++].data(), size, static_cast<uint8_t*>(data));
  }
};

template <class T>
py::list dumped(py::object self) {
  Dump dump{py::list(), self};
  T::members(self.cast<const T&>(), std::ref(dump));
  return dump.parts;
}

template <class T>
T restored(const py::list& arrays) {
  std::vector<Borrowed<const uint8_t>> held(arrays.size());
  std::vector<Span<const uint8_t>> parts;
  for (size_t i = 0; i < held.size(); ++i) {
    require(held[i].load(arrays[i], 1), "a cached batch of lattices is damaged");
    parts.emplace_back(held[i].data, held[i].shape[0]);
  }
  const py::gil_scoped_release release;
  T value;
  Restore restore{parts};
  T::members(value, std::ref(restore));
  return value;
}

auto to_result(LatticeStats s) {
  return named("LatticeStats", std::move(s.log_totals), std::move(s.accuracies),
               std::move(s.slot_weights));
}

template <class Get>
auto view_of(Get get) {
  return [get](py::object self) { return borrow(get(self.cast<const LatticeBatch&>()), self); };
}

void bind_lattice(py::module_& module) {
  define_result("BestPath", "words transition_ids graph_cost acoustic_cost");
  define_result("EditCounts", "insertions deletions substitutions");
  py::class_<Lattice>(module, "Lattice")
      .def(py::init(&from_arcs), "arcs"_a, "start"_a, "num_states"_a)
      .def_readonly("num_states", &Lattice::num_states)
      .def_readonly("start", &Lattice::start)
      .def_property_readonly("num_arcs", [](const Lattice& self) { return self.arcs.size(); })
      .def_property_readonly("num_arc_frames",
                             [](const Lattice& self) {
                               int64_t frames = 0;
                               for (const Arc& arc : self.arcs) frames += arc.frames();
                               return frames;
                             })
      .def("arcs", &to_arcs)
      .def("copy", [](const Lattice& self) { return self; })
      .def("united", &united, NoGil(), "other"_a)
      .def("dump", &dumped<Lattice>)
      .def_static("restore", &restored<Lattice>, "parts"_a)
      .def(
          "num_frames",
          [](Lattice& self) {
            trim_and_sort(self);
            return state_times(self).back();
          },
          NoGil())
      .def(
          "best_path",
          [](Lattice& self, double graph_scale, double acoustic_scale) {
            trim_and_sort(self);
            Path path = best_path(self, graph_scale, acoustic_scale);
            return named("BestPath", std::move(path.words), std::move(path.ids), path.graph,
                         path.acoustic);
          },
          NoGil(), "graph_scale"_a, "acoustic_scale"_a)
      .def(
          "best_words",
          [](Lattice& self, const std::vector<std::pair<double, double>>& settings) {
            trim_and_sort(self);
            std::vector<Buffer<int32_t>> words;
            for (const auto& [lm_weight, penalty] : settings) {
              words.push_back(best_path(self, 1, 1 / lm_weight, penalty).words);
            }
            return words;
          },
          NoGil(), "settings"_a);
  module.def("edit_operations", &edit_operations, NoGil(), "reference"_a, "hypothesis"_a);
  module.def(
      "edit_distance",
      [](Span<const int32_t> reference, Span<const int32_t> hypothesis) {
        const Edits edits = edit_distance(reference, hypothesis);
        return named("EditCounts", edits.insertions, edits.deletions, edits.substitutions);
      },
      NoGil(), "reference"_a, "hypothesis"_a);
}

void bind_compiler(py::module_& module) {
  py::enum_<Accuracy>(module, "Accuracy")
      .value("NONE", Accuracy::kNone)
      .value("PHONE", Accuracy::kPhone)
      .value("WORD", Accuracy::kWord)
      .value("PHONE_FRAME", Accuracy::kPhoneFrame)
      .value("STATE", Accuracy::kState)
      .value("STATE_FRAME", Accuracy::kStateFrame);
  py::class_<Lexicon>(module, "Lexicon")
      .def(py::init(
               [](std::vector<int32_t> places, decltype(Lexicon::pronunciations) pronunciations) {
                 for (const auto& [word, spellings] : pronunciations) {
                   for (const auto& phones : spellings)
                     require(!phones.empty(), "word ", word, " has no phones");
                 }
                 return Lexicon{std::move(places), std::move(pronunciations)};
               }),
           "places"_a, "pronunciations"_a)
      .def(py::pickle(
          [](const Lexicon& self) { return py::make_tuple(self.places, self.pronunciations); },
          [](const py::tuple& parts) {
            return Lexicon{parts[0].cast<decltype(Lexicon::places)>(),
                           parts[1].cast<decltype(Lexicon::pronunciations)>()};
          }));
  py::class_<AccuracyMeasure>(module, "AccuracyMeasure")
      .def(py::init([](const TransitionModel& model, Accuracy accuracy, double boost,
                       bool boost_states, double max_silence_error, bool count_silence,
                       bool one_silence_class, std::vector<int32_t> silence,
                       std::vector<std::pair<int32_t, int32_t>> phone_map, const Lexicon* lexicon) {
             return AccuracyMeasure(
                 model, {accuracy, boost, boost_states, max_silence_error, count_silence,
                         one_silence_class, silence, phone_map, lexicon ? *lexicon : Lexicon()});
           }),
           py::keep_alive<1, 2>(), "model"_a, "accuracy"_a, "boost"_a, "boost_states"_a,
           "max_silence_error"_a, "count_silence"_a, "one_silence_class"_a, "silence"_a,
           "phone_map"_a, "lexicon"_a);
  py::class_<BatchCompiler>(module, "BatchCompiler")
      .def(py::init<const TransitionModel*, const AccuracyMeasure*>(), py::keep_alive<1, 2>(),
           py::keep_alive<1, 3>(), "model"_a, "metric"_a)
      .def("add", &BatchCompiler::add, NoGil(), "lattice"_a, "reference"_a, "transcript"_a,
           "num_frames"_a)
      .def("finish", &BatchCompiler::finish, NoGil());
  module.def("boost_lattice", &boost_lattice, NoGil(), "model"_a, "metric"_a, "reference"_a,
             "lattice"_a);
}

void bind_confusion(py::module_& module) {
  define_result("ConfusionEntry", "word posterior start end");
  define_result("ConfusionNetwork", "bins risk");
  py::class_<WordLattice>(module, "WordLattice")
      .def(py::init(
               [](const Lattice& lattice, const TransitionModel* model, const Lexicon* lexicon) {
                 const py::gil_scoped_release release;
                 return WordLattice(lattice, model, lexicon);
               }),
           "lattice"_a, "model"_a, "lexicon"_a)
      .def(
          "penalised",
          [](WordLattice copy, double penalty, double graph_scale) {
            for (auto& arc : copy.arcs)
              arc.graph = graph_scale * arc.graph + (arc.word.label != 0 ? penalty : 0);
            return copy;
          },
          NoGil(), "penalty"_a, "graph_scale"_a = 1.0);
  module.def(
      "confusion_network",
      [](const std::vector<std::pair<const WordLattice*, double>>& lattices, double acoustic_scale,
         bool minimise, const std::optional<std::vector<int32_t>>& start) {
        std::vector<WeightedLattice> systems;
        for (const auto& [lattice, weight] : lattices) systems.push_back({lattice, weight});
        const ConfusionNetwork network =
            confusion_network(systems, acoustic_scale, minimise, start);
        std::vector<std::vector<Named<int32_t, double, double, double>>> bins;
        for (const auto& bin : network.bins) {
          bins.emplace_back();
          for (const auto& [word, posterior, start, end] : bin)
            bins.back().push_back(named("ConfusionEntry", word, posterior, start, end));
        }
        return named("ConfusionNetwork", std::move(bins), network.risk);
      },
      NoGil(), "systems"_a, "acoustic_scale"_a, "minimise"_a, "start"_a = py::none());
}

void bind_batch(py::module_& module) {
  define_result("LatticeStats", "log_totals accuracies slot_weights");
  define_result("PairWeights", "numerator denominator");
  py::class_<LatticeBatch>(module, "LatticeBatch")
      .def("__len__", &LatticeBatch::size)
      .def_property_readonly("pairs",
                             [](const LatticeBatch& b) -> const Pairs& { return b.index.pairs; })
      .def_property_readonly("frame_offsets",
                             view_of([](auto& b) -> auto& { return b.frame_begin; }))
      .def_property_readonly("units", view_of([](auto& b) -> auto& { return b.units; }))
      .def_property_readonly("slot_offsets",
                             view_of([](auto& b) -> auto& { return b.index.slots.begin; }))
      .def_property_readonly("slot_ids",
                             view_of([](auto& b) -> auto& { return b.index.slots.values; }))
      .def_property_readonly("pair_of_slot",
                             view_of([](auto& b) -> auto& { return b.index.pair_of_slot; }))
      .def(
          "posteriors",
          [](const LatticeBatch& self, Span<const float> loglikes, double acoustic_scale,
             double graph_scale) {
            return forward_backward(self, loglikes, acoustic_scale, graph_scale, true).slot_weights;
          },
          NoGil(), "loglikes"_a, "acoustic_scale"_a, "graph_scale"_a)
      .def("reference_weights", &reference_weights, NoGil())
      .def(
          "forward_backward",
          [](const LatticeBatch& self, Span<const float> loglikes, double acoustic_scale,
             double graph_scale) {
            return to_result(forward_backward(self, loglikes, acoustic_scale, graph_scale));
          },
          NoGil(), "loglikes"_a, "acoustic_scale"_a, "graph_scale"_a)
      .def(
          "forward_backward_double",
          [](const LatticeBatch& self, Span<const double> loglikes, double acoustic_scale,
             double graph_scale) {
            return to_result(forward_backward_segments(self, self.index.segment_loglikes(loglikes),
                                                       acoustic_scale, graph_scale));
          },
          NoGil(), "loglikes"_a, "acoustic_scale"_a, "graph_scale"_a)
      .def(
          "pair_weights",
          [](const LatticeBatch& self, Span<const double> slot_weights, bool cancel,
             bool drop_frames) {
            PairWeights w = pair_weights(self, slot_weights, {cancel, drop_frames});
            return named("PairWeights", std::move(w.numerator), std::move(w.denominator));
          },
          NoGil(), "slots"_a, "cancel"_a, "drop_frames"_a)
      .def(
          "rescore",
          [](const LatticeBatch& self, Span<const float> loglikes, double old_scale,
             std::vector<Lattice*> lattices) {
            const Buffer<double> sums = self.index.segment_loglikes(loglikes);
            for (int32_t u = 0; u < length(lattices); ++u) {
              require(lattices[u] != nullptr, "a lattice is missing");
              set_acoustic_costs(self, u, sums, old_scale, *lattices[u]);
            }
          },
          NoGil(), "loglikes"_a, "old_scale"_a, "lattices"_a)
      .def("dump", &dumped<LatticeBatch>)
      .def_static("restore", &restored<LatticeBatch>, "parts"_a);
}

}  // namespace

void bind_lattices(py::module_& module) {
  bind_lattice(module);
  bind_compiler(module);
  bind_batch(module);
  bind_confusion(module);
}

}  // namespace kx::python
