#include "io/fst.h"

#include <numeric>

#include "io/streams/reader.h"

namespace kx {

void Fst::check() const {
  require(start >= -1 && start < num_states(), "the FST has no state ", start, " to start from");
  for (int32_t state = 0; state < num_states(); ++state) {
    require(finals[state] > -INFINITY, "state ", state, " has a final weight of ", finals[state]);
    for (const FstArc& arc : arcs.row(state)) {
      require(arc.to >= 0 && arc.to < num_states(), "an arc goes from state ", state, " to ",
              arc.to, ", but the FST has ", num_states(), " states");
      require(arc.input >= 0 && arc.output >= 0, "state ", state, " has a negative label");
      require(arc.weight > -INFINITY, "an arc of state ", state, " has a weight of ", arc.weight);
    }
  }
}

Fst FstBuilder::finish(int32_t start) {
  require(arcs_.size() <= kMaxElements, "the FST has over ", kMaxElements, " arcs");
  Fst fst{start, std::move(finals_), {}};
  Buffer<int32_t>& begin = fst.arcs.begin;
  begin.assign(fst.num_states() + 1, 0);
  for (const auto& [from, arc] : arcs_) ++begin[from + 1];
  std::partial_sum(begin.begin(), begin.end(), begin.begin());
  Buffer<int32_t> next = begin;
  fst.arcs.values.resize(arcs_.size());
  for (const auto& [from, arc] : arcs_) fst.arcs.values[next[from]++] = arc;
  return fst;
}

Fst trimmed(const Fst& fst) {
  if (fst.start < 0) return {};
  enum Mark : char { kUnseen, kReached, kUseful };
  std::vector<Mark> marks(fst.num_states(), kUnseen);
  // For each state, a linked list of the arcs into it.
  Buffer<int32_t> last_in(fst.num_states(), -1), earlier, source, queue{fst.start}, useful;
  marks[fst.start] = kReached;
  for (size_t i = 0; i < queue.size(); ++i) {
    const int32_t state = queue[i];
    if (fst.finals[state] < INFINITY) useful.push_back(state);
    for (const FstArc& arc : fst.arcs.row(state)) {
      if (arc.weight == INFINITY) continue;
      earlier.push_back(std::exchange(last_in[arc.to], length(source)));
      source.push_back(state);
      if (std::exchange(marks[arc.to], kReached) == kUnseen) queue.push_back(arc.to);
    }
  }
  for (const int32_t state : useful) marks[state] = kUseful;
  for (size_t i = 0; i < useful.size(); ++i) {
    for (int32_t a = last_in[useful[i]]; a >= 0; a = earlier[a]) {
      if (std::exchange(marks[source[a]], kUseful) != kUseful) useful.push_back(source[a]);
    }
  }
  if (marks[fst.start] != kUseful) return {};

  Buffer<int32_t>& renamed = last_in;
  Fst result;
  for (int32_t state = 0; state < fst.num_states(); ++state) {
    renamed[state] = result.num_states();
    if (marks[state] == kUseful) result.finals.push_back(fst.finals[state]);
  }
  result.start = renamed[fst.start];
  for (int32_t state = 0; state < fst.num_states(); ++state) {
    if (marks[state] != kUseful) continue;
    for (FstArc arc : fst.arcs.row(state)) {
      if (arc.weight == INFINITY || marks[arc.to] != kUseful) continue;
      arc.to = renamed[arc.to];
      result.arcs.values.push_back(arc);
    }
    result.arcs.end_row();
  }
  return result;
}

}  // namespace kx
