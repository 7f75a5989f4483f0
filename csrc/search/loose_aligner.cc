#include "search/loose_aligner.h"

#include "runtime/simd/dispatch.h"
#include "search/search_graph.h"
#include "search/viterbi.h"

namespace kx {
namespace {

constexpr int32_t kFramesToProve = 30;  // A new run needs about so many to gain on its gap.
// Few words stay for so many frames in pdfs with fixed scores, and within so much of the best cost.
constexpr int32_t kLongestFixed = 120;
constexpr float kFixedWithin = 4;

// The steps of all live paths, each of which points to the one before it.
class PathSteps {
 public:
  struct Step {
    int32_t before;  // -1 for the first.
    int32_t label;   // A transition-id, or -1 less the position where a gap starts or ends.
    int32_t frame;
  };

  const Step& operator[](int32_t step) const { return steps_[step]; }
  int32_t add(int32_t before, int32_t label, int32_t frame) {
    steps_.push_back({before, label, frame});
    return length(steps_) - 1;
  }

  // Now and then, drops the steps that no path leads back to. `for_each_end` calls its argument
  // with a reference to each path's last step.
  template <class ForEach>
  void sweep(ForEach for_each_end) {
    if (steps_.size() < sweep_at_) return;
    std::vector<int32_t> numbers(steps_.size() + 1, -1);
    int32_t* const number = numbers.data() + 1;
    for_each_end([&](int32_t& step) { number[step] = 0; });
    for (int32_t i = length(steps_) - 1; i >= 0; --i) {
      if (number[i] == 0) number[steps_[i].before] = 0;
    }
    number[-1] = -1;
    int32_t kept = 0;
    for (int32_t i = 0; i < length(steps_); ++i) {
      if (number[i] < 0) continue;
      steps_[kept] = {number[steps_[i].before], steps_[i].label, steps_[i].frame};
      number[i] = kept++;
    }
    steps_.resize(kept);
    for_each_end([&](int32_t& step) { step = number[step]; });
    require(kept < 1 << 26, "the search for an alignment is too large");
    sweep_at_ = std::max(sweep_at_, 4 * steps_.size());
  }

 private:
  Buffer<Step> steps_;
  size_t sweep_at_ = 1 << 19;
};

// For each state, how many words a path has put out when it gets there.
Buffer<int32_t> positions_of(const RunsGraph& graph) {
  Buffer<int32_t> positions(graph.fst.num_states(), -1), waiting;
  for (int32_t i = 0; i < length(graph.entries); ++i) {
    if (graph.entries[i] >= 0) positions[waiting.emplace_back(graph.entries[i])] = i;
  }
  while (!waiting.empty()) {
    const int32_t state = waiting.back();
    waiting.pop_back();
    for (const FstArc& arc : graph.fst.arcs.row(state)) {
      if (positions[arc.to] >= 0) continue;
      positions[waiting.emplace_back(arc.to)] = positions[state] + (arc.output != 0);
    }
  }
  return positions;
}

// Costs are relative to the background, so a path in a gap keeps its cost from frame to frame.
class LooseViterbi {
 public:
  LooseViterbi(const RunsGraph& graph, const TransitionModel& model, const LooseText& text,
               const LooseSettings& settings)
      : graph_(graph), text_(text), settings_(settings), slots_(graph.fst.num_states()) {
    const Buffer<int32_t> positions = positions_of(graph);
    for (int32_t state = 0; state < graph.fst.num_states(); ++state) {
      const auto add = [&](bool emitting) {
        for (const FstArc& arc : graph.fst.arcs.row(state)) {
          if ((arc.input != 0) != emitting) continue;
          moves_.push_back({model[arc.input].pdf, arc.input, arc.to, arc.weight});
        }
        return length(moves_);
      };
      states_.push_back(
          {length(moves_), add(true), add(false), positions[state], graph.fst.finals[state]});
    }
  }

  // Whether the last search had a gap ahead of the text by as much as a gap's end can cost.
  bool was_lost() const {
    return lead_ > *std::min_element(text_.leaving.begin(), text_.leaving.end());
  }

