// Whether a token survives, or is the first to reach its state, cannot be predicted. So the loops
// here write every result, and move on by a count of 0 or 1 in place of a branch.
#include "search/trellis.h"

#include <algorithm>

#include "io/lattice.h"
#include "runtime/simd/dispatch.h"

namespace kx {
namespace {

using Token = Trellis::Token;

constexpr int32_t kChunk = 256;  // Tokens that are expanded under one cutoff.

template <class T>
T* with_room(Buffer<T>& buffer, size_t size) {
  if (buffer.size() < size) buffer.resize(std::max(size, 2 * buffer.size()));
  return buffer.data();
}

// The column that is being made. Its members are local copies, which stay in registers.
struct Arrivals {
  float* costs;
  int32_t* end;

  void add(int32_t handle, float cost) {
    const float old = costs[handle >> 1];
    costs[handle >> 1] = std::min(old, cost);
    *end = handle;
    end += old == INFINITY;
  }
};

}  // namespace

Trellis::Trellis(const SearchGraph& graph)
    : graph_(graph),
      costs_(graph.states.size(), INFINITY),
      reached_(graph.states.size() + 1),
      acoustic_(graph.num_pdfs) {}

void Trellis::start(const Beams& beams) {
  require(beams.beam > 0 && beams.max_active > 0 && beams.min_active >= 0, "the beams are empty");
  beams_ = beams;
  columns_.clear();
  loglikes_.clear();
  num_stored_ = 0;
  costs_[graph_.start >> 1] = 0;
  reached_[0] = graph_.start;
  num_reached_ = 1;
  follow_epsilons(beams.beam);
  collect();
}

void Trellis::advance(const float* loglikes) {
  least_acoustic_ = kernels().scale_and_least(loglikes, graph_.num_pdfs, -beams_.acoustic_scale,
                                              acoustic_.data());
  if (!(least_acoustic_ > -1e30f))
    throw BadUtterance("its log-likelihoods hold NaN or infinite values");
  loglikes_.insert(loglikes_.end(), loglikes, loglikes + graph_.num_pdfs);
  const float margin = prune();
  const Column from = column(frames() - 1);
  follow_epsilons(expand({from.tokens.data(), size_t(from.survivors)}, margin));
  collect();
  if (num_newest_ == 0) throw BadUtterance("no path of the graph is long enough for its frames");
}

Trellis::Column Trellis::column(int32_t t) const {
  if (t == frames()) return {{newest_.data(), size_t(num_newest_)}, num_newest_, shift_};
  const Stored& found = columns_[t];
  return {{&stored_[found.begin], size_t(found.size)}, found.survivors, found.shift};
}

void Trellis::forget(int32_t t) {
  const size_t dropped = columns_[t].begin;
  std::copy(stored_.begin() + dropped, stored_.begin() + num_stored_, stored_.begin());
  num_stored_ -= dropped;
  columns_.erase(columns_.begin(), columns_.begin() + t);
  for (Stored& each : columns_) each.begin -= dropped;
  loglikes_.erase(loglikes_.begin(), loglikes_.begin() + size_t(t) * graph_.num_pdfs);
}

// Stores the last column, and returns the beam for the next.
float Trellis::prune() {
  float cutoff = num_newest_ > beams_.max_active ? crowded_cutoff() : beams_.beam;
  int32_t survivors = store(cutoff);
  if (survivors <= beams_.min_active && cutoff == beams_.beam) {
    cutoff = num_newest_ > beams_.min_active ? nth_cost(beams_.min_active) : INFINITY;
    survivors = store(cutoff);
  }
  // An epsilon arc may have a negative weight, and so lead from a pruned token to a survivor.
  Token *const first = &stored_[num_stored_], *out = first + survivors;
  if (survivors < num_newest_) {
    for (const Token token : Span<const Token>(newest_.data(), num_newest_)) {
      *out = token;
      out += token.handle & (token.cost > cutoff);
    }
  }
  columns_.push_back({num_stored_, int32_t(out - first), survivors, shift_});
  num_stored_ += out - first;
  return cutoff == beams_.beam ? cutoff : cutoff + beams_.beam_delta;
}

// The cost that leaves max_active tokens, to within a bin of a histogram, or the beam if less.
float Trellis::crowded_cutoff() {
  constexpr int32_t kBins = 1024;
  const float range = std::min(beams_.beam, worst_), per_cost = kBins / range;
  if (!(per_cost < INFINITY)) return 0;
  int32_t counts[kBins + 1] = {};
  for (int32_t i = 0; i < num_newest_; ++i) {
    ++counts[static_cast<int32_t>(std::min(newest_[i].cost * per_cost, float{kBins}))];
  }
  for (int32_t bin = 0, total = 0; bin < kBins; ++bin) {
    if ((total += counts[bin]) <= beams_.max_active) continue;
    if (total - beams_.max_active <= beams_.max_active / 32) return (bin + 1) / per_cost;
    break;
  }
  if (range < worst_ && num_newest_ - counts[kBins] <= beams_.max_active) return beams_.beam;
  return std::min(nth_cost(beams_.max_active), beams_.beam);
}

float Trellis::nth_cost(int32_t n) {
  ranked_.resize(2 * size_t(num_newest_));
  for (int32_t i = 0; i < num_newest_; ++i) ranked_[i] = newest_[i].cost;
  // Quickselect, which keeps the side that holds the place. The library's finishes what is left.
  float *values = ranked_.data(), *above = values + num_newest_;
  int32_t size = num_newest_;
  for (int round = 0; size > 8 && round < 32; ++round) {
    const float a = values[0], b = values[size / 2], c = values[size - 1];
    const float pivot = std::max(std::min(a, b), std::min(std::max(a, b), c));
    int32_t lower = 0, higher = 0;
    for (int32_t i = 0; i < size; ++i) {
      const float value = values[i];
      values[lower] = above[higher] = value;
      lower += value < pivot;
      higher += value > pivot;
    }
    if (n >= lower && n < size - higher) return pivot;
    if (n >= lower) n -= size - higher, std::swap(values, above), lower = higher;
    size = lower;
  }
  std::nth_element(values, values + n, values + size);
  return values[n];
}

int32_t Trellis::store(float cutoff) {
  Token *const first = with_room(stored_, num_stored_ + num_newest_ + 1) + num_stored_,
               *out = first;
  for (const Token token : Span<const Token>(newest_.data(), num_newest_)) {
    *out = token;
    out += token.cost <= cutoff;
  }
  return static_cast<int32_t>(out - first);
}

// Follows the emitting arcs, and returns the cutoff that the new tokens were held to.
float Trellis::expand(Span<const Token> tokens, float margin) {
  const SearchGraph::State* const states = graph_.states.data();
  const SearchGraph::Outgoing* const arcs = graph_.arcs.data();
  const float* const acoustic = acoustic_.data();
  const float least_acoustic = least_acoustic_;
  const SearchGraph::State& leader = states[best_handle_ >> 1];
  float best = std::min(leader.loop_weight + acoustic[leader.loop_pdf],
                        leader.first_weight + acoustic[leader.first_pdf]);
  Arrivals arrivals{costs_.data(), reached_.data()};
  Token branching[kChunk];
  for (size_t first = 0; first < tokens.size(); first += kChunk) {
    const float cutoff = best + margin;
    const size_t last = std::min(first + kChunk, tokens.size());
    Token* out = with_room(candidates_, 2 * kChunk + 1);
    Token* more = branching;
    size_t room = 2 * kChunk + 1;
    for (size_t i = first; i < last; ++i) {
      const Token token = tokens[i];
      const SearchGraph::State& state = states[token.handle >> 1];
      *out = {token.handle, token.cost + state.loop_weight + acoustic[state.loop_pdf]};
      out += out->cost < cutoff;
      *out = {state.first_to, token.cost + state.first_weight + acoustic[state.first_pdf]};
      out += out->cost < cutoff;
      *more = token;
      more += state.more != state.epsilons;
      room += state.epsilons - state.more;
      __builtin_prefetch(arcs + state.more);
    }
    const size_t simple = out - candidates_.data();
    out = with_room(candidates_, room) + simple;
    for (const Token* token = branching; token < more; ++token) {
      const SearchGraph::State& state = states[token->handle >> 1];
      const float cost = token->cost;
      for (auto arc = arcs + state.more, end = arcs + state.epsilons;
           arc < end && cost + arc->weight + least_acoustic < cutoff; ++arc) {
        *out = {arc->to, cost + arc->weight + acoustic[arc->pdf]};
        out += out->cost < cutoff;
      }
    }
    for (const Token* candidate = candidates_.data(); candidate < out; ++candidate) {
      arrivals.add(candidate->handle, candidate->cost);
      best = std::min(best, candidate->cost);
    }
  }
  num_reached_ = static_cast<int32_t>(arrivals.end - reached_.data());
  return best + margin;
}

void Trellis::follow_epsilons(float cutoff) {
  int32_t* queue = with_room(queue_, num_reached_ + 1);
  size_t size = 0;
  for (const int32_t handle : Span<const int32_t>(reached_.data(), num_reached_)) {
    queue[size] = handle;
    size += handle & 1;
  }
  Arrivals arrivals{costs_.data(), reached_.data() + num_reached_};
  for (size_t i = 0; i < size; ++i) {
    const float from = costs_[queue[i] >> 1];
    if (!(from < cutoff)) continue;
    const SearchGraph::State& state = graph_.states[queue[i] >> 1];
    queue = with_room(queue_, size + state.end - state.epsilons);
    for (int32_t a = state.epsilons; a < state.end; ++a) {
      const int32_t to = graph_.arcs[a].to;
      const float cost = from + graph_.arcs[a].weight;
      if (!(cost < cutoff)) continue;
      queue[size] = to;
      size += to & (cost < costs_[to >> 1]);
      arrivals.add(to, cost);
    }
  }
  num_reached_ = static_cast<int32_t>(arrivals.end - reached_.data());
}

// Makes the new column the last one, and leaves costs_ infinite again.
void Trellis::collect() {
  Token* const tokens = with_room(newest_, num_reached_);
  const int32_t* const reached = reached_.data();
  const int32_t size = num_newest_ = std::exchange(num_reached_, 0);
  float best = INFINITY, worst = -INFINITY;
  int32_t best_handle = 0;
  for (int32_t i = 0; i < size; ++i) {
    const float cost = std::exchange(costs_[reached[i] >> 1], INFINITY);
    tokens[i] = {reached[i], cost};
    if (__builtin_expect(cost < best, false)) best = cost, best_handle = reached[i];
    if (__builtin_expect(cost > worst, false)) worst = cost;
  }
  for (int32_t i = 0; i < size; ++i) tokens[i].cost -= best;
  best_handle_ = best_handle, shift_ = best, worst_ = worst - best;
}

}  // namespace kx
