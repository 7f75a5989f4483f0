// Gathers n-grams, in any order, into a model.
#pragma once

#include "lm/ngrams.h"
#include "lm/numbering.h"

namespace kx {

class NgramBuilder {
 public:
  explicit NgramBuilder(int32_t order);

  int32_t number(std::string_view word);
  // An n-gram may be added again only if it has no probability yet, which NaN marks. Histories and
  // unigrams that are never added get that too.
  void add(const int32_t* words, int32_t size, float log_prob, float backoff);
  Ngrams finish();

 private:
  struct Draft {
    PairTable nodes;  // A history and a word. The highest order's are listed, and not looked up.
    Buffer<float> log_probs, backoffs;
  };
  int32_t node_of(int32_t size, int32_t history, int32_t word);
  [[noreturn]] void twice(int32_t word) const;
  // Puts a draft in order, and returns each of its entries' new places, with -1 for a repeat.
  Buffer<int32_t> places_for(const Draft& draft, const Buffer<int32_t>& histories) const;

  WordTable words_;
  std::vector<Draft> drafts_;  // From order 1.
  // The words and the nodes of the last history, which the next n-gram mostly shares.
  std::vector<std::pair<int32_t, int32_t>> last_;
};

}  // namespace kx
