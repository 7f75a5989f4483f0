#include "search/backward.h"

#include <algorithm>
#include <numeric>

namespace kx {

BackwardPass::BackwardPass(const SearchGraph& graph, const Trellis& trellis)
    : graph_(graph), trellis_(trellis), token_of_state_(graph.states.size(), 0) {}

bool BackwardPass::reached_final() const {
  const Span<const Trellis::Token> tokens = trellis_.column(trellis_.frames()).tokens;
  return std::any_of(tokens.begin(), tokens.end(),
                     [&](auto& token) { return graph_.finals[token.handle >> 1] < INFINITY; });
}

Piece BackwardPass::trace(int32_t cut, bool first, float acoustic_scale, float lattice_beam) {
  constexpr float kRounding = 0.01f;  // Later steps prune exactly, in double precision.
  beam_ = lattice_beam + kRounding;
  Piece piece;
  links_.clear();
  order_.clear();
  num_nodes_ = 0;
  int32_t t = trellis_.frames();
  open(t);
  seed(cut == t);
  while (t > 0 || first) {
    follow_epsilons();
    if (t == 0) break;
    close();
    follow_frame(--t, acoustic_scale);
    if (t == cut) add_joint(piece, false);
  }
  const bool arrived = std::any_of(live_.begin(), live_.end(), [&](const Live& live) {
    return !first || live.state == graph_.start >> 1;
  });
  if (!first) add_joint(piece, true);
  close();
  if (!arrived) throw BadUtterance("its costs are so large that rounding loses the best path");
  piece.lattice = assemble();
  return piece;
}

void BackwardPass::open(int32_t t) {
  column_ = trellis_.column(t);
  const Span<const Trellis::Token> tokens = column_.tokens;
  if (live_of_token_.size() < tokens.size()) live_of_token_.resize(tokens.size(), -1);
  uint32_t* const places = token_of_state_.data();
  for (uint32_t i = 0; i < tokens.size(); ++i) places[tokens[i].handle >> 1] = i;
}

// Notes a way on from a token of the open column, and returns the token's node.
int32_t BackwardPass::keep(int32_t token, float ahead) {
  int32_t& place = live_of_token_[token];
  if (place < 0) {
    const int32_t state = column_.tokens[token].handle >> 1;
    place = length(live_);
    live_.push_back({state, token, num_nodes_++, ahead});
    if (graph_.ranks[state] > 0) {
      heap_.emplace_back(graph_.ranks[state], place);
      std::push_heap(heap_.begin(), heap_.end());
    }
  }
  live_[place].ahead = std::min(live_[place].ahead, ahead);
  return live_[place].node;
}

void BackwardPass::seed(bool ends) {
  const Span<const Trellis::Token> tokens = column_.tokens;
  const bool finals = ends && reached_final();
  const auto final_of = [&](auto& token) { return finals ? graph_.finals[token.handle >> 1] : 0; };
  float best = INFINITY;
  for (const auto& token : tokens) best = std::min(best, token.cost + final_of(token));
  for (int32_t i = 0; i < length(tokens); ++i) {
    const float final = final_of(tokens[i]);
    if (!ends) {
      keep(i, -tokens[i].cost);
    } else if (final < INFINITY && tokens[i].cost + final - best <= beam_) {
      links_.push_back({keep(i, final - best), kFinal, 0, 0, final, 0});
    }
  }
}

// Calls visit(arc, token) for each arc whose source is among the open column's first `tokens`.
template <class Visit>
void BackwardPass::for_active_sources(Span<const SearchGraph::Incoming> arcs, int32_t tokens,
                                      Visit visit) {
  const Trellis::Token* const active = column_.tokens.data();
  if (arcs.size() <= 16 * size_t(tokens)) {
    for (const SearchGraph::Incoming& arc : arcs) {
      const uint32_t i = token_of_state_[arc.from];
      if (i < uint32_t(tokens) && active[i].handle >> 1 == arc.from) visit(arc, int32_t(i));
    }
    return;
  }
  // A back-off state of a large language model has more arcs into it than there are tokens.
  for (int32_t i = 0; i < tokens; ++i) {
    const int32_t state = active[i].handle >> 1;
    auto arc = std::partition_point(arcs.begin(), arcs.end(),
                                    [&](const auto& each) { return each.from < state; });
    for (; arc != arcs.end() && arc->from == state; ++arc) visit(*arc, i);
  }
}

// The highest rank comes first, so a state's ways on are all known when its turn comes.
void BackwardPass::follow_epsilons() {
  while (!heap_.empty()) {
    std::pop_heap(heap_.begin(), heap_.end());
    const Live to = live_[heap_.back().second];
    heap_.pop_back();
    order_.push_back(to.node);
    for_active_sources(
        graph_.epsilon_in.row(to.state), length(column_.tokens),
        [&](const SearchGraph::Incoming& arc, int32_t token) {
          const float ahead = arc.weight + to.ahead;
          if (!(column_.tokens[token].cost + ahead <= beam_)) return;
          links_.push_back({keep(token, ahead), to.node, 0, arc.word, arc.weight, 0});
        });
  }
}

// Moves from the column after frame t to the one before it.
void BackwardPass::follow_frame(int32_t t, float acoustic_scale) {
  const float shift = column_.shift;
  const float* const loglikes = trellis_.loglikes(t);
  open(t);
  for (const Live& to : later_) {
    for_active_sources(
        graph_.emitting_in.row(to.state), column_.survivors,
        [&](const SearchGraph::Incoming& arc, int32_t token) {
          const float acoustic = -loglikes[arc.pdf];
          const float ahead = (arc.weight + acoustic_scale * acoustic - shift) + to.ahead;
          if (!(column_.tokens[token].cost + ahead <= beam_)) return;
          links_.push_back({keep(token, ahead), to.node, arc.id, arc.word, arc.weight, acoustic});
        });
  }
}

// Leads the live tokens from a new first node, or to a new last one in place of all that follows.
void BackwardPass::add_joint(Piece& piece, bool entry) {
  const int32_t joint = num_nodes_++;
  if (entry) {
    for (const auto& [rank, place] : std::exchange(heap_, {})) order_.push_back(live_[place].node);
  } else {
    links_.assign(1, {joint, kFinal, 0, 0, 0, 0});
    order_.assign(1, joint);
  }
  for (const Live& live : live_) {
    const int32_t label = (entry ? Piece::entry_label : Piece::exit_label)(live.state);
    const float weight = piece.weights[label] =
        entry ? column_.tokens[live.token].cost : live.ahead;
    links_.push_back({entry ? joint : live.node, entry ? live.node : joint, 0, label, weight, 0});
  }
  if (!entry) return;
  close();
  order_.push_back(joint);
}

void BackwardPass::close() {
  for (const Live& live : live_) {
    live_of_token_[live.token] = -1;
    if (graph_.ranks[live.state] == 0) order_.push_back(live.node);
  }
  later_.swap(live_);
  live_.clear();
}

// The last node to be ordered is the start: the joint, or the only token that nothing leads to.
Lattice BackwardPass::assemble() {
  Lattice lattice{length(order_), 0, {}, {}};
  Buffer<int32_t> numbers(num_nodes_), next(order_.size() + 1, 0);
  for (int32_t i = 0; i < length(order_); ++i) numbers[order_[i]] = length(order_) - 1 - i;
  for (const Link& link : links_) ++next[numbers[link.from] + 1];
  std::partial_sum(next.begin(), next.end(), next.begin());
  lattice.arcs.resize(links_.size());
  lattice.ids.resize(links_.size());
  for (const Link& link : links_) {
    const int32_t from = numbers[link.from], a = next[from]++;
    const int32_t to = link.to == kFinal ? kFinal : numbers[link.to];
    lattice.arcs[a] = {from, to, link.word, link.graph, link.acoustic, a, a + (link.id != 0)};
    lattice.ids[a] = link.id;
  }
  return lattice;
}

}  // namespace kx
