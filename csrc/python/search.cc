#include "io/fst_io.h"
#include "python/gmm_arrays.h"
#include "scoring/word_arcs.h"
#include "search/aligner.h"
#include "search/boundaries.h"
#include "search/decoder.h"
#include "search/fst_operations.h"
#include "search/lattice_paths.h"
#include "search/loose_aligner.h"
#include "search/training_graph.h"

namespace kx::python {
namespace {

Lattice sorted(Lattice lattice) {
  trim_and_sort(lattice);
  return lattice;
}

// A row of `arcs` is the state that it leaves, its input, its output and the state that it enters.
Fst make_fst(int32_t start, Span<const float> finals, MatrixView<const int32_t> arcs,
             Span<const float> weights) {
  require(arcs.cols == 4 && arcs.rows == length(weights), "each arc needs one weight");
  const py::gil_scoped_release release;
  FstBuilder builder(length(finals));
  for (int32_t state = 0; state < length(finals); ++state) builder.set_final(state, finals[state]);
  for (int32_t a = 0; a < arcs.rows; ++a) {
    const int32_t* row = arcs.row(a);
    require(row[0] >= 0 && row[0] < length(finals), "the FST has no state ", row[0]);
    builder.add_arc(row[0], {row[1], row[2], weights[a], row[3]});
  }
  Fst fst = builder.finish(start);
  fst.check();
  return fst;
}

auto fst_arrays(const Fst& fst) {
  Matrix<int32_t> arcs(length(fst.arcs.values), 4);
  Buffer<float> weights;
  int32_t* out = arcs.values.data();
  for (int32_t state = 0; state < fst.num_states(); ++state) {
    for (const FstArc& arc : fst.arcs.row(state)) {
      for (const int32_t value : {state, arc.input, arc.output, arc.to}) *out++ = value;
      weights.push_back(arc.weight);
    }
  }
  return named("FstArrays", fst.start, fst.finals, std::move(arcs), std::move(weights));
}

void bind_graphs(py::module_& module) {
  define_result("FstArrays", "start finals arcs weights");
  py::class_<Fst>(module, "Fst")
      .def(py::init(&make_fst), "start"_a, "finals"_a, "arcs"_a, "weights"_a)
      .def("arrays", &fst_arrays)
      .def_property_readonly("num_states", &Fst::num_states)
      .def_property_readonly("num_arcs", [](const Fst& self) { return self.arcs.values.size(); })
      .def(
          "write",
          [](const Fst& self, const Name& name, bool constant) {
            write_file(name.output(), true,
                       [&](Writer& writer) { write_fst(writer, self, constant); });
          },
          NoGil(), "target"_a, "constant"_a)
      .def("push_evenly", &push_evenly, NoGil())
      .def("without_local_epsilons", &remove_local_epsilons, NoGil(), "last_label"_a)
      .def("without_word", &without_word, NoGil(), "word"_a)
      .def("with_hmms", &expand_hmms, NoGil(), "labels"_a, "tree"_a, "model"_a,
           "transition_scale"_a)
      .def("with_self_loops", &add_self_loops, NoGil(), "model"_a, "scale"_a, "reorder"_a,
           "most_copied"_a = -1)
      .def("add_transition_costs", &add_transition_costs, NoGil(), "model"_a, "transition_scale"_a,
           "self_loop_scale"_a);
  module.def("loops_last", &loops_last, "model"_a, "ids"_a);
  module.def("shares_loop_pdfs", &TransitionModel::shares_loop_pdfs, "model"_a);
  module.def("unigram_grammar", &unigram_grammar, "counts"_a);
  py::class_<Tree>(module, "Tree")
      .def(py::init([](const Name& name) {
             const py::gil_scoped_release release;
             return read_file(name.input(), [](Reader& reader) { return Tree(reader); });
           }),
           "source"_a)
      .def_property_readonly("context_width", &Tree::context_width)
      .def_property_readonly("central_position", &Tree::central_position)
      .def_property_readonly("num_pdfs", &Tree::num_pdfs)
      .def("check", &check_tree, "model"_a)
      .def(
          "write",
          [](const Tree& self, const Name& name, bool binary) {
            write_one(name, binary, [&](Writer& writer) { self.write(writer); });
          },
          NoGil(), "target"_a, "binary"_a);
  py::class_<TrainingGraphCompiler>(module, "TrainingGraphCompiler")
      .def(py::init<const Tree&, const TransitionModel&, Fst, const std::vector<int32_t>&>(),
           py::keep_alive<1, 2>(), py::keep_alive<1, 3>(), "tree"_a, "model"_a, "lexicon"_a,
           "disambiguators"_a)
      .def("compile", &TrainingGraphCompiler::compile, NoGil(), "words"_a, "transition_scale"_a,
           "self_loop_scale"_a, "reorder"_a);
}

void bind_searches(py::module_& module) {
  define_result("Alignment", "ids words cost retried");
  define_result("Decoded", "lattice reached_final lattice_beam");
  module.def(
      "align",
      [](const Fst& graph, const TransitionModel& model, const BlockScorer& scorer,
         const Expanded& phi, Span<const float> boosts, float beam, float retry_beam,
         float acoustic_scale, bool careful) {
        Alignment a =
            align(graph, model, scorer, phi, boosts, {beam, retry_beam, acoustic_scale, careful});
        return named("Alignment", std::move(a.ids), std::move(a.words), a.cost, a.retried);
      },
      NoGil(), "graph"_a, "model"_a, "scorer"_a, "phi"_a, "boosts"_a, "beam"_a, "retry_beam"_a,
      "acoustic_scale"_a, "careful"_a);
  py::class_<SearchGraph>(module, "SearchGraph")
      .def(py::init([](const Fst& fst, const TransitionModel& model, bool strict) {
             const py::gil_scoped_release release;
             return std::make_unique<SearchGraph>(fst, model, strict ? 0 : kLoopsOfRealGraph);
           }),
           "fst"_a, "model"_a, "strict"_a)
      .def_readonly("last_word", &SearchGraph::last_word);
  py::class_<Decoder>(module, "Decoder")
      .def(py::init<const SearchGraph&>(), py::keep_alive<1, 2>(), "graph"_a)
      .def(
          "start",
          [](Decoder& self, float beam, int32_t max_active, int32_t min_active, float beam_delta,
             double acoustic_scale, double lattice_beam, double delta, int64_t max_mem,
             bool determinize, bool allow_partial, int32_t piece_frames) {
            self.start({{beam, max_active, min_active, beam_delta, float(acoustic_scale)},
                        {acoustic_scale, lattice_beam, delta, max_mem},
                        determinize,
                        allow_partial,
                        piece_frames});
          },
          NoGil(), "beam"_a, "max_active"_a, "min_active"_a, "beam_delta"_a, "acoustic_scale"_a,
          "lattice_beam"_a, "delta"_a, "max_mem"_a, "determinize"_a, "allow_partial"_a,
          "piece_frames"_a)
      .def("advance", &Decoder::advance, NoGil(), "loglikes"_a)
      .def(
          "finish",
          [](Decoder& self) {
            Decoded d = self.finish();
            return named("Decoded", std::move(d.lattice), d.reached_final, d.lattice_beam);
          },
          NoGil());
}

void bind_aligners(py::module_& module) {
  define_result("LoosePath", "ids runs cost");
  module.def(
      "align_loosely",
      [](const TrainingGraphCompiler& compiler, const TransitionModel& model,
         Span<const int32_t> words, Span<const float> leaving, Span<const float> entering,
         const BlockScorer& scorer, const Expanded& phi, Span<const float> background,
         Span<const float> floors, Span<const float> ceilings, Span<const float> pause_ceilings,
         float pause_lead, float beam, float acoustic_scale, float transition_scale,
         float self_loop_scale, int32_t rewind) {
        LooseAlignment a =
            align_loosely(compiler, model, {words, leaving, entering}, scorer, phi,
                          {background, floors, ceilings, pause_ceilings, pause_lead},
                          {beam, acoustic_scale, transition_scale, self_loop_scale, rewind});
        return named("LoosePath", std::move(a.ids), std::move(a.runs), a.cost);
      },
      NoGil(), "compiler"_a, "model"_a, "words"_a, "leaving"_a, "entering"_a, "scorer"_a, "phi"_a,
      "background"_a, "floors"_a, "ceilings"_a, "pause_ceilings"_a, "pause_lead"_a, "beam"_a,
      "acoustic_scale"_a, "transition_scale"_a, "self_loop_scale"_a, "rewind"_a);
  module.def(
      "expected_boundaries",
      [](MatrixView<const float> x, MatrixView<const float> means, MatrixView<const int32_t> ranges,
         MatrixView<const double> durations, Span<const int32_t> kinds, Span<const float> bonuses,
         int32_t edge) {
        return expected_boundaries({x, means, ranges, durations, kinds, bonuses, edge});
      },
      NoGil(), "x"_a, "means"_a, "ranges"_a, "durations"_a, "kinds"_a, "bonuses"_a, "edge"_a);
  module.def("sums_between", &sums_between, NoGil(), "x"_a, "cuts"_a);
}

void bind_paths(py::module_& module) {
  define_result("Determinized", "lattice beam");
  module.def(
      "determinize",
      [](const Lattice& lattice, double acoustic_scale, double beam, double delta, int64_t max_mem,
         int64_t max_states, int64_t max_arcs, double retry_cutoff) {
        Determinized d = determinize(sorted(lattice), {acoustic_scale, beam, delta, max_mem,
                                                       max_states, max_arcs, retry_cutoff});
        return named("Determinized", std::move(d.lattice), d.beam);
      },
      NoGil(), "lattice"_a, "acoustic_scale"_a, "beam"_a, "delta"_a, "max_mem"_a, "max_states"_a,
      "max_arcs"_a, "retry_cutoff"_a);
  module.def(
      "prune",
      [](const Lattice& lattice, double acoustic_scale, double beam) {
        return pruned(sorted(lattice), {1, acoustic_scale}, beam);
      },
      NoGil(), "lattice"_a, "acoustic_scale"_a, "beam"_a);
  module.def(
      "best_paths",
      [](const Lattice& lattice, double graph_scale, double acoustic_scale, int32_t n) {
        return best_paths(sorted(lattice), {graph_scale, acoustic_scale}, n);
      },
      NoGil(), "lattice"_a, "graph_scale"_a, "acoustic_scale"_a, "n"_a);
  module.def(
      "random_paths",
      [](const Lattice& lattice, int32_t n, uint64_t seed) {
        return random_paths(sorted(lattice), n, seed);
      },
      NoGil(), "lattice"_a, "n"_a, "seed"_a);
  module.def(
      "oracle_path",
      [](const Lattice& lattice, Span<const int32_t> reference, Span<const int32_t> wildcards) {
        return oracle_path(sorted(lattice), reference, wildcards);
      },
      NoGil(), "lattice"_a, "reference"_a, "wildcards"_a);
}

Matrix<int32_t> to_rows(const std::vector<Unit>& units) {
  Matrix<int32_t> rows(length(units), 3);
  int32_t* out = rows.values.data();
  for (const Unit& unit : units) *out++ = unit.label, *out++ = unit.start, *out++ = unit.end;
  return rows;
}

void bind_times(py::module_& module) {
  define_result("WordArcs", "lattice whole");
  module.def(
      "phone_times",
      [](const TransitionModel& model, Span<const int32_t> ids) {
        return to_rows(split_phones(model, ids));
      },
      NoGil(), "model"_a, "ids"_a);
  module.def(
      "word_times",
      [](const TransitionModel& model, const Lexicon& lexicon, Span<const int32_t> ids,
         Span<const int32_t> words) {
        model.check_ids(ids);
        return to_rows(align_words(model, lexicon, ids, words));
      },
      NoGil(), "model"_a, "lexicon"_a, "ids"_a, "words"_a);
  module.def(
      "cut_at_words",
      [](const TransitionModel& model, const Lexicon& lexicon, const Lattice& lattice,
         int32_t silence_label, int32_t partial_label, bool reorder, int64_t max_states) {
        WordArcs cut = cut_at_words(model, lexicon, sorted(lattice),
                                    {silence_label, partial_label, reorder, max_states});
        return named("WordArcs", std::move(cut.lattice), cut.whole);
      },
      NoGil(), "model"_a, "lexicon"_a, "lattice"_a, "silence_label"_a, "partial_label"_a,
      "reorder"_a, "max_states"_a);
}

}  // namespace

void bind_search(py::module_& module) {
  bind_graphs(module);
  bind_searches(module);
  bind_aligners(module);
  bind_paths(module);
  bind_times(module);
}

}  // namespace kx::python
