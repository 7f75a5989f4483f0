#include "search/fst_operations.h"

#include <algorithm>
#include <numeric>

namespace kx {
namespace {

// Final weights are arcs to kEnd while epsilons are removed.
class EpsilonRemover {
 public:
  EpsilonRemover(const Fst& fst, int32_t last_label)
      : start_(fst.start), arcs_(fst.num_states()), arrivals_(fst.num_states(), 0) {
    ++arrivals_[start_];
    for (int32_t state = 0; state < fst.num_states(); ++state) {
      for (FstArc arc : fst.arcs.row(state)) {
        if (arc.input > last_label) arc.input = 0;
        arcs_[state].push_back(arc);
        ++arrivals_[arc.to];
      }
      if (fst.finals[state] < INFINITY) arcs_[state].push_back({0, 0, fst.finals[state], kEnd});
    }
  }

  Fst run() {
    for (int32_t state = 0; state < length(arcs_); ++state) {
      std::vector<FstArc> waiting = arcs_[state], kept;
      // The bound is for cycles of epsilons, around which an arc could be moved for ever.
      const size_t most = 8 * waiting.size() + 100'000;
      for (size_t i = 0; i < waiting.size(); ++i) {
        FstArc arc = waiting[i];
        if (i > most || !bypass(state, arc, waiting)) kept.push_back(arc);
      }
      arcs_[state] = std::move(kept);
    }
    FstBuilder builder(length(arcs_));
    for (int32_t state = 0; state < length(arcs_); ++state) {
      float final = INFINITY;
      for (const FstArc& arc : arcs_[state]) {
        arc.to == kEnd ? void(final = std::min(final, arc.weight)) : builder.add_arc(state, arc);
      }
      builder.set_final(state, final);
    }
    return trimmed(builder.finish(start_));
  }

 private:
  static constexpr int32_t kEnd = -1;

  static bool can_join(const FstArc& a, const FstArc& b) {
    if (b.to == kEnd) return a.input == 0 && a.output == 0;
    return (a.input == 0 || b.input == 0) && (a.output == 0 || b.output == 0);
  }
  static FstArc join(const FstArc& a, const FstArc& b) {
    return {a.input + b.input, a.output + b.output, a.weight + b.weight, b.to};
  }

  // Joins `arc` to those after it where it can, adding the results to `joined`. That is free if it
  // is the only way into its next state, or if that has only one way out. True if the arc is spent.
  bool bypass(int32_t state, FstArc& arc, std::vector<FstArc>& joined) {
    if (arc.to == kEnd || arc.to == state) return false;
    std::vector<FstArc>& after = arcs_[arc.to];
    if (arrivals_[arc.to] > 1) {
      if (after.size() != 1 || after[0].to == arc.to || !can_join(arc, after[0])) return false;
      joined.push_back(join(arc, after[0]));
      --arrivals_[arc.to];
      if (after[0].to != kEnd) ++arrivals_[after[0].to];
      return true;
    }
    const auto moved = std::stable_partition(after.begin(), after.end(),
                                             [&](const FstArc& b) { return !can_join(arc, b); });
    if (moved == after.end()) return false;
    const auto add = [](double sum, const FstArc& b) { return sum + std::exp(-double{b.weight}); };
    const double share = std::accumulate(after.begin(), moved, 0.0, add) /
                         std::accumulate(after.begin(), after.end(), 0.0, add);
    for (auto b = moved; b != after.end(); ++b) joined.push_back(join(arc, *b));
    after.erase(moved, after.end());
    if (share > 0) {  // The arc now stands for only that share of what followed it.
      const auto cost = static_cast<float>(-std::log(share));
      arc.weight += cost;
      for (FstArc& b : after) b.weight -= cost;
    }
    return after.empty();
  }

  int32_t start_;
  std::vector<std::vector<FstArc>> arcs_;
  Buffer<int32_t> arrivals_;
};

}  // namespace

// With final weights as arcs back to the start, the potentials are the top eigenvector of the
// matrix of probabilities. The power method finds it; adding a tenth of the identity stops it from
// going round in a cycle.
void push_evenly(Fst& fst) {
  if (fst.start < 0) return;
  std::vector<double> potential(fst.num_states(), 1.0), next = potential, probabilities;
  for (const FstArc& arc : fst.arcs.values) probabilities.push_back(std::exp(-double{arc.weight}));
  for (int round = 0; round < 200; ++round) {
    double least = INFINITY, most = 0, largest = 0;
    for (int32_t state = 0; state < fst.num_states(); ++state) {
      const float final = fst.finals[state];
      double sum = final < INFINITY ? std::exp(-double{final}) * potential[fst.start] : 0;
      for (int32_t a = fst.arcs.begin[state]; a < fst.arcs.begin[state + 1]; ++a) {
        sum += probabilities[a] * potential[fst.arcs.values[a].to];
      }
      least = std::min(least, sum / potential[state]);
      most = std::max(most, sum / potential[state]);
      largest = std::max(largest, next[state] = sum + 0.1 * potential[state]);
    }
    if (most <= 1.001 * least || !std::isfinite(largest)) break;
    for (size_t s = 0; s < next.size(); ++s) potential[s] = std::max(next[s] / largest, 1e-200);
  }
  for (double& value : potential) value = -std::log(value);
  for (int32_t state = 0; state < fst.num_states(); ++state) {
    fst.finals[state] += static_cast<float>(potential[fst.start] - potential[state]);
    for (int32_t a = fst.arcs.begin[state]; a < fst.arcs.begin[state + 1]; ++a) {
      FstArc& arc = fst.arcs.values[a];
      arc.weight += static_cast<float>(potential[arc.to] - potential[state]);
    }
  }
}

Fst remove_local_epsilons(const Fst& fst, int32_t last_label) {
  return fst.start < 0 ? Fst{} : EpsilonRemover(fst, last_label).run();
}

Fst without_word(Fst fst, int32_t word) {
  for (FstArc& arc : fst.arcs.values) {
    if (arc.output == word) arc.weight = INFINITY;
  }
  return trimmed(fst);
}

Fst unigram_grammar(Span<const double> counts) {
  const double total = std::accumulate(counts.begin(), counts.end(), 0.0);
  FstBuilder builder(1);
  for (int32_t word = 0; word < length(counts); ++word) {
    if (!(counts[word] > 0)) continue;
    const auto cost = static_cast<float>(-std::log(counts[word] / total));
    word == 0 ? builder.set_final(0, cost) : builder.add_arc(0, {word, word, cost, 0});
  }
  return builder.finish(0);
}

}  // namespace kx
