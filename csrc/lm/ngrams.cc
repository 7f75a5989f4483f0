#include "lm/ngrams.h"

#include <numeric>

namespace kx {
namespace {

// One pass over the histories whose second word is in [low, high).
struct FamilyWalk {
  void descend(int32_t depth) {
    Ngrams::Family& family = path[depth];
    const int32_t* range = &model.levels[depth].children[family.history.nodes[depth]];
    family.first = range[0], family.last = range[1];
    if (depth == size) return visit(family);
    const Ngrams::Level& level = model.levels[depth + 1];
    const int32_t* words = level.words.data();
    int32_t first = family.first, last = family.last;
    if (depth == 1) {
      last = static_cast<int32_t>(std::lower_bound(words + first, words + last, high) - words);
      first = static_cast<int32_t>(std::lower_bound(words + first, words + last, low) - words);
    }
    Ngrams::Family& next = path[depth + 1];
    next.history.size = depth + 1;
    std::copy_n(family.words, depth, next.words);
    for (int32_t node = first; node < last; ++node) {
      model.arena->tick();
      if (depth == 0 && node % parts != part) continue;
      if (level.children[node] == level.children[node + 1]) continue;
      const int32_t word = next.words[depth] = words[node];
      for (int32_t k = 0; k < depth; ++k) {
        const bool needed = k + 1 == depth || !model.has_suffixes;
        next.history.nodes[k + 1] = needed ? model.find(k, family.history.nodes[k], word) : -1;
      }
      next.history.nodes[depth + 1] = node;
      // A sentence begins as often as one ends.
      next.log_prob = family.log_prob + level.log_probs[depth == 0 && word == kBegin ? kEnd : node];
      descend(depth + 1);
    }
  }

  const Ngrams& model;
  int32_t size;
  const std::function<void(const Ngrams::Family&)>& visit;
  int32_t part, parts;
  int32_t low = 0, high = 0;
  std::vector<Ngrams::Family> path{};
};

// About the bytes of the n-grams up to order `size` that start with a word before this one.
int64_t bytes_before(const Ngrams& model, int32_t word, int32_t size) {
  int64_t total = 0;
  for (int32_t n = 1, node = word; n < size; ++n) total += node = model.levels[n].children[node];
  return 16 * total;
}

}  // namespace

Ngrams::Ngrams(const std::vector<int64_t>& sizes, std::unique_ptr<Arena> memory)
    : arena(std::move(memory)), levels(sizes.size() + 1) {
  for (int32_t n = 0; n <= order(); ++n) {
    const int64_t size = n == 0 ? 1 : sizes[n - 1];
    require(size < INT32_MAX, "there are ", size, " ", n, "-grams, and the limit is ", INT32_MAX);
    levels[n].words = arena->zeros<int32_t>(size);
    levels[n].log_probs = arena->zeros<float>(size);
    if (n == order()) break;
    levels[n].backoffs = arena->zeros<float>(size);
    levels[n].children = arena->zeros<int32_t>(size + 1);
  }
  levels[0].children[1] = num_words();
  std::iota(levels[1].words.begin(), levels[1].words.end(), 0);
}

Ngrams::History Ngrams::after(const History& history, int32_t word) const {
  History next;
  next.size = word < 0 ? 0 : std::min(history.size + 1, order() - 1);
  for (int32_t k = 0; k < next.size; ++k) next.nodes[k + 1] = find(k, history.nodes[k], word);
  return next;
}

double Ngrams::log_prob(const History& history, int32_t word, int32_t size) const {
  double total = 0;
  for (;; --size) {
    const int32_t node = history.nodes[size], found = find(size, node, word);
    if (found >= 0) return total + levels[size + 1].log_probs[found];
    if (node >= 0) total += levels[size].backoffs[node];
  }
}

void Ngrams::for_each_family(int32_t size, const std::function<void(const Family&)>& visit,
                             int32_t part, int32_t parts) const {
  FamilyWalk walk{*this, size, visit, part, parts};
  walk.path.resize(size + 1);
  // A visit looks up n-grams that start with its history's second word. If the model is on disk,
  // each pass takes only as many second words as keep those in memory.
  const int64_t room = size < 2 ? 0 : arena->budget() / 2;
  for (; walk.low < num_words(); walk.low = walk.high) {
    walk.high = room == 0 ? num_words() : walk.low + 1;
    const int64_t limit = bytes_before(*this, walk.low, size) + room;
    for (; walk.high < num_words() && bytes_before(*this, walk.high + 1, size) <= limit;
         ++walk.high)
      arena->tick();
    walk.descend(0);
  }
}

void Ngrams::normalise() {
  // A share that is smaller than these is lost in the rounding of the others.
  constexpr double kLeastBelow = 1e-4, kLeastLeft = 1e-6;
  for (int32_t size = 1; size < order(); ++size) {
    Level& level = levels[size + 1];
    for (float& backoff : levels[size].backoffs) backoff = 0, arena->tick();
    for_each_family(size, [&](const Family& family) {
      double own = 0,
             below = 1;  // The n-grams' share, and what the shorter history gives the rest.
      for (int32_t i = family.first; i < family.last; ++i) {
        own += from_log10(level.log_probs[i]);
        below -= from_log10(log_prob(family.history, level.words[i], size - 1));
      }
      const double left =
          below < kLeastBelow ? std::max(below, 0.0) : std::max(1 - own, kLeastLeft);
      if (below >= kLeastBelow)
        levels[size].backoffs[family.history.nodes[size]] = to_log10(left / below);
      if (left == 1 - own) return;
      for (int32_t i = family.first; i < family.last; ++i)
        level.log_probs[i] = to_log10(from_log10(level.log_probs[i]) * (1 - left) / own);
    });
  }
}

Buffer<float> score_tokens(const Ngrams& model, Span<const int32_t> tokens, int32_t unknown,
                           Ngrams::History& history) {
  Buffer<float> scores;
  for (const int32_t word : tokens) {
    require(std::max(word, unknown) < model.num_words(), "the model has no word ", word);
    if (word == kBegin) history = {};
    scores.push_back(word < 0 ? -INFINITY
                     : word == kBegin
                         ? 0
                         : static_cast<float>(model.log_prob(history, word, history.size)));
    history = model.after(history, word < 0 ? unknown : word);
  }
  return scores;
}

}  // namespace kx
