#include "lm/grammar.h"

#include <unordered_map>

namespace kx {
namespace {

float cost_of(float log10) { return -2.302585093f * log10; }

// The histories as a trie, in which state 0 is the empty one.
class Histories {
 public:
  struct State {
    int32_t shorter;  // Its longest suffix that is a history too.
    float backoff;
    bool used = false;  // Whether any n-gram follows it.
  };

  State& operator[](int32_t state) { return states_[state]; }
  int32_t size() const { return length(states_); }
  // -1 if there is no such history.
  int32_t after(int32_t state, int32_t word) const {
    const auto found = children_.find(key(state, word));
    return found == children_.end() ? -1 : found->second;
  }
  // The longest history that is a proper suffix of the state's words and this one.
  int32_t suffix(int32_t state, int32_t word) const {
    while (state > 0) {
      if (const int32_t found = after(state = states_[state].shorter, word); found >= 0)
        return found;
    }
    return 0;
  }
  int32_t add(int32_t state, int32_t word, float backoff) {
    children_.emplace(key(state, word), size());
    states_.push_back({suffix(state, word), backoff});
    return size() - 1;
  }

 private:
  static int64_t key(int32_t state, int32_t word) { return int64_t{state} << 32 | word; }

  std::vector<State> states_{{-1, 0, true}};
  std::unordered_map<int64_t, int32_t> children_;
};

// Leads arcs past the histories that can only back off, and orders them.
void tidy(Fst& fst, Histories& histories, const Ngrams& model, Span<const int32_t> labels) {
  for (FstArc& arc : fst.arcs.values) {
    for (; !histories[arc.to].used; arc.to = histories[arc.to].shorter)
      arc.weight += histories[arc.to].backoff;
  }
  for (int32_t state = 0; state < fst.num_states(); ++state) {
    const auto first = fst.arcs.values.begin() + fst.arcs.begin[state],
               last = fst.arcs.values.begin() + fst.arcs.begin[state + 1];
    std::sort(first, last, [](auto& a, auto& b) { return a.input < b.input; });
    const auto twice =
        std::adjacent_find(first, last, [](auto& a, auto& b) { return a.input == b.input; });
    if (twice == last) continue;
    const size_t word = std::find(labels.begin(), labels.end(), twice->input) - labels.begin();
    fail("an n-gram that ends in '", model.words[word], "' appears twice");
  }
}

}  // namespace

Grammar make_grammar(const Ngrams& model, Span<const int32_t> labels, int32_t backoff_label) {
  require(length(labels) == model.num_words(), "each word needs a label");
  const auto is_unknown = [&](int32_t word) { return word > kEnd && labels[word] == 0; };
  Grammar result;
  Histories histories;
  FstBuilder builder(1);
  int32_t start = 0;
  for (int32_t size = 0; size < model.order(); ++size) {
    const Ngrams::Level& level = model.levels[size + 1];
    const bool highest = size + 1 == model.order();
    model.for_each_family(size, [&](const Ngrams::Family& family) {
      const bool unknown = std::any_of(family.words, family.words + size, is_unknown);
      int32_t from = 0;
      for (int32_t i = 0; i < size && from >= 0; ++i) from = histories.after(from, family.words[i]);
      for (int32_t g = family.first; g < family.last; ++g) {
        const int32_t word = level.words[g];
        if (from < 0 || is_unknown(word) || (word == kBegin && size > 0)) {
          result.misplaced += !unknown && !is_unknown(word);
          continue;
        }
        const float cost = cost_of(level.log_probs[g]);
        histories[from].used = true;
        if (word == kEnd) {
          builder.set_final(from, cost);
          continue;
        }
        if (!highest) builder.add_state();
        const int32_t to = highest ? histories.suffix(from, word)
                                   : histories.add(from, word, cost_of(level.backoffs[g]));
        if (word == kBegin) {
          start = to;
        } else {
          builder.add_arc(from, {labels[word], labels[word], cost, to});
        }
      }
    });
  }
  for (int32_t state = 1; state < histories.size(); ++state) {
    const auto [shorter, backoff, used] = histories[state];
    builder.add_arc(state, {used ? backoff_label : 0, 0, backoff, shorter});
  }
  result.fst = builder.finish(start);
  tidy(result.fst, histories, model, labels);
  result.fst = trimmed(result.fst);
  require(result.fst.start >= 0, "the model allows no sentence");
  return result;
}

}  // namespace kx
