#include "search/aligner.h"

#include "io/lattice.h"
#include "runtime/simd/dispatch.h"
#include "search/search_graph.h"

namespace kx {
namespace {

constexpr int32_t kLeastActive = 20;  // The beam widens to keep so many states, as in Kaldi.
constexpr int32_t kScoredFrames = 2 * kBlockLanes;

// Scores a pdf for a block of frames when it is first asked for in that block.
class LazyScores {
 public:
  LazyScores(const BlockScorer& scorer, const Expanded& phi, Span<const float> boosts)
      : block_(scorer, phi, kScoredFrames), boosts_(boosts), rows_(scorer.num_pdfs(), -1) {}

  void move_to(int32_t frame) {
    lane_ = frame % kScoredFrames;
    if (lane_ != 0) return;
    block_.move_to(frame);
    for (const int32_t pdf : scored_) rows_[pdf] = -1;
    scored_.clear();
  }
  float operator()(int32_t pdf) {
    if (__builtin_expect(rows_[pdf] < 0, false)) score(pdf);
    return values_[rows_[pdf] + lane_];
  }

 private:
  [[gnu::noinline]] void score(int32_t pdf) {
    rows_[pdf] = length(scored_) * kScoredFrames;
    scored_.push_back(pdf);
    values_.resize(std::max(values_.size(), scored_.size() * kScoredFrames));
    float* row = &values_[rows_[pdf]];
    block_.score(pdf, pdf + 1, row);
    for (int32_t i = 0; !boosts_.empty() && i < kScoredFrames; ++i) row[i] += boosts_[pdf];
  }

  BlockScorer::Block block_;
  Span<const float> boosts_;
  Buffer<int32_t> rows_, scored_;
  Buffer<float> values_;
  int32_t lane_ = 0;
};

// As in Trellis, the inner loops write every result and choose by arithmetic, not by branches.
class Viterbi {
 public:
  Viterbi(const Fst& graph, const TransitionModel& model)
      : graph_(graph),
        slots_(graph.num_states() + 1, {INFINITY, {}}),
        reached_(graph.num_states() + 1),
        costs_(graph.num_states()),
        tokens_(graph.num_states() + 1) {
    for (int32_t state = 0; state < graph.num_states(); ++state) {
      const auto add = [&](bool emitting) {
        for (int32_t a = graph.arcs.begin[state]; a < graph.arcs.begin[state + 1]; ++a) {
          const FstArc& arc = graph.arcs.values[a];
          if ((arc.input != 0) == emitting)
            moves_.push_back({model[arc.input].pdf, arc.weight, arc.to, a});
        }
        return length(moves_);
      };
      const int32_t first = length(moves_), count = add(true) - first;
      // Every state gets two emitting moves, if only ones that cannot be taken.
      const int32_t pdf = count > 0 ? moves_.back().pdf : 0;
      moves_.resize(first + std::max(count, 2), {pdf, INFINITY, state, 0});
      states_.push_back({first, length(moves_), add(false)});
    }
  }

  std::optional<Alignment> run(LazyScores& scores, int32_t frames, float beam, float scale) {
    num_steps_ = 0, total_ = 0, width_ = beam;
    room_for_steps(std::min<int64_t>(int64_t{kLeastActive} * frames, sweep_at_));
    int32_t* end = reached_.data();
    arrive(graph_.start, 0, {-1, -1, 0}, end);
    for (int32_t t = 0; t < frames && end > reached_.data(); ++t) {
      const Span<const Token> tokens = prune(follow_epsilons(end), beam);
      scores.move_to(t);
      end = reached_.data();
      for (const Token token : tokens) {
        const auto take = [&](const Move& move) {
          const float loglike = scores(move.pdf);
          arrive(move.to, token.cost + move.weight - scale * loglike,
                 {token.step, move.arc, loglike}, end);
        };
        const State state = states_[token.state];
        take(moves_[state.first]);
        take(moves_[state.first + 1]);
        for (int32_t m = state.first + 2; m < state.epsilons; ++m) take(moves_[m]);
      }
    }
    return best_final(prune(follow_epsilons(end), INFINITY));
  }

