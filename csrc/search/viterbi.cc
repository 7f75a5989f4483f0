// Whether a way to a state is the best so far cannot be predicted, so nothing here branches on it.
#include "search/viterbi.h"

namespace kx {
namespace {

// The beam widens to keep so many states. Kaldi keeps 20, but its graphs repeat more states.
constexpr int32_t kLeastActive = 16;

// A cost and a move's number in one integer, which orders as the cost does.
int32_t ordered(int32_t bits) { return bits ^ (bits >> 31 & INT32_MAX); }

int64_t ranked(float cost, int32_t move) {
  int32_t bits;
  std::memcpy(&bits, &cost, sizeof bits);
  return ordered(bits) * (int64_t{1} << 32) + move;
}

float cost_of(int64_t value) {
  const int32_t bits = ordered(static_cast<int32_t>(value >> 32));
  float cost;
  std::memcpy(&cost, &bits, sizeof cost);
  return cost;
}

constexpr int64_t kUnreached = int64_t{0x7f800000} << 32;  // An infinite cost.

}  // namespace

void LazyScores::move_to(int32_t frame) {
  lane_ = frame % kFrames;
  frame_ = values_.data() + lane_;
  if (lane_ != 0) return;
  block_.move_to(frame);
  for (const int32_t pdf : scored_) places_[pdf] = -1;
  scored_.clear();
  values_.resize(std::max<size_t>(values_.size(), kFrames));
  frame_ = values_.data();
}

void LazyScores::score(int32_t pdf) {
  places_[pdf] = length(scored_) * kFrames;
  scored_.push_back(pdf);
  values_.resize(std::max(values_.size(), scored_.size() * kFrames));
  frame_ = values_.data() + lane_;
  float* row = &values_[places_[pdf]];
  block_.score(pdf, row);
  for (int32_t i = 0; !boosts_.empty() && i < kFrames; ++i) row[i] += boosts_[pdf];
}

// The frame that is being made. Its members are local copies, which stay in registers.
struct Viterbi::Arrivals {
  int64_t* slots;
  int32_t* end;