  // Runs may start on the frames that are marked in `open`. It marks those where a gap is best.
  LooseAlignment run(LazyScores& scores, const GapScores& gap, std::vector<bool>& open) {
    steps_ = {}, last_open_ = -1, lead_ = 0;
    gaps_.assign(text_.leaving.size(), {text_.leaving[0], steps_.add(-1, -1, 0)});
    arrive(graph_.entries[0], {0, -1, 0});
    std::vector<int32_t> pauses;
    for (int32_t pdf = 0; pdf < length(gap.ceilings); ++pdf) {
      if (std::isnan(gap.ceilings[pdf])) pauses.push_back(pdf);
    }
    // A pdf with a fixed score fits anything, so a path that stays in those is as lost as a gap.
    float best_fixed = INFINITY;
    int32_t fixed_since = 0;
    for (int32_t t = 0;; ++t) {
      const float best = leave_text(t);
      if (t == length(gap.background)) return best_path(t);
      lead_ = std::max(lead_, best - gaps_.back().cost);
      if (!(best_fixed < best + kFixedWithin)) fixed_since = t;
      if (t - fixed_since == kLongestFixed) {
        std::fill(open.begin() + fixed_since, open.begin() + t, true);
        lead_ = INFINITY;
      }
      open[t] = open[t] || gaps_.back().cost < best || t - fixed_since >= kLongestFixed;
      if (open[t]) enter_text(last_open_ = t);
      prune(t, best);
      scores.move_to(t);
      best_fixed = INFINITY;
      const float pause_ceiling = gap.pause_ceilings[t];
      float background = gap.background[t];
      if (pause_ceiling == INFINITY) {
        for (const int32_t pdf : pauses)
          background = std::max(background, scores(pdf) - gap.pause_lead);
      }
      for (const Token& token : tokens_) {
        for (int32_t m = states_[token.state].first; m < states_[token.state].epsilons; ++m) {
          const Move& move = moves_[m];
          const float own = gap.ceilings[move.pdf], ceiling = std::isnan(own) ? pause_ceiling : own;
          const float score =
              std::min(std::max(scores(move.pdf) - background, gap.floors[move.pdf]), ceiling);
          const float cost = token.cost + move.weight - settings_.acoustic_scale * score;
          arrive(move.to, {cost, token.step, move.id});
          if (own == gap.floors[move.pdf]) best_fixed = std::min(best_fixed, cost);
        }
      }
    }
  }

 private:
  struct Move {
    int32_t pdf, id, to;
    float weight;
  };
  struct State {
    int32_t first, epsilons, end;  // In moves_.
    int32_t position;
    float final;
  };
  struct Slot {  // The best way into a state on this frame.
    float cost = INFINITY;
    int32_t step = -1;
    int32_t id = 0;  // A transition that follows the step, and is stored only if it survives.
  };
  struct Token {
    int32_t state;
    float cost;
    int32_t step;
  };
  struct Gap {
    float cost;
    int32_t step;
  };

  void arrive(int32_t state, const Slot& slot) {
    if (!(slot.cost < slots_[state].cost)) return;
    if (slots_[state].cost == INFINITY) reached_.push_back(state);
    slots_[state] = slot;
    for (int32_t m = states_[state].epsilons; m < states_[state].end; ++m)
      arrive(moves_[m].to, {slot.cost + moves_[m].weight, slot.step, slot.id});
  }

  int32_t step_of(const Slot& slot, int32_t t) {
    return slot.id ? steps_.add(slot.step, slot.id, t - 1) : slot.step;
  }

  // Starts gaps after the words that end before frame t. Returns the best cost within the text.
  float leave_text(int32_t t) {
    float best = INFINITY;
    for (const int32_t state : reached_) {
      best = std::min(best, slots_[state].cost);
      if (states_[state].final == INFINITY) continue;
      const int32_t position = states_[state].position;
      const float cost = slots_[state].cost + states_[state].final + text_.leaving[position];
      if (!(cost < gaps_[position].cost)) continue;
      const Gap gap{cost, steps_.add(step_of(slots_[state], t), -1 - position, t)};
      for (int32_t i = position; i < length(gaps_) && cost < gaps_[i].cost; ++i) gaps_[i] = gap;
    }
    return best;
  }

  void enter_text(int32_t t) {
    for (int32_t i = 0; i < length(graph_.entries); ++i) {
      const float cost = gaps_[i].cost + text_.entering[i];
      if (const int32_t state = graph_.entries[i]; state >= 0 && cost < slots_[state].cost)
        arrive(state, {cost, steps_.add(gaps_[i].step, -1 - i, t), 0});
    }
  }