 private:
  struct Move {
    int32_t pdf;
    float weight;
    int32_t to, arc;
  };
  struct State {  // In moves_.
    int32_t first, epsilons, end;
  };
  struct Step {  // An arc that was taken, after an earlier step.
    int32_t earlier, arc;
    float loglike;
  };
  struct Slot {  // The best way to a state on this frame.
    float cost;
    Step step;
  };
  struct Token {
    float cost;  // Less the frame's best.
    int32_t state, step;
  };

  // A way that is no better goes to the spare slot at the end.
  bool arrive(int32_t state, float cost, const Step& step, int32_t*& end) {
    const float old = slots_[state].cost;
    const int32_t better = cost < old, spare = graph_.num_states();
    slots_[spare + (-better & (state - spare))] = {cost, step};
    *end = state;
    end += better & (old == INFINITY);
    return better;
  }

  Step* room_for_steps(size_t count) {
    if (steps_.size() < num_steps_ + count) steps_.resize(2 * (num_steps_ + count));
    return &steps_[num_steps_];
  }

  // Returns how many states are reached in all.
  int32_t follow_epsilons(int32_t* end) {
    queue_.resize(end - reached_.data() + 1);
    int32_t* last = queue_.data();
    for (const int32_t* state = reached_.data(); state < end; ++state) {
      *last = *state;
      last += states_[*state].epsilons != states_[*state].end;
    }
    queue_.resize(last - queue_.data());
    for (size_t i = 0; i < queue_.size(); ++i) {
      const Slot from = slots_[queue_[i]];
      const State state = states_[queue_[i]];
      *room_for_steps(1) = from.step;
      const int32_t step = num_steps_++;
      for (int32_t m = state.epsilons; m < state.end; ++m) {
        const Move& move = moves_[m];
        const bool goes_on = states_[move.to].epsilons != states_[move.to].end;
        if (goes_on & arrive(move.to, from.cost + move.weight, {step, move.arc, 0}, end))
          queue_.push_back(move.to);
      }
    }
    return static_cast<int32_t>(end - reached_.data());
  }

  // The reached states that survive. Their slots are left empty.
  Span<const Token> prune(int32_t size, float beam) {
    float *const costs = costs_.data(), best = INFINITY;
    for (int32_t i = 0; i < size; ++i) {
      costs[i] = std::exchange(slots_[reached_[i]].cost, INFINITY);
      best = std::min(best, costs[i]);
    }
    total_ += best;
    // A width that keeps enough states is found in steps from the last frame's, with no sorting.
    const auto within = [&](float width) {
      int32_t count = 0;
      for (int32_t i = 0; i < size; ++i) count += costs[i] - best <= width;
      return count;
    };
    width_ = std::max(beam, 0.9f * width_);
    while (width_ < INFINITY && within(width_) < std::min(size, kLeastActive))
      width_ = 1.1f * width_ + 1;
    const float width = std::exchange(width_, std::min(width_, 1e4f));

    Step* const steps = room_for_steps(size + 1);
    int32_t kept = 0;
    for (int32_t i = 0; i < size; ++i) {
      steps[kept] = slots_[reached_[i]].step;
      tokens_[kept] = {costs[i] - best, reached_[i], num_steps_ + kept};
      kept += costs[i] - best <= width;
    }
    num_steps_ += kept;
    if (num_steps_ > sweep_at_) sweep({tokens_.data(), size_t(kept)});
    return {tokens_.data(), size_t(kept)};
  }