  // True if it is the best way to the state so far.
  bool add(int32_t state, float cost, int32_t move) {
    const int64_t old = slots[state], own = ranked(cost, move);
    slots[state] = std::min(old, own);
    *end = state;
    end += (old == kUnreached) & (own < old);
    return own < old;
  }
};

Viterbi::Viterbi(const Fst& graph, const TransitionModel& model)
    : graph_(graph),
      slots_(graph.num_states(), kUnreached),
      reached_(graph.num_states() + 1),
      costs_(graph.num_states()),
      tokens_(graph.num_states() + 1) {
  moves_.reserve(graph.arcs.values.size() + 1);
  for (int32_t state = 0; state < graph.num_states(); ++state) {
    const auto add = [&](bool emitting) {
      for (int32_t a = graph.arcs.begin[state]; a < graph.arcs.begin[state + 1]; ++a) {
        const FstArc& arc = graph.arcs.values[a];
        if ((arc.input != 0) != emitting) continue;
        moves_.push_back({model[arc.input].pdf, arc.weight, arc.to, state, a});
      }
      return length(moves_);
    };
    states_.push_back({length(moves_), add(true), add(false)});
  }
  moves_.push_back({-1, 0, graph.start, -1, -1});
}

double Viterbi::run(LazyScores& scores, int32_t frames, float beam, float acoustic_scale) {
  taken_ = {};
  taken_.values.reserve(std::min<size_t>(size_t{3 * kLeastActive} * frames, 1 << 20));
  total_ = 0, width_ = beam, sweep_at_ = 1 << 19;
  Arrivals arrivals{slots_.data(), reached_.data()};
  arrivals.add(graph_.start, 0, length(moves_) - 1);
  for (int32_t t = 0; t < frames && arrivals.end > reached_.data(); ++t) {
    const Span<const Token> tokens = prune(follow_epsilons(arrivals), beam);
    scores.move_to(t);
    arrivals.end = reached_.data();
    const Move* const moves = moves_.data();
    const State* const states = states_.data();
    for (const Token token : tokens) {
      const State state = states[token.state];
      for (int32_t m = state.first; m < state.epsilons; ++m) {
        const float cost = token.cost + moves[m].weight - acoustic_scale * scores(moves[m].pdf);
        arrivals.add(moves[m].to, cost, m);
      }
    }
  }
  double best = INFINITY;
  for (const Token& token : prune(follow_epsilons(arrivals), INFINITY)) {
    const double cost = total_ + token.cost + graph_.finals[token.state];
    if (cost < best) best = cost, last_state_ = token.state;
  }
  return best;
}

// Returns how many states are reached in all.
int32_t Viterbi::follow_epsilons(Arrivals arrivals) {
  const State* const states = states_.data();
  const auto has_epsilons = [&](int32_t s) { return states[s].epsilons != states[s].end; };
  queue_.resize(std::max<size_t>(queue_.size(), arrivals.end - reached_.data() + 1));
  size_t size = 0;
  for (const int32_t* state = reached_.data(); state < arrivals.end; ++state) {
    queue_[size] = *state;
    size += has_epsilons(*state);
  }
  for (size_t i = 0; i < size; ++i) {
    const float from = cost_of(arrivals.slots[queue_[i]]);
    const State state = states[queue_[i]];
    if (const size_t most = size + state.end - state.epsilons; queue_.size() < most)
      queue_.resize(2 * most);
    for (int32_t m = state.epsilons; m < state.end; ++m) {
      const int32_t to = queue_[size] = moves_[m].to;
      size += int{arrivals.add(to, from + moves_[m].weight, m)} & int{has_epsilons(to)};
    }
  }
  return static_cast<int32_t>(arrivals.end - reached_.data());
}

// Notes how each state was reached, empties its slot, and returns those that survive.
Span<const Viterbi::Token> Viterbi::prune(int32_t size, float beam) {
  float* const costs = costs_.data();
  const int32_t* const reached = reached_.data();
  const size_t used = taken_.begin.back();
  if (taken_.values.size() < used + size) taken_.values.resize(used + size + 4096);
  int32_t* const taken = taken_.values.data() + used;
  taken_.begin.push_back(int32_t(used + size));
  int64_t least = kUnreached;
  for (int32_t i = 0; i < size; ++i) {
    const int64_t slot = std::exchange(slots_[reached[i]], kUnreached);
    least = std::min(least, slot);
    costs[i] = cost_of(slot);
    taken[i] = static_cast<int32_t>(slot);
  }
  const float best = cost_of(least);
  total_ += best;
  // A width that keeps enough states is found in steps from the last frame's, with no sorting.
  const auto within = [&](float width) {
    int32_t count = 0;
    for (int32_t i = 0; i < size; ++i) count += costs[i] - best <= width;
    return count;
  };
  float width = std::max(beam, 0.9f * width_);
  while (width < INFINITY && within(width) < std::min(size, kLeastActive)) width = 1.1f * width + 1;
  width_ = std::min(width, 1e4f);

  Token* end = tokens_.data();
  for (int32_t i = 0; i < size; ++i) {
    *end = {costs[i] - best, reached[i]};
    end += end->cost <= width;
  }
  const Span<const Token> tokens(tokens_.data(), end - tokens_.data());
  if (taken_.values.size() > sweep_at_) sweep(tokens);
  return tokens;
}

// Drops the moves that no token leads back to, so that memory follows the length of the best path.
void Viterbi::sweep(Span<const Token> tokens) {
  std::vector<int32_t> wanted, earlier, move_into(graph_.num_states());
  for (const Token& token : tokens) wanted.push_back(token.state);
  Ragged<int32_t> kept;  // Backward.
  for (int32_t t = taken_.rows() - 1; t >= 0; --t, wanted.swap(earlier)) {
    for (const int32_t m : taken_.row(t)) move_into[moves_[m].to] = m;
    while (!wanted.empty()) {
      const int32_t m = std::exchange(move_into[wanted.back()], -1);
      wanted.pop_back();
      if (m < 0) continue;
      kept.values.push_back(m);
      if (moves_[m].from >= 0) (moves_[m].pdf < 0 ? wanted : earlier).push_back(moves_[m].from);
    }
    kept.end_row();
  }
  taken_ = {};
  for (int32_t t = kept.rows() - 1; t >= 0; --t) {
    for (const int32_t m : kept.row(t)) taken_.values.push_back(m);
    taken_.end_row();
  }
  require(taken_.values.size() < 1 << 28, "the search for an alignment is too large");
  sweep_at_ = std::max(sweep_at_, 4 * taken_.values.size());
}

std::vector<int32_t> Viterbi::best_path() const {
  std::vector<int32_t> arcs;
  for (int32_t t = taken_.rows() - 1, state = last_state_;;) {
    const Span<const int32_t> row = taken_.row(t);
    const Move& move = moves_[*std::find_if(row.begin(), row.end(),
                                            [&](int32_t m) { return moves_[m].to == state; })];
    if (move.from < 0) return {arcs.rbegin(), arcs.rend()};
    arcs.push_back(move.arc);
    state = move.from;
    t -= move.pdf >= 0;
  }
}

}  // namespace kx
