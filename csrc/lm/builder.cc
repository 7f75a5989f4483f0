#include "lm/builder.h"

#include <numeric>

#include "io/streams/numbers.h"

namespace kx {

NgramBuilder::NgramBuilder(int32_t order) : drafts_(order) { number("<s>"), number("</s>"); }

int32_t NgramBuilder::number(std::string_view word) {
  const int32_t found = words_.number(word);
  if (found == length(drafts_[0].log_probs)) {
    drafts_[0].log_probs.push_back(NAN);
    drafts_[0].backoffs.push_back(0);
  }
  return found;
}

int32_t NgramBuilder::node_of(int32_t size, int32_t history, int32_t word) {
  if (size == 1) return word;
  Draft& draft = drafts_[size - 1];
  const int32_t next = length(draft.log_probs);
  require(next < INT32_MAX - 1, "there are too many ", size, "-grams");
  if (size == length(drafts_)) {
    draft.nodes.pairs.emplace_back(history, word);
  } else if (const int32_t found = draft.nodes.number(history, word); found < next) {
    return found;
  } else {
    draft.backoffs.push_back(0);
  }
  draft.log_probs.push_back(NAN);
  return next;
}

void NgramBuilder::twice(int32_t word) const {
  fail("an n-gram that ends in ", quote(words_.words[word]), " appears twice");
}

void NgramBuilder::add(const int32_t* words, int32_t size, float log_prob, float backoff) {
  int32_t n = 0;
  while (n < size - 1 && n < length(last_) && last_[n].first == words[n]) ++n;
  for (last_.resize(n); n < size; ++n)
    last_.emplace_back(words[n], node_of(n + 1, n > 0 ? last_.back().second : 0, words[n]));
  Draft& draft = drafts_[size - 1];
  const int32_t node = last_.back().second;
  if (!std::isnan(draft.log_probs[node])) twice(words[size - 1]);
  draft.log_probs[node] = log_prob;
  if (size < length(drafts_)) draft.backoffs[node] = backoff;
}

Buffer<int32_t> NgramBuilder::places_for(const Draft& draft,
                                         const Buffer<int32_t>& histories) const {
  const auto& pairs = draft.nodes.pairs;
  Buffer<int32_t> ends(histories.size() + 1, 0), sorted(pairs.size()), places(pairs.size(), -1);
  for (const auto& pair : pairs) ++ends[histories[pair.first] + 1];
  std::partial_sum(ends.begin(), ends.end(), ends.begin());
  for (int32_t i = 0; i < length(pairs); ++i) sorted[ends[histories[pairs[i].first]]++] = i;
  int32_t next = 0, first = 0;
  for (const int32_t last : ends) {
    std::sort(sorted.begin() + first, sorted.begin() + last,
              [&](int32_t a, int32_t b) { return pairs[a].second < pairs[b].second; });
    for (int32_t i = first; i < last; ++i) {
      if (i == first || pairs[sorted[i]] != pairs[sorted[i - 1]]) {
        places[sorted[i]] = next++;
      } else if (!std::isnan(draft.log_probs[sorted[i]])) {
        twice(pairs[sorted[i]].second);
      }
    }
    first = last;
  }
  return places;
}

Ngrams NgramBuilder::finish() {
  std::vector<Buffer<int32_t>> places(1, Buffer<int32_t>(words_.words.size()));
  std::iota(places[0].begin(), places[0].end(), 0);
  std::vector<int64_t> sizes{length(places[0])};
  for (size_t n = 1; n < drafts_.size(); ++n) {
    places.push_back(places_for(drafts_[n], places.back()));
    sizes.push_back(places[n].size() - std::count(places[n].begin(), places[n].end(), -1));
  }
  Ngrams model(sizes, std::make_unique<Arena>());
  for (size_t n = 0; n < drafts_.size(); ++n) {
    const Draft draft = std::move(drafts_[n]);
    Ngrams::Level& level = model.levels[n + 1];
    const Span<int32_t> children = model.levels[n].children;
    for (size_t i = 0; i < places[n].size(); ++i) {
      const int32_t place = places[n][i];
      if (place < 0) continue;
      level.log_probs[place] = draft.log_probs[i];
      if (!level.backoffs.empty()) level.backoffs[place] = draft.backoffs[i];
      if (n == 0) continue;
      level.words[place] = draft.nodes.pairs[i].second;
      ++children[places[n - 1][draft.nodes.pairs[i].first] + 1];
    }
    std::partial_sum(children.begin(), children.end(), children.begin());
  }
  model.words = std::move(words_.words);
  return model;
}

}  // namespace kx
