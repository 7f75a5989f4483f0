#include "lm/word_models.h"

#include <map>
#include <unordered_map>

#include "lm/numbering.h"

namespace kx {
namespace {

// The arcs are in order of their output.
Span<const FstArc> arcs_for(const Fst& fst, int32_t state, int32_t word) {
  const Span<const FstArc> arcs = fst.arcs.row(state);
  const FstArc *first = std::partition_point(arcs.begin(), arcs.end(),
                                             [&](const FstArc& arc) { return arc.output < word; }),
               *last = first;
  while (last != arcs.end() && last->output == word) ++last;
  return {first, static_cast<size_t>(last - first)};
}

class BackoffWalker : public Walker {
 public:
  explicit BackoffWalker(const Fst& fst) : fst_(fst) {}
  int32_t start() override { return fst_.start; }
  Step next(int32_t state, int32_t word) override {
    double cost = 0;
    for (int32_t steps = 0; steps <= fst_.num_states(); ++steps) {
      const Span<const FstArc> own = arcs_for(fst_, state, word), back = arcs_for(fst_, state, 0);
      if (word == kSentenceEnd && fst_.finals[state] < INFINITY)
        return {state, cost + fst_.finals[state]};
      if (word != kSentenceEnd && !own.empty()) return {own[0].to, cost + own[0].weight};
      if (back.empty()) break;
      cost += back[0].weight, state = back[0].to;
    }
    return {state, INFINITY};
  }

 private:
  const Fst& fst_;
};

// Its states are sets of the grammar's, each with its cost above the best.
class BestPathWalker : public Walker {
 public:
  explicit BestPathWalker(const Fst& fst) : fst_(fst) {}
  int32_t start() override {
    reached_ = {{fst_.start, 0}};
    return number(0);
  }
  Step next(int32_t state, int32_t word) override {
    double best = INFINITY;
    reached_.clear();
    for (const auto& [from, units] : *sets_[state]) {
      if (word == kSentenceEnd) {
        best = std::min(best, units * kUnit + fst_.finals[from]);
        continue;
      }
      for (const FstArc& arc : arcs_for(fst_, from, word)) {
        best = std::min(best, units * kUnit + arc.weight);
        reach(arc.to, units * kUnit + arc.weight);
      }
    }
    return {reached_.empty() ? state : number(best), best};
  }

 private:
  using Set = std::vector<std::pair<int32_t, double>>;
  static constexpr double kUnit = 1.0 / 8192;  // Costs are rounded to this, so that sets recur.

  bool reach(int32_t state, double cost) {
    const auto [found, added] = reached_.try_emplace(state, cost);
    const bool better = added || cost < found->second - kUnit;
    if (better) found->second = cost;
    return better;
  }
  // Of the states reached, and of those that follow them with no word.
  int32_t number(double best) {
    Set set(reached_.begin(), reached_.end());
    for (size_t i = 0; i < set.size(); ++i) {
      require(i <= 4 * reached_.size() * reached_.size(),
              "the grammar has a wordless loop that lowers the cost");
      const auto [from, cost] = set[i];
      for (const FstArc& arc : arcs_for(fst_, from, 0)) {
        if (reach(arc.to, cost + arc.weight)) set.emplace_back(arc.to, cost + arc.weight);
      }
    }
    set.clear();
    for (const auto& [state, cost] : reached_)
      set.emplace_back(state, std::round((cost - best) / kUnit));
    const auto [found, added] = numbers_.try_emplace(std::move(set), length(sets_));
    if (added) sets_.push_back(&found->first);
    return found->second;
  }

  const Fst& fst_;
  std::map<int32_t, double> reached_;
  std::map<Set, int32_t> numbers_;
  std::vector<const Set*> sets_;
};

// Its states are the histories that change any probability. State 0 is the empty one.
class NgramWalker : public Walker {
 public:
  explicit NgramWalker(const ConstArpa& model) : model_(model) {}
  int32_t start() override { return after(0, model_.begin()); }
  Step next(int32_t state, int32_t word) override {
    word = word == kSentenceEnd ? model_.end() : model_.known(word);
    if (word < 0) return {0, INFINITY};
    double cost = 0;
    ConstArpa::Node node;
    for (; !model_.find(states_[state].address, word, node); state = states_[state].shorter)
      cost -= model_.backoff(states_[state].address);
    return {after(state, word), cost - node.log_prob};
  }

