// A back-off n-gram model, as a trie in sorted arrays. Logarithms are to base 10, as in ARPA files.
#pragma once

#include <algorithm>
#include <cmath>
#include <functional>
#include <memory>

#include "lm/arena.h"
#include "runtime/error.h"

namespace kx {

constexpr int32_t kMaxOrder = 20;
constexpr int32_t kBegin = 0, kEnd = 1;  // The words <s> and </s>.
constexpr float kNever = -99;            // The least logarithm.
constexpr double kLn10 = 2.302585092994046;

inline double from_log10(double value) { return std::exp(kLn10 * value); }
inline float to_log10(double value) {
  return value > 1e-99 ? static_cast<float>(std::log(value) / kLn10) : kNever;
}

struct Ngrams {
  // The n-grams of one order, by their history and then their last word. N-gram i is the history of
  // the next order's [children[i], children[i + 1]). The highest order has neither those nor
  // back-off weights.
  struct Level {
    Span<int32_t> words;
    Span<float> log_probs, backoffs;
    Span<int32_t> children;
  };
  // The last `size` words. nodes[k] is the n-gram of the last k, or -1 if the model has none.
  struct History {
    int32_t size = 0;
    int32_t nodes[kMaxOrder] = {0};
  };
  // A history that has n-grams, which are [first, last) of the next order.
  struct Family {
    History history;
    int32_t words[kMaxOrder];
    int32_t first = 0, last = 0;
    double log_prob = 0;  // Of the history itself, by the chain rule.
  };

  // sizes[n - 1] n-grams of each order, all zero. Unigram i is word i.
  Ngrams(const std::vector<int64_t>& sizes, std::unique_ptr<Arena> arena);

  int32_t order() const { return length(levels) - 1; }
  int32_t num_words() const { return length(levels[1].words); }
  // The n-gram that is `node`, of order `size`, and then `word`; or -1.
  int32_t find(int32_t size, int32_t node, int32_t word) const {
    if (size == 0 || node < 0) return size == 0 ? word : -1;
    const int32_t *words = levels[size + 1].words.data(), *range = &levels[size].children[node];
    const int32_t* found = std::lower_bound(words + range[0], words + range[1], word);
    return found != words + range[1] && *found == word ? static_cast<int32_t>(found - words) : -1;
  }
  // A word of -1, which the model does not know, leaves no history.
  History after(const History& history, int32_t word) const;
  // Given the history's last `size` words.
  double log_prob(const History& history, int32_t word, int32_t size) const;
  // Visits each history of `size` words that has n-grams. `visit` may change their values. Threads
  // can each take one of several parts, which go by the first word.
  void for_each_family(int32_t size, const std::function<void(const Family&)>& visit,
                       int32_t part = 0, int32_t parts = 1) const;
  // Sets each back-off weight so that the probabilities after its history sum to 1.
  void normalise();

  std::unique_ptr<Arena> arena;
  std::vector<Level> levels;  // Level 0 has only the empty history.
  std::vector<std::string> words;
  // Whether each n-gram is still there without its first word. A Family then has only its two
  // longest nodes, which spares jumps through the lower orders.
  bool has_suffixes = false;
};

// Each token's log-probability, or -infinity for a word of -1. The tokens start a sentence, or go
// on from `history`, which is left at their end. <s> scores 0. A word that the model does not know
// counts as `unknown` in later histories.
Buffer<float> score_tokens(const Ngrams& model, Span<const int32_t> tokens, int32_t unknown,
                           Ngrams::History& history);

}  // namespace kx
