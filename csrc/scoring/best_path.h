// Best paths, and their errors.
#pragma once

#include "io/lattice.h"

namespace kx {

struct Path {
  Buffer<int32_t> words, ids;
  double graph = 0, acoustic = 0;  // Unscaled costs.
};

// The path of least graph_scale * graph + acoustic_scale * acoustic + word_penalty * words, in a
// sorted lattice.
Path best_path(const Lattice& lattice, double graph_scale, double acoustic_scale,
               double word_penalty = 0);

struct Edits {
  int32_t insertions = 0, deletions = 0, substitutions = 0;
  int32_t total() const { return insertions + deletions + substitutions; }
};

// Levenshtein's. Ties go as in Kaldi's compute-wer: to an insertion, then to a deletion.
Edits edit_distance(Span<const int32_t> reference, Span<const int32_t> hypothesis);

// The edits themselves, in order: C for correct, S, I or D. Ties go as in Kaldi's align-text, which
// works from the end: to a match or a substitution, then to a deletion.
std::string edit_operations(Span<const int32_t> reference, Span<const int32_t> hypothesis);

}  // namespace kx
