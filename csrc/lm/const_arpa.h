// Kaldi's G.carpa: an n-gram model over the ids of words.txt, which is used as it lies in the file.
#pragma once

#include "io/streams/writer.h"
#include "lm/ngrams.h"

namespace kx {

class ConstArpa {
 public:
  // An n-gram. Logarithms are natural.
  struct Node {
    float log_prob;
    int64_t address;  // Of its back-off weight and children, or -1 if it has neither.
  };

  explicit ConstArpa(Reader& reader);
  // `labels` has each word's id, or 0 to leave out its n-grams. `unknown` is an id, or -1.
  ConstArpa(const Ngrams& model, Span<const int32_t> labels, int32_t unknown);
  void write(Writer& writer) const;

  int32_t order() const { return order_; }
  int32_t begin() const { return begin_; }
  int32_t end() const { return end_; }
  // The word, or else the unknown word, if the model has it; or -1.
  int32_t known(int32_t word) const { return has(word) ? word : has(unknown_) ? unknown_ : -1; }
  // The n-gram of the history at `address` and a known word. An address of -1 is the empty history.
  bool find(int64_t address, int32_t word, Node& node) const;
  float backoff(int64_t address) const { return real_at(address + 1); }
  bool has_children(int64_t address) const { return states_[address + 2] > 0; }

 private:
  bool has(int32_t word) const {
    return word >= 0 && word < length(unigrams_) && unigrams_[word] != 0;
  }
  float real_at(int64_t address) const;
  Node node_at(int64_t address) const;
  void add_state(const Ngrams& model, Span<const int32_t> labels, int32_t order, int32_t node);

  int32_t begin_, end_, unknown_, order_;
  // A state is a log-probability, a back-off weight, a count, and that many pairs of a word and a
  // code. An even code is the bits of a leaf's log-probability. An odd one is twice the distance to
  // the child's state, or if it is negative, twice a place in `far_`.
  Buffer<int32_t> states_;
  Buffer<int64_t> unigrams_, far_;  // Addresses plus 1, with 0 for none.
};

}  // namespace kx
