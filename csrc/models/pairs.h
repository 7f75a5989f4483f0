// The distinct (frame, pdf) pairs that a batch of utterances needs scored, grouped by pdf.
#pragma once

#include "hmm/transition_model.h"

namespace kx {

struct Pairs {
  int32_t num_frames = 0;
  Ragged<int32_t> frames;  // One row for each pdf, in rising order.

  int32_t size() const { return length(frames.values); }
  int32_t num_pdfs() const { return frames.rows(); }
};

// The pairs under the transition-ids that each frame lists: frame t has ids [begin[t], begin[t +
// 1]). Writes each id's pair to `pair_of_id`.
Pairs group_pairs(const TransitionModel& model, Span<const int32_t> begin, Span<const int32_t> ids,
                  Buffer<int32_t>& pair_of_id);

// Every frame against a single mixture.
Pairs every_frame(uint32_t num_frames);

}  // namespace kx
