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
void tidy(Fst& fst, Histories& histories, const Arpa& arpa, Span<const int32_t> labels) {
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
    fail("an n-gram that ends in '", arpa.words[word], "' appears twice");
  }
}

}  // namespace

Grammar make_grammar(const Arpa& arpa, Span<const int32_t> labels, int32_t backoff_label) {
  require(labels.size() == arpa.words.size(), "each word needs a label");
  const auto place_of = [&](const char* word) {
    const auto found = std::find(arpa.words.begin(), arpa.words.end(), word);
    require(found != arpa.words.end(), "the model has no ", word);
    return static_cast<int32_t>(found - arpa.words.begin());
  };
  const int32_t begin = place_of("<s>"), end = place_of("</s>"), highest = length(arpa.orders);
  Grammar result;
  Histories histories;
  FstBuilder builder(1);
  int32_t start = 0;
  for (int32_t order = 1; order <= highest; ++order) {
    const Arpa::Grams& grams = arpa.orders[order - 1];
    for (size_t g = 0; g < grams.log_probs.size(); ++g) {
      const int32_t *words = &grams.words[g * order], word = words[order - 1];
      bool unknown = false, misplaced = false;
      int32_t from = 0;
      for (int32_t i = 0; i < order; ++i) {
        unknown |= labels[words[i]] == 0 && words[i] != begin && words[i] != end;
        misplaced |= (words[i] == begin && i > 0) || (words[i] == end && i + 1 < order);
        if (i + 1 < order && from >= 0) from = histories.after(from, words[i]);
      }
      if (unknown || misplaced || from < 0) {
        ++(unknown ? result.unknown : misplaced ? result.misplaced : result.without_history);
        continue;
      }
      const float cost = cost_of(grams.log_probs[g]);
      histories[from].used = true;
      if (word == end) {
        builder.set_final(from, cost);
        continue;
      }
      if (order < highest) builder.add_state();
      const int32_t to = order < highest ? histories.add(from, word, cost_of(grams.backoffs[g]))
                                         : histories.suffix(from, word);
      if (word == begin) {
        start = to;
      } else {
        builder.add_arc(from, {labels[word], labels[word], cost, to});
      }
    }
  }
  for (int32_t state = 1; state < histories.size(); ++state) {
    const auto [shorter, backoff, used] = histories[state];
    builder.add_arc(state, {used ? backoff_label : 0, 0, backoff, shorter});
  }
  result.fst = builder.finish(start);
  tidy(result.fst, histories, arpa, labels);
  result.fst = trimmed(result.fst);
  require(result.fst.start >= 0, "the model allows no sentence");
  return result;
}

}  // namespace kx
