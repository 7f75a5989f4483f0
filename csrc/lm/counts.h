// Counting n-grams, in memory that does not grow with the text.
//
// Each token starts a window: the `order` words from there, with -1 past the sentence's end, and
// then the word before it. Windows are sorted a batch at a time, and the batches go to a file. One
// merge of those meets every n-gram of every order, in the order of the trie, with the words that
// come before it.
#pragma once

#include "lm/ngrams.h"

namespace kx {

constexpr int32_t kMaxCountedOrder = 5;
constexpr int32_t kCountsKept = 9;  // Counts of counts are for 0 to 8.

// The sorted windows that start at tokens [first, last), a row for each.
Matrix<int32_t> sorted_windows(Span<const int32_t> tokens, int32_t first, int32_t last,
                               int32_t order);

struct CountSettings {
  int32_t file;                  // An open file that holds the batches, end to end.
  std::vector<int64_t> batches;  // The rows in each.
  int32_t num_words;
  // For each order, an n-gram is dropped if it is seen no more often than this. They never fall.
  std::vector<int64_t> cutoffs;
  // Kneser-Ney: below the highest order, an n-gram counts once for each word that comes before it.
  bool continuations;
};

struct Census {
  std::vector<int64_t> sizes;   // Of each order, after the cut-offs.
  Matrix<int64_t> frequencies;  // (order - 1, count): the n-grams that have it, before them.
};
Census take_census(const CountSettings& settings);

// In place of each log-probability, the result has a count. In place of each back-off weight, it
// has the total count of the history's n-grams that were dropped.
Ngrams count_ngrams(const CountSettings& settings, const std::vector<int64_t>& sizes,
                    std::unique_ptr<Arena> arena);

}  // namespace kx
