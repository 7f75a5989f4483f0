// Graphones, and the alignment of a lexicon's letters with its phones.
//
// A graphone is one letter with the phones that it stands for, which may be none or several. So
// "phlox" is p:F h: l:L o:AA x:K+S. The n-gram model over graphones learns that p:F goes with h:.
#pragma once

#include "lm/ngrams.h"
#include "lm/numbering.h"

namespace kx {

constexpr int32_t kMostLetters = 64;  // In a word.

// Entry i is row i of both. Letters and phones are numbered from 0.
struct SpelledLexicon {
  SpelledLexicon(Ragged<int32_t> letters, Ragged<int32_t> phones);
  // The given entries without repeats, in a random order that depends only on their contents.
  Buffer<int32_t> shuffled(Span<const int32_t> entries) const;
  // Takes each of the entries in turn that has a letter of which fewer than `enough` were taken.
  Buffer<int32_t> sample(Span<const int32_t> entries, int32_t enough) const;
  void check(Span<const int32_t> entries) const;

  Ragged<int32_t> letters, phones;
  int32_t num_letters = 0;
};

struct GraphoneSettings {
  // A graphone of k phones has its probability times weights[k]. None has more phones than that.
  std::vector<double> weights;
  int32_t iterations;
  double least;  // After each iteration, a graphone goes if its letter has it less often than this.
};

// The graphones are the words of an n-gram model. After <s> and </s>, they are in the order of
// their letters and then their phones.
class Graphones {
 public:
  // Learns the probability of phones given a letter, by expectation-maximisation over all the
  // alignments of the entries. At the start, only the weights tell graphones apart.
  Graphones(const SpelledLexicon& lexicon, Span<const int32_t> entries,
            const GraphoneSettings& settings);

  // The best alignment of each entry, between <s> and </s>. An entry that has none is left out.
  // Where alignments tie, as for a double letter, the earlier letters take the phones.
  Buffer<int32_t> align(const SpelledLexicon& lexicon, Span<const int32_t> entries) const;
  int32_t size() const { return length(letters); }

  Buffer<int32_t> letters;  // Of each graphone. <s> has -2, and </s> has -1.
  Ragged<int32_t> phones;
  Buffer<double> probabilities;

 private:
  // A trie. A root is (-1, letter), and any other node is (parent, phone).
  PairTable trie_;
  struct Node {
    int32_t graphone = -1;
    int32_t cost = 0;  // A whole number, so that the order of a sum cannot break a tie.
  };
  std::vector<Node> nodes_;
  int32_t most_phones_;
};

}  // namespace kx
