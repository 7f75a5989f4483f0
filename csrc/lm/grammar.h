// An n-gram model as G.fst.
#pragma once

#include "io/fst.h"
#include "lm/arpa.h"

namespace kx {

struct Grammar {
  Fst fst;
  // The n-grams that were left out: for a word with no label, for a history that is not an n-gram
  // itself, and for a sentence's boundary in their middle.
  int64_t unknown = 0, without_history = 0, misplaced = 0;
};

// `labels` has each of the model's words' label, or 0 if it has none. <s> and </s> need none: they
// become the start and the final weights. A state is a history, and backs off by an arc with
// `backoff_label` as input. Each state's arcs are ordered by input.
Grammar make_grammar(const Arpa& arpa, Span<const int32_t> labels, int32_t backoff_label);

}  // namespace kx
