// Alignments for a model that has not been trained yet.
#pragma once

#include "hmm/context_ids.h"
#include "io/fst.h"

namespace kx {

// A random path through the graph, whose self-loops share the spare frames equally. Throws
// BadUtterance if there are too few frames.
Buffer<int32_t> equal_alignment(const Fst& graph, int32_t frames, uint64_t seed);

// Moves alignments to another tree and transition model, which it borrows.
class AlignmentConverter {
 public:
  // `phone_map` gives each old phone's new one, unless it is empty.
  AlignmentConverter(const TransitionModel& from, const Tree& tree, const TransitionModel& to,
                     std::vector<int32_t> phone_map)
      : from_(from), tree_(tree), ids_(tree, to), phone_map_(std::move(phone_map)) {}

  // Each phone keeps its frames, and its path too unless its HMM has another shape. Throws
  // BadUtterance if the new HMM cannot take so many frames.
  Buffer<int32_t> convert(Span<const int32_t> ids) const;

 private:
  const TransitionModel& from_;
  const Tree& tree_;
  ContextIds ids_;
  std::vector<int32_t> phone_map_;
};

}  // namespace kx