  // While runs are new, each may compete with only the gap that it could have come from. Then it
  // lives on for as long as it is better than that. Otherwise a chance match, or a phrase that is
  // quoted early, would end the search for all the others.
  void prune(int32_t t, float best) {
    const bool are_new = last_open_ >= 0 && t - last_open_ < kFramesToProve;
    tokens_.clear();
    for (const int32_t state : reached_) {
      const Slot slot = std::exchange(slots_[state], {});
      const State& own = states_[state];
      float limit = best + settings_.beam;
      if (last_open_ >= 0) {
        // A word is put out before the last one has ended. A gap has yet to pay for its end, which
        // costs about as much as a start.
        const int32_t position = std::max(own.position - 1, 0);
        limit =
            std::max(limit, gaps_[position].cost +
                                (are_new ? text_.leaving[position] + 0.7f * settings_.beam : 0));
      }
      if (own.first < own.epsilons && slot.cost <= limit)
        tokens_.push_back({state, slot.cost, step_of(slot, t)});
    }
    reached_.clear();
    steps_.sweep([&](auto visit) {
      for (Token& token : tokens_) visit(token.step);
      for (Gap& gap : gaps_) visit(gap.step);
    });
  }

  LooseAlignment best_path(int32_t frames) {
    const int32_t end = length(text_.words);
    Gap best{gaps_[end].cost + text_.entering[end], steps_.add(gaps_[end].step, -1 - end, frames)};
    for (const int32_t state : reached_) {
      const Slot slot = std::exchange(slots_[state], {});
      const float cost = slot.cost + states_[state].final;
      if (states_[state].position == end && cost < best.cost) best = {cost, step_of(slot, frames)};
    }
    reached_.clear();
    LooseAlignment result{Buffer<int32_t>(frames, 0), {}, best.cost};
    std::vector<std::pair<int32_t, int32_t>> edges{{end, frames}};  // Of the runs, backward.
    for (int32_t step = best.step; step >= 0; step = steps_[step].before) {
      const auto [before, label, frame] = steps_[step];
      if (label > 0) result.ids[frame] = label;
      if (label < 0) edges.emplace_back(-1 - label, frame);
    }
    edges.emplace_back(0, 0);
    result.runs.cols = 4;
    for (auto edge = edges.rbegin(); edge != edges.rend(); edge += 2) {
      if (edge[0].first == edge[1].first) {  // It has no words, but may have a silence.
        std::fill_n(result.ids.begin() + edge[0].second, edge[1].second - edge[0].second, 0);
        continue;
      }
      for (const int32_t value : {edge[0].first, edge[1].first, edge[0].second, edge[1].second})
        result.runs.values.push_back(value);
      ++result.runs.rows;
    }
    return result;
  }

  const RunsGraph& graph_;
  const LooseText& text_;
  const LooseSettings& settings_;
  std::vector<Move> moves_;
  std::vector<State> states_;
  std::vector<Slot> slots_;
  std::vector<int32_t> reached_;
  std::vector<Token> tokens_;
  std::vector<Gap> gaps_;  // For each position, the best path that left the text there or before.
  PathSteps steps_;
  int32_t last_open_ = -1;  // The last frame on which runs could start.
  float lead_ = 0;          // The most that a gap has been ahead of every path in the text.
};

}  // namespace

LooseAlignment align_loosely(const TrainingGraphCompiler& compiler, const TransitionModel& model,
                             const LooseText& text, const BlockScorer& scorer, const Expanded& phi,
                             const GapScores& gap, const LooseSettings& settings) {
  const int32_t frames = phi.rows.rows, words = length(text.words);
  require(scorer.num_pdfs() == model.num_pdfs() && length(gap.floors) == model.num_pdfs() &&
              length(gap.ceilings) == model.num_pdfs(),
          "the mixtures do not fit the transition model");
  require(length(gap.background) == frames && length(gap.pause_ceilings) == frames,
          "each frame needs its score in a gap");
  require(length(text.leaving) == words + 1 && length(text.entering) == words + 1,
          "each position in the text needs its costs");
  require(text.leaving[0] + text.entering[words] < INFINITY, "a gap must be able to take it all");
  Buffer<int32_t> starts;
  for (int32_t i = 0; i < words; ++i) {
    if (text.entering[i] < INFINITY) starts.push_back(i);
  }
  RunsGraph graph = compiler.compile_runs(text.words, starts, !model.shares_loop_pdfs());
  add_transition_costs(graph.fst, model, settings.transition_scale, settings.self_loop_scale);
  epsilon_ranks(graph.fst);  // It refuses a cycle.
  LooseViterbi search(graph, model, text, settings);
  LazyScores scores(scorer, phi, {});
  const FlushDenormals flush;
  std::vector<bool> open(frames);
  LooseAlignment result = search.run(scores, gap, open);
  if (settings.rewind == 0 || !search.was_lost()) return result;
  for (int32_t t = frames - 1, left = 0; t >= 0; --t) {
    left = open[t] ? settings.rewind : left - 1;
    open[t] = left >= 0;
  }
  return search.run(scores, gap, open);
}

}  // namespace kx
