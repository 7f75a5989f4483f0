// Finding where words start and end. A lattice's word labels do not sit at their words' times.
#pragma once

#include <unordered_map>

#include "criteria/phones.h"

namespace kx {

// Either `places` (from word_boundary.int) or `pronunciations` (from align_lexicon.int).
struct Lexicon {
  enum Place : int32_t { kNonword, kBegin, kInternal, kEnd, kSingleton };
  using Phones = std::vector<int32_t>;

  std::vector<int32_t> places;                                      // For each phone.
  std::unordered_map<int32_t, std::vector<Phones>> pronunciations;  // Word 0 is optional silence.
};

struct WordGraph {
  Graph graph;
  Ragged<Unit>
      words;  // For each edge, the words whose label and whose last frame are known by then.
};

// The lattice is sorted. Throws BadUtterance if a path's words do not fit its phones.
WordGraph align_words(const TransitionModel& model, const Lexicon& lexicon, const Lattice& lattice,
                      const Segments& segments);

// The times of a transcript's words in its alignment.
std::vector<Unit> align_words(const TransitionModel& model, const Lexicon& lexicon,
                              Span<const int32_t> alignment, Span<const int32_t> words);

}  // namespace kx
