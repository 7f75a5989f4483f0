#include "search/realign.h"

#include <cmath>

namespace kx {

Buffer<int32_t> realign(const TransitionModel& model, const Scorer& scorer, const Expanded& phi,
                        Span<const int32_t> alignment, Span<const int32_t> utterance_begin,
                        int32_t reach) {
  check_offsets(utterance_begin, alignment.size(), "the utterances' offsets");
  require(reach >= 0 && reach <= 100, "the reach must be from 0 to 100");
  model.check_ids(alignment);

  // Each frame's candidates are consecutive states, from lowest[t] on.
  Ragged<int32_t> candidates;
  Buffer<int32_t> lowest(alignment.size());
  for (size_t u = 0; u + 1 < utterance_begin.size(); ++u) {
    const int32_t begin = utterance_begin[u], end = utterance_begin[u + 1];
    Buffer<int32_t> states;
    for (int32_t t = begin; t < end; ++t) {
      const Transition& now = model[alignment[t]];
      if (t == begin || now.state != model[states.back()].state ||
          now.pdf != model[states.back()].pdf) {
        states.push_back(alignment[t]);
      }
      lowest[t] = length(states) - 1;
    }
    for (int32_t t = begin; t < end; ++t) {
      const int32_t last = std::min(lowest[t] + reach, length(states) - 1);
      lowest[t] = std::max(lowest[t] - reach, 0);
      for (int32_t s = lowest[t]; s <= last; ++s) candidates.values.push_back(states[s]);
      candidates.end_row();
    }
  }
  Buffer<int32_t> pair_of;
  const Pairs pairs = group_pairs(model, candidates.begin, candidates.values, pair_of);
  const Scores scores(scorer, pairs, phi);

  Buffer<double> best(pair_of.size());
  const auto score_of = [&](int32_t t, int32_t state) {
    const int32_t rank = state - lowest[t];
    return rank >= 0 && rank < length(candidates.row(t)) ? best[candidates.begin[t] + rank]
                                                         : -double{INFINITY};
  };
  Buffer<int32_t> result(alignment.size());
  for (size_t u = 0; u + 1 < utterance_begin.size(); ++u) {
    const int32_t begin = utterance_begin[u], end = utterance_begin[u + 1];
    if (begin == end) continue;
    for (int32_t t = begin; t < end; ++t) {
      for (int32_t i = candidates.begin[t], state = lowest[t]; i < candidates.begin[t + 1];
           ++i, ++state) {
        const double before = t > begin
                                  ? std::max(score_of(t - 1, state), score_of(t - 1, state - 1))
                                  : (state == 0 ? 0 : -double{INFINITY});
        best[i] = before + scores.loglikes()[pair_of[i]];
      }
    }
    int32_t state = lowest[end - 1] + length(candidates.row(end - 1)) - 1;
    require(std::isfinite(score_of(end - 1, state)), "the log-likelihoods are NaN or infinite");
    for (int32_t t = end - 1; t >= begin; --t) {
      result[t] = candidates.row(t)[state - lowest[t]];
      if (t > begin && score_of(t - 1, state - 1) > score_of(t - 1, state)) --state;
    }
  }
  return result;
}

}  // namespace kx
