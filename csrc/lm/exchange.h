// Word classes by the exchange algorithm of Kneser and Ney (1993).
#pragma once

#include "lm/ngrams.h"

namespace kx {

// Moves each of `words`, in turn, to whichever of the classes [0, num_open) makes the text most
// likely under a class bigram. `counts` is what count_ngrams gives for order 2. Returns how many
// moved.
int32_t exchange_words(const Ngrams& counts, Span<const int32_t> words, int32_t num_open,
                       Span<int32_t> classes);

}  // namespace kx
