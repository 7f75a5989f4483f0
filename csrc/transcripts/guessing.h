// Pronouncing words with n-gram models of graphones: the joint-sequence method of Bisani and Ney
// (2008).
#pragma once

#include "transcripts/graphones.h"

namespace kx {

// Kneser-Ney's counts of the graphones' n-grams in `tokens`, as count_ngrams gives them, but only
// after histories whose letters are found in one of the words. Those words get the same
// probabilities as from all the n-grams, and a few words need few of them. If `backward`, each
// entry and word is read from its end.
Ngrams count_graphones(const Graphones& graphones, Span<const int32_t> tokens,
                       const Ragged<int32_t>& words, int32_t order, bool backward);

struct Guess {
  std::vector<int32_t> phones;
  double probability;  // Relative to the best.
};

struct GuessSettings {
  int32_t most;   // Pronunciations.
  double least;   // The least relative probability.
  int32_t paths;  // The most that the search keeps after each letter.
  double beam;    // And how far behind the best they may be, to base 10.
};

// The word's best pronunciations, without the empty one. A beam search finds graphone sequences
// with the backward model. Each is then scored by the geometric mean of both models' probabilities,
// and those with the same phones are summed.
std::vector<Guess> guess_phones(const Graphones& graphones, const Ngrams& forward,
                                const Ngrams& backward, Span<const int32_t> word,
                                const GuessSettings& settings);

}  // namespace kx