  // Drops the steps that no token leads back to, so that memory follows the length of the best
  // path.
  void sweep(Span<Token> tokens) {
    Buffer<int32_t> renamed(num_steps_, -1);
    for (const Token& token : tokens) {
      for (int32_t s = token.step; s >= 0 && renamed[s] < 0; s = steps_[s].earlier) renamed[s] = 0;
    }
    num_steps_ = 0;
    for (size_t s = 0; s < renamed.size(); ++s) {
      if (renamed[s] < 0) continue;
      Step& step = steps_[renamed[s] = num_steps_++] = steps_[s];
      if (step.earlier >= 0) step.earlier = renamed[step.earlier];
    }
    for (Token& token : tokens) token.step = renamed[token.step];
    require(num_steps_ < 1 << 29, "the search for an alignment is too large");
    sweep_at_ = std::max(sweep_at_, 2 * num_steps_);
  }

  std::optional<Alignment> best_final(Span<const Token> tokens) const {
    Alignment result;
    result.cost = INFINITY;
    int32_t last = -1;
    for (const Token& token : tokens) {
      const double cost = total_ + token.cost + graph_.finals[token.state];
      if (cost < result.cost) result.cost = cost, last = token.step;
    }
    if (last < 0) return std::nullopt;
    for (const Step* step = &steps_[last]; step->arc >= 0; step = &steps_[step->earlier]) {
      const FstArc& arc = graph_.arcs.values[step->arc];
      if (arc.output != 0) result.words.push_back(arc.output);
      if (arc.input == 0) continue;
      result.ids.push_back(arc.input);
      result.loglikes.push_back(step->loglike);
    }
    std::reverse(result.ids.begin(), result.ids.end());
    std::reverse(result.words.begin(), result.words.end());
    std::reverse(result.loglikes.begin(), result.loglikes.end());
    return result;
  }

  const Fst& graph_;
  std::vector<Move> moves_;
  std::vector<State> states_;
  std::vector<Slot> slots_;
  Buffer<int32_t> reached_, queue_;
  Buffer<float> costs_;  // Of the reached states.
  Buffer<Token> tokens_;
  Buffer<Step> steps_;  // Larger than num_steps_.
  int32_t num_steps_ = 0, sweep_at_ = 1 << 18;
  double total_ = 0;  // What has been taken off the costs.
  float width_ = 0;   // The beam, widened.
};

Fst with_second_copy(const Fst& graph) {
  const int32_t size = graph.num_states();
  FstBuilder builder(2 * size);
  for (int32_t state = 0; state < size; ++state) {
    const float final = graph.finals[state];
    builder.set_final(state, final);
    if (final < INFINITY) builder.add_arc(state, {0, 0, final, size + graph.start});
    for (const FstArc& arc : graph.arcs.row(state)) {
      builder.add_arc(state, arc);
      builder.add_arc(size + state, {arc.input, arc.output, arc.weight, size + arc.to});
    }
  }
  return builder.finish(graph.start);
}

}  // namespace

Alignment align(const Fst& graph, const TransitionModel& model, const BlockScorer& scorer,
                const Expanded& phi, Span<const float> boosts, const AlignSettings& settings) {
  require(scorer.num_pdfs() == model.num_pdfs() &&
              (boosts.empty() || length(boosts) == model.num_pdfs()),
          "the mixtures do not fit the transition model");
  require(settings.beam > 0, "the beam must be positive");
  if (graph.start < 0) throw BadUtterance("its graph is empty");
  check_graph(graph, model, kLoopsOfRealGraph);
  epsilon_ranks(graph);  // It refuses a cycle.
  const Fst doubled = settings.careful ? with_second_copy(graph) : Fst{};
  Viterbi search(settings.careful ? doubled : graph, model);
  LazyScores scores(scorer, phi, boosts);
  const FlushDenormals flush;
  const int32_t frames = phi.rows.rows;
  std::optional<Alignment> found =
      search.run(scores, frames, settings.beam, settings.acoustic_scale);
  if (!found && settings.retry_beam > 0) {
    found = search.run(scores, frames, settings.retry_beam, settings.acoustic_scale);
    if (found) found->retried = true;
  }
  if (!found) {
    throw BadUtterance(concat("its ", frames,
                              " frames do not align with its transcript at a beam of ",
                              std::max(settings.beam, settings.retry_beam)));
  }
  return std::move(*found);
}

}  // namespace kx
