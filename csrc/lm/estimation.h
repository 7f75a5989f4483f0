// From counts to probabilities, and from models to a smaller or a mixed one.
#pragma once

#include "lm/ngrams.h"

namespace kx {

// Turns the counts of one order from count_ngrams into probabilities, once the lower orders are
// done. discounts[count] is taken off each count, with the last for all higher ones. What is taken
// goes to all words, by the next lower order, if `interpolate`, as in Kneser-Ney. Otherwise it is
// for the unseen words alone, as in Katz's method, and Ngrams::normalise must follow. The parts are
// those of Ngrams::for_each_family. The unigrams have only one.
void smooth(Ngrams& counts, int32_t order, Span<const double> discounts, bool interpolate,
            int32_t part, int32_t parts);

// Drops each n-gram without which the model's own perplexity would rise by less than this share.
// The method is Stolcke's, "Entropy-based pruning of backoff language models" (1998). An n-gram
// stays if it starts or ends a longer one that stays.
void prune(Ngrams& model, double threshold);

struct Component {
  const Ngrams* model;
  double weight;
  std::vector<int32_t> numbers;  // For each of its words, that word's number in the mixture.
  int32_t unknown;               // What it takes other words for in a history, or -1.
};

// Has every n-gram of every component, with the weighted sum of their probabilities. A component
// gives none to a word that it lacks. `words` starts with <s> and </s>.
Ngrams mix(const std::vector<Component>& components, const std::vector<std::string>& words);

}  // namespace kx
