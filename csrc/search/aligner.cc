#include "search/aligner.h"

#include "io/lattice.h"
#include "runtime/simd/dispatch.h"
#include "search/search_graph.h"

namespace kx {
namespace {

// The beam is widened to keep this many states, and by this much more for their successors.
constexpr int32_t kLeastActive = 20;
constexpr double kSuccessorMargin = 0.5;

// Scores a pdf for a block of frames when it is first asked for in that block.
class LazyScores {
 public:
  LazyScores(const BlockScorer& scorer, const Expanded& phi, Span<const float> boosts)
      : block_(scorer, phi, kBlockLanes), boosts_(boosts), rows_(scorer.num_pdfs(), -1) {}

  void move_to(int32_t frame) {
    lane_ = frame % kBlockLanes;
    if (lane_ != 0) return;
    block_.move_to(frame);
    for (const int32_t pdf : scored_) rows_[pdf] = -1;
    scored_.clear();
  }
  float operator()(int32_t pdf) {
    if (rows_[pdf] < 0) score(pdf);
    return values_[rows_[pdf] + lane_];
  }

 private:
  void score(int32_t pdf) {
    rows_[pdf] = length(scored_) * kBlockLanes;
    scored_.push_back(pdf);
    values_.resize(std::max(values_.size(), scored_.size() * kBlockLanes));
    float* row = &values_[rows_[pdf]];
    block_.score(pdf, pdf + 1, row);
    for (int32_t i = 0; !boosts_.empty() && i < kBlockLanes; ++i) row[i] += boosts_[pdf];
  }

  BlockScorer::Block block_;
  Span<const float> boosts_;
  Buffer<int32_t> rows_, scored_;
  Buffer<float> values_;
  int32_t lane_ = 0;
};

class Viterbi {
 public:
  Viterbi(const Fst& graph, const TransitionModel& model)
      : graph_(graph), slots_(graph.num_states(), -1) {
    for (int32_t state = 0; state < graph.num_states(); ++state) {
      for (int32_t a = graph.arcs.begin[state]; a < graph.arcs.begin[state + 1]; ++a) {
        const FstArc& arc = graph.arcs.values[a];
        (arc.input ? emitting_ : epsilons_)
            .values.push_back({model[arc.input].pdf, arc.weight, arc.to, a});
      }
      emitting_.end_row();
      epsilons_.end_row();
    }
  }

  std::optional<Alignment> run(LazyScores& scores, int32_t frames, double beam, float scale) {
    steps_.clear();
    arrive(graph_.start, 0, {-1, -1, 0});
    follow_epsilons(INFINITY);
    for (int32_t t = 0; t < frames && !tokens_.empty(); ++t) {
      scores.move_to(t);
      const double margin = prune(beam);
      double cutoff = INFINITY;
      for (const Token& token : previous_) {
        for (const Move& move : emitting_.row(token.state)) {
          const float loglike = scores(move.pdf);
          const double cost = token.cost + move.weight - scale * loglike;
          if (!(cost < cutoff)) continue;
          cutoff = std::min(cutoff, cost + margin);
          arrive(move.to, cost, {token.step, move.arc, loglike});
        }
      }
      follow_epsilons(cutoff);
      if (steps_.size() > sweep_at_) sweep();
    }
    return best_final();
  }

 private:
  struct Move {
    int32_t pdf;
    float weight;
    int32_t to, arc;
  };
  struct Step {  // An arc that was taken, after an earlier step.
    int32_t earlier, arc;
    float loglike;
  };
  struct Token {
    double cost;
    int32_t state, step;
  };

  // True if it is the best way to the state so far.
  bool arrive(int32_t state, double cost, const Step& step) {
    int32_t& slot = slots_[state];
    if (slot < 0) {
      slot = length(tokens_);
      tokens_.push_back({cost, state, length(steps_)});
      steps_.push_back(step);
      return true;
    }
    Token& token = tokens_[slot];
    if (cost >= token.cost) return false;
    token.cost = cost;
    steps_[token.step] = step;
    return true;
  }

  void follow_epsilons(double cutoff) {
    queue_.clear();
    for (const Token& token : tokens_) {
      if (!epsilons_.row(token.state).empty()) queue_.push_back(token.state);
    }
    for (size_t i = 0; i < queue_.size(); ++i) {
      const Token token = tokens_[slots_[queue_[i]]];
      for (const Move& move : epsilons_.row(token.state)) {
        const double cost = token.cost + move.weight;
        if (cost < cutoff && arrive(move.to, cost, {token.step, move.arc, 0}) &&
            !epsilons_.row(move.to).empty()) {
          queue_.push_back(move.to);
        }
      }
    }
  }

  // Moves the tokens that survive to previous_, the best first, and returns the next frame's beam.
  double prune(double beam) {
    for (const Token& token : tokens_) slots_[token.state] = -1;
    const auto cheaper = [](const Token& a, const Token& b) { return a.cost < b.cost; };
    previous_.swap(tokens_);
    tokens_.clear();
    std::iter_swap(previous_.begin(),
                   std::min_element(previous_.begin(), previous_.end(), cheaper));
    if (length(previous_) <= kLeastActive) return INFINITY;
    const double best = previous_[0].cost;
    const auto outside = std::partition(previous_.begin(), previous_.end(),
                                        [&](const Token& t) { return t.cost - best <= beam; });
    const auto least = previous_.begin() + kLeastActive;
    if (outside > least) {
      previous_.erase(outside, previous_.end());
      return beam;
    }
    std::nth_element(outside, least, previous_.end(), cheaper);
    const double wider = least->cost - best + kSuccessorMargin;
    previous_.erase(least, previous_.end());
    return wider;
  }

  // Drops the steps that no token leads back to, so that memory follows the length of the best
  // path.
  void sweep() {
    Buffer<int32_t> renamed(steps_.size(), -1);
    for (const Token& token : tokens_) {
      for (int32_t s = token.step; s >= 0 && renamed[s] < 0; s = steps_[s].earlier) renamed[s] = 0;
    }
    int32_t kept = 0;
    for (size_t s = 0; s < steps_.size(); ++s) {
      if (renamed[s] == 0) steps_[renamed[s] = kept++] = steps_[s];
    }
    steps_.resize(kept);
    for (Step& step : steps_) step.earlier = step.earlier < 0 ? -1 : renamed[step.earlier];
    for (Token& token : tokens_) token.step = renamed[token.step];
    sweep_at_ = std::max(sweep_at_, 2 * steps_.size());
  }

  std::optional<Alignment> best_final() {
    Alignment result;
    result.cost = INFINITY;
    int32_t last = -1;
    for (const Token& token : std::exchange(tokens_, {})) {
      slots_[token.state] = -1;
      const double cost = token.cost + graph_.finals[token.state];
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
  Ragged<Move> emitting_, epsilons_;
  Buffer<int32_t> slots_, queue_;  // Each state's place in tokens_, or -1.
  Buffer<Token> tokens_, previous_;
  Buffer<Step> steps_;
  size_t sweep_at_ = 1 << 18;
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
