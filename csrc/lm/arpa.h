// Back-off n-gram models in ARPA's text format.
#pragma once

#include "io/streams/reader.h"
#include "lm/ngrams.h"

namespace kx {

struct Arpa {
  Ngrams model;
  // The n-grams that the file lacks, and that are the history or a word of longer ones. Each is
  // added with the probability that backing off gives it, so no sentence's score changes.
  int64_t added = 0;
};

// Errors name the line. Any text may come before the header. Logarithms under -99 become -99.
Arpa read_arpa(Reader& reader);

// The lines of n-grams [first, last) of one order.
std::string arpa_lines(const Ngrams& model, int32_t order, int32_t first, int32_t last);

}  // namespace kx
