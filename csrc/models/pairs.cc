#include "models/pairs.h"

#include <numeric>

namespace kx {

Pairs group_pairs(const TransitionModel& model, Span<const int32_t> begin, Span<const int32_t> ids,
                  Buffer<int32_t>& pair_of_id) {
  check_offsets(begin, ids.size(), "the frames' offsets");
  model.check_ids(ids);
  Pairs pairs;
  pairs.num_frames = length(begin) - 1;
  pair_of_id.resize(ids.size());
  Buffer<int32_t>& starts = pairs.frames.begin;
  starts.assign(model.num_pdfs() + 1, 0);

  // A counting sort. First each id gets its pair's rank within the pdf.
  Buffer<int32_t> last_frame(model.num_pdfs(), -1), frame_of_id(ids.size(), 0);
  for (int32_t t = 1; t < pairs.num_frames; ++t) {
    if (begin[t] < length(ids)) ++frame_of_id[begin[t]];
  }
  std::partial_sum(frame_of_id.begin(), frame_of_id.end(), frame_of_id.begin());
  for (size_t i = 0; i < ids.size(); ++i) {
    const int32_t pdf = model[ids[i]].pdf;
    starts[pdf + 1] += last_frame[pdf] != frame_of_id[i];
    last_frame[pdf] = frame_of_id[i];
    pair_of_id[i] = starts[pdf + 1] - 1;
  }
  std::partial_sum(starts.begin(), starts.end(), starts.begin());
  pairs.frames.values.resize(starts.back());
  for (size_t i = 0; i < ids.size(); ++i) {
    pair_of_id[i] += starts[model[ids[i]].pdf];
    pairs.frames.values[pair_of_id[i]] = frame_of_id[i];
  }
  return pairs;
}

Pairs every_frame(uint32_t num_frames) {
  Pairs pairs;
  pairs.frames.values.resize(num_frames);
  std::iota(pairs.frames.values.begin(), pairs.frames.values.end(), 0);
  pairs.frames.end_row();
  pairs.num_frames = pairs.size();
  return pairs;
}

}  // namespace kx