 private:
  struct State {
    int64_t address;
    int32_t size, shorter;
  };

  // The longest such history at the end of the state's words and this one.
  int32_t after(int32_t state, int32_t word) {
    const State from = states_[state];
    const auto shorter = [&] { return state == 0 ? 0 : after(from.shorter, word); };
    ConstArpa::Node node;
    if (from.size + 1 >= model_.order() || !model_.find(from.address, word, node) ||
        node.address < 0 ||
        (!model_.has_children(node.address) && model_.backoff(node.address) == 0))
      return shorter();
    if (const auto found = numbers_.find(node.address); found != numbers_.end())
      return found->second;
    const State made{node.address, from.size + 1, shorter()};
    states_.push_back(made);
    return numbers_[node.address] = length(states_) - 1;
  }

  const ConstArpa& model_;
  std::vector<State> states_{{-1, 0, 0}};
  std::unordered_map<int64_t, int32_t> numbers_;
};

class ClassWalker : public NgramWalker {
 public:
  ClassWalker(const ConstArpa& model, Span<const int32_t> classes, Span<const float> costs)
      : NgramWalker(model), classes_(classes), costs_(costs) {}
  Step next(int32_t state, int32_t word) override {
    if (word == kSentenceEnd) return NgramWalker::next(state, word);
    if (word < 0 || word >= length(classes_) || classes_[word] == 0) return {0, INFINITY};
    const Step step = NgramWalker::next(state, classes_[word]);
    return {step.to, step.cost + costs_[word]};
  }

 private:
  Span<const int32_t> classes_;
  Span<const float> costs_;
};

class MixedWalker : public Walker {
 public:
  MixedWalker(const WordModel& first, const WordModel& second, double weight)
      : first_(first.walker()), second_(second.walker()), weight_(weight) {}
  int32_t start() override { return states_.number(first_->start(), second_->start()); }
  Step next(int32_t state, int32_t word) override {
    const Step a = first_->next(states_.pairs[state].first, word),
               b = second_->next(states_.pairs[state].second, word);
    return {states_.number(a.to, b.to),
            -std::log((1 - weight_) * std::exp(-a.cost) + weight_ * std::exp(-b.cost))};
  }

 private:
  std::unique_ptr<Walker> first_, second_;
  double weight_;
  PairTable states_;
};

}  // namespace

WordModel grammar_model(Fst grammar, bool exact) {
  const auto fst = std::make_shared<Fst>(trimmed(grammar));
  require(fst->start >= 0, "the grammar allows no sentence");
  for (int32_t state = 0; state < fst->num_states(); ++state) {
    FstArc *first = fst->arcs.values.data() + fst->arcs.begin[state],
           *last = first + fst->arcs.row(state).size();
    std::sort(first, last, [](auto& a, auto& b) { return a.output < b.output; });
    exact &= std::adjacent_find(first, last,
                                [](auto& a, auto& b) { return a.output == b.output; }) == last;
  }
  if (exact) return {[fst] { return std::make_unique<BackoffWalker>(*fst); }};
  return {[fst] { return std::make_unique<BestPathWalker>(*fst); }};
}

WordModel ngram_model(std::shared_ptr<const ConstArpa> ngrams) {
  return {[ngrams] { return std::make_unique<NgramWalker>(*ngrams); }};
}

WordModel class_model(std::shared_ptr<const ConstArpa> ngrams, std::vector<int32_t> classes,
                      std::vector<float> costs) {
  require(classes.size() == costs.size(), "each word needs a class and a cost");
  return {[=] { return std::make_unique<ClassWalker>(*ngrams, classes, costs); }};
}

WordModel mixed_model(WordModel first, WordModel second, double weight) {
  return {[=] { return std::make_unique<MixedWalker>(first, second, weight); }};
}

}  // namespace kx
