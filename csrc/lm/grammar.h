// An n-gram model as G.fst.
#pragma once

#include "io/fst.h"
#include "lm/ngrams.h"

namespace kx {

struct Grammar {
  Fst fst;
  int64_t misplaced = 0;  // N-grams that were left out for a sentence's boundary in their middle.
};

// `labels` has each of the model's words' label, or 0 to leave out its n-grams. <s> and </s> need
// none: they become the start and the final weights. A state is a history, and backs off by an arc
// with `backoff_label` as input. Each state's arcs are ordered by input.
Grammar make_grammar(const Ngrams& model, Span<const int32_t> labels, int32_t backoff_label);

}  // namespace kx
