#include "lm/arpa.h"
#include "lm/counts.h"
#include "lm/estimation.h"
#include "lm/exchange.h"
#include "lm/grammar.h"
#include "lm/text.h"
#include "python/convert.h"
#include "search/rescoring.h"

namespace kx::python {
namespace {

std::vector<std::string> bytes_of(const std::vector<Text>& words) {
  std::vector<std::string> result;
  for (const Text& word : words) result.push_back(word.bytes);
  return result;
}

struct TokenScorer {
  const Ngrams& model;
  int32_t unknown;
  Ngrams::History history{};
};

void bind_ngrams(py::module_& module) {
  define_result("Grammar", "fst misplaced");
  define_result("Arpa", "model added");
  py::class_<Ngrams, std::shared_ptr<Ngrams>>(module, "Ngrams")
      .def("words",
           [](const Ngrams& self) {
             py::list words;
             for (const std::string& word : self.words) words.append(Text{word});
             return words;
           })
      .def(
          "set_words",
          [](Ngrams& self, const std::vector<Text>& words) { self.words = bytes_of(words); },
          "words"_a)
      .def("sizes",
           [](const Ngrams& self) {
             std::vector<int64_t> sizes;
             for (int32_t n = 1; n <= self.order(); ++n)
               sizes.push_back(length(self.levels[n].words));
             return sizes;
           })
      .def("unigrams", [](const Ngrams& self) { return copy<float>(self.levels[1].log_probs); })
      .def(
          "lines",
          [](const Ngrams& self, int32_t order, int32_t first, int32_t last) {
            std::string text;
            {
              const py::gil_scoped_release release;
              text = arpa_lines(self, order, first, last);
            }
            return py::bytes(text);
          },
          "order"_a, "first"_a, "last"_a)
      .def("smooth", &smooth, NoGil(), "order"_a, "discounts"_a, "interpolate"_a, "part"_a,
           "parts"_a)
      .def("normalise", &Ngrams::normalise, NoGil())
      .def("prune", &prune, NoGil(), "threshold"_a)
      .def("exchange", &exchange_words, NoGil(), "words"_a, "num_open"_a, "classes"_a)
      .def(
          "grammar",
          [](const Ngrams& self, Span<const int32_t> labels, int32_t backoff_label) {
            Grammar g = make_grammar(self, labels, backoff_label);
            return named("Grammar", std::move(g.fst), g.misplaced);
          },
          NoGil(), "labels"_a, "backoff_label"_a)
      .def(
          "write_const",
          [](const Ngrams& self, const Name& name, Span<const int32_t> labels, int32_t unknown) {
            const ConstArpa packed(self, labels, unknown);
            write_file(name.output(), true, [&](Writer& writer) { packed.write(writer); });
          },
          NoGil(), "target"_a, "labels"_a, "unknown"_a);
  module.def(
      "read_arpa",
      [](const Name& name) {
        Arpa arpa = read_file(name.input(), read_arpa);
        return named("Arpa", std::make_shared<Ngrams>(std::move(arpa.model)), arpa.added);
      },
      NoGil(), "source"_a);
  module.def(
      "mix_ngrams",
      [](const std::vector<std::tuple<const Ngrams*, double, std::vector<int32_t>, int32_t>>& parts,
         const std::vector<Text>& words) {
        std::vector<Component> components;
        for (const auto& [model, weight, numbers, unknown] : parts)
          components.push_back({model, weight, numbers, unknown});
        return mix(components, bytes_of(words));
      },
      NoGil(), "components"_a, "words"_a);
  py::class_<TokenScorer>(module, "TokenScorer")
      .def(py::init<const Ngrams&, int32_t>(), py::keep_alive<1, 2>(), "model"_a, "unknown"_a)
      .def(
          "score",
          [](TokenScorer& self, Span<const int32_t> tokens) {
            return score_tokens(self.model, tokens, self.unknown, self.history);
          },
          NoGil(), "tokens"_a);
}

void bind_counting(py::module_& module) {
  define_result("Census", "sizes frequencies");
  py::class_<TextReader>(module, "TextReader")
      .def(py::init([](const py::function& spell) {
             return std::make_unique<TextReader>([spell](std::string_view token) {
               const py::gil_scoped_acquire gil;
               return spell(Text{std::string(token)}).cast<std::vector<int32_t>>();
             });
           }),
           "spell"_a)
      .def(
          "open",
          [](TextReader& self, const Name& name, bool keyed) { self.open(name.input(), keyed); },
          NoGil(), "source"_a, "keyed"_a)
      .def("read", &TextReader::read, NoGil(), "size"_a)
      .def("line_number", &TextReader::line_number);
  module.def("sorted_windows", &sorted_windows, NoGil(), "tokens"_a, "first"_a, "last"_a,
             "order"_a);
  py::class_<CountSettings>(module, "SortedWindows")
      .def(py::init<int32_t, std::vector<int64_t>, int32_t, std::vector<int64_t>, bool>(), "file"_a,
           "batches"_a, "num_words"_a, "cutoffs"_a, "continuations"_a)
      .def(
          "census",
          [](const CountSettings& self) {
            Census census = take_census(self);
            return named("Census", std::move(census.sizes), std::move(census.frequencies));
          },
          NoGil())
      .def(
          "count",
          [](const CountSettings& self, const std::vector<int64_t>& sizes, const Name& folder,
             int64_t budget) {
            return count_ngrams(self, sizes, std::make_unique<Arena>(folder.bytes, budget));
          },
          NoGil(), "sizes"_a, "folder"_a, "budget"_a);
}

void bind_rescoring(py::module_& module) {
  const auto sorted = [](Lattice lattice) { return trim_and_sort(lattice), lattice; };
  py::class_<WordModel>(module, "WordModel")
      .def("mixed", &mixed_model, "other"_a, "weight"_a)
      .def(
          "rescore",
          [=](const WordModel& self, const Lattice& lattice, double scale) {
            return add_word_costs(sorted(lattice), self, scale);
          },
          NoGil(), "lattice"_a, "scale"_a);
  module.def("grammar_model", &grammar_model, NoGil(), "grammar"_a, "exact"_a);
  module.def(
      "read_const_arpa",
      [](const Name& name) {
        return ngram_model(read_file(
            name.input(), [](Reader& reader) { return std::make_shared<ConstArpa>(reader); }));
      },
      NoGil(), "source"_a);
  module.def(
      "class_model",
      [](const Ngrams& model, Span<const int32_t> labels, std::vector<int32_t> classes,
         std::vector<float> costs) {
        return class_model(std::make_shared<ConstArpa>(model, labels, -1), std::move(classes),
                           std::move(costs));
      },
      NoGil(), "model"_a, "labels"_a, "classes"_a, "costs"_a);
  module.def("prefix_tree", &prefix_tree, NoGil(), "lexicon"_a);
  module.def(
      "words_from_phones",
      [=](const Lattice& lattice, const TransitionModel& model, const Fst& tree) {
        return words_from_phones(sorted(lattice), model, tree);
      },
      NoGil(), "lattice"_a, "model"_a, "tree"_a);
  module.def(
      "with_transition_costs",
      [](Lattice lattice, const TransitionModel& model, float self_loop_scale) {
        return add_transition_costs(lattice, model, self_loop_scale), lattice;
      },
      NoGil(), "lattice"_a, "model"_a, "self_loop_scale"_a);
}

}  // namespace

void bind_language_models(py::module_& module) {
  bind_ngrams(module);
  bind_counting(module);
  bind_rescoring(module);
}

}  // namespace kx::python
