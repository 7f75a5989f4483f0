#include "python/convert.h"
#include "transcripts/guessing.h"

namespace kx::python {
namespace {

Ragged<int32_t> symbol_rows(Span<const int32_t> values, Span<const int32_t> begin) {
  check_offsets(begin, values.size(), "the rows");
  return {copy(begin), copy(values)};
}

}  // namespace

void bind_transcripts(py::module_& module) {
  using Ints = Span<const int32_t>;
  module.attr("MOST_LETTERS") = kMostLetters;
  py::class_<SpelledLexicon>(module, "SpelledLexicon")
      .def(py::init([](Ints letters, Ints letter_begin, Ints phones, Ints phone_begin) {
             return SpelledLexicon(symbol_rows(letters, letter_begin),
                                   symbol_rows(phones, phone_begin));
           }),
           "letters"_a, "letter_begin"_a, "phones"_a, "phone_begin"_a)
      .def("shuffled", &SpelledLexicon::shuffled, NoGil(), "entries"_a)
      .def("sample", &SpelledLexicon::sample, NoGil(), "entries"_a, "enough"_a);
  py::class_<Graphones>(module, "Graphones")
      .def(py::init([](const SpelledLexicon& lexicon, Ints entries, std::vector<double> weights,
                       int32_t iterations, double least) {
             const py::gil_scoped_release release;
             return Graphones(lexicon, entries, {std::move(weights), iterations, least});
           }),
           "lexicon"_a, "entries"_a, "weights"_a, "iterations"_a, "least"_a)
      .def("letters", [](const Graphones& self) { return self.letters; })
      .def("probabilities", [](const Graphones& self) { return self.probabilities; })
      .def(
          "phones",
          [](const Graphones& self, int32_t graphone) {
            require(graphone >= 0 && graphone < self.size(), "there is no graphone ", graphone);
            return copy(self.phones.row(graphone));
          },
          "graphone"_a)
      .def("align", &Graphones::align, NoGil(), "lexicon"_a, "entries"_a)
      .def(
          "count",
          [](const Graphones& self, Ints tokens, Ints letters, Ints begin, int32_t order,
             bool backward) {
            return count_graphones(self, tokens, symbol_rows(letters, begin), order, backward);
          },
          NoGil(), "tokens"_a, "letters"_a, "begin"_a, "order"_a, "backward"_a)
      .def(
          "guess",
          [](const Graphones& self, const Ngrams& forward, const Ngrams& backward, Ints word,
             int32_t most, double least, int32_t paths, double beam) {
            std::vector<std::pair<std::vector<int32_t>, double>> result;
            for (Guess& guess :
                 guess_phones(self, forward, backward, word, {most, least, paths, beam}))
              result.emplace_back(std::move(guess.phones), guess.probability);
            return result;
          },
          NoGil(), "forward"_a, "backward"_a, "word"_a, "most"_a, "least"_a, "paths"_a, "beam"_a);
}

}  // namespace kx::python
