// Language models as deterministic automata over the ids of words.txt, for rescoring lattices.
#pragma once

#include "io/fst.h"
#include "lm/const_arpa.h"

namespace kx {

constexpr int32_t kSentenceEnd = 0;  // In place of a word.

// Follows word sequences through a model. It numbers the states as it meets them, so each lattice
// takes a new one.
class Walker {
 public:
  struct Step {
    int32_t to;
    double cost;  // Infinite if the model does not allow the word.
  };
  virtual ~Walker() = default;
  virtual int32_t start() = 0;
  virtual Step next(int32_t state, int32_t word) = 0;
};

// Threads may share it.
struct WordModel {
  std::function<std::unique_ptr<Walker>()> walker;
};

// G.fst, by its output labels. With `exact`, an arc with none is taken only if the state has no arc
// for the word, as backing off is defined. Otherwise, or if the grammar is no back-off model, a
// sentence costs what its best path does, as it does in a decoding graph.
WordModel grammar_model(Fst grammar, bool exact);

WordModel ngram_model(std::shared_ptr<const ConstArpa> ngrams);

// A word has the cost of its class in `ngrams`, and then its own within the class. Both lists are
// by word, and a class of 0 is none.
WordModel class_model(std::shared_ptr<const ConstArpa> ngrams, std::vector<int32_t> classes,
                      std::vector<float> costs);

// Each word's probability is the second model's times `weight`, and the first's times the rest.
WordModel mixed_model(WordModel first, WordModel second, double weight);

}  // namespace kx
