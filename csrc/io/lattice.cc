#include "io/lattice.h"

#include <algorithm>
#include <cmath>
#include <numeric>

namespace kx {
namespace {

bool has_path(const Arc& arc) { return arc.graph != INFINITY && arc.acoustic != INFINITY; }

// The states that the start reaches, each after all the states that it leads to.
Buffer<int32_t> post_order(const Lattice& lattice, const Buffer<int32_t>& offsets) {
  enum Mark : char { kNew, kOpen, kDone };
  std::vector<Mark> marks(lattice.num_states, kNew);
  Buffer<int32_t> order, stack{lattice.start}, next_arc = offsets;
  marks[lattice.start] = kOpen;
  while (!stack.empty()) {
    const int32_t state = stack.back();
    if (next_arc[state] == offsets[state + 1]) {
      marks[state] = kDone;
      order.push_back(state);
      stack.pop_back();
      continue;
    }
    const Arc& arc = lattice.arcs[next_arc[state]++];
    if (arc.to == kFinal || !has_path(arc) || marks[arc.to] == kDone) continue;
    if (marks[arc.to] == kOpen) throw BadUtterance("the lattice has a cycle");
    marks[arc.to] = kOpen;
    stack.push_back(arc.to);
  }
  return order;
}

}  // namespace

Buffer<int32_t> Lattice::arc_offsets() const {
  Buffer<int32_t> offsets(num_states + 1, 0);
  for (const Arc& arc : arcs) ++offsets[arc.from + 1];
  std::partial_sum(offsets.begin(), offsets.end(), offsets.begin());
  return offsets;
}

Lattice united(const Lattice& first, const Lattice& second) {
  Lattice both{1, 0, {}, {}};
  for (const Lattice* part : {&first, &second}) {
    if (part->start < 0) continue;
    const int32_t states = both.num_states, ids = length(both.ids);
    both.arcs.push_back({0, states + part->start, 0, 0, 0, 0, 0});
    for (Arc arc : part->arcs) {
      arc.from += states;
      if (arc.to != kFinal) arc.to += states;
      arc.begin += ids;
      arc.end += ids;
      both.arcs.push_back(arc);
    }
    both.ids.insert(both.ids.end(), part->ids.begin(), part->ids.end());
    both.num_states += part->num_states;
  }
  both.finish();
  return both;
}

void Lattice::finish() {
  require(start >= -1 && start < num_states, "the lattice has no state ", start, " to start from");
  for (const Arc& arc : arcs) {
    require(arc.from >= 0 && arc.from < num_states && arc.to >= kFinal && arc.to < num_states,
            "an arc goes from state ", arc.from, " to ", arc.to, ", but the lattice has ",
            num_states, " states");
    require(arc.begin >= 0 && arc.begin <= arc.end && arc.end <= length(ids),
            "an arc's frames are out of range");
  }
  const auto by_state = [](const Arc& a, const Arc& b) { return a.from < b.from; };
  if (!std::is_sorted(arcs.begin(), arcs.end(), by_state))
    std::stable_sort(arcs.begin(), arcs.end(), by_state);
  int32_t last_final = -1;
  for (const Arc& arc : arcs) {
    if (arc.to != kFinal) continue;
    require(arc.from != last_final, "state ", arc.from, " has two final weights");
    require(arc.word == 0, "the final weight of state ", arc.from, " has a word");
    last_final = arc.from;
  }
}

void trim_and_sort(Lattice& lattice) {
  if (lattice.start < 0) throw BadUtterance("the lattice is empty");
  const Buffer<int32_t> offsets = lattice.arc_offsets();
  Buffer<int32_t> order = post_order(lattice, offsets);
  std::vector<char> alive(lattice.num_states, false);
  const auto keeps = [&](const Arc& arc) {
    return has_path(arc) && (arc.to == kFinal || alive[arc.to]);
  };
  bool forward = true;
  for (const int32_t state : order) {
    for (int32_t a = offsets[state]; a < offsets[state + 1]; ++a) {
      const Arc& arc = lattice.arcs[a];
      if (!keeps(arc)) continue;
      if (!std::isfinite(arc.graph) || !std::isfinite(arc.acoustic)) {
        throw BadUtterance("the lattice has a NaN or infinite cost");
      }
      alive[state] = true;
      forward &= arc.to == kFinal || arc.to > state;
    }
  }
  if (!alive[lattice.start]) throw BadUtterance("the lattice has no complete path");
  if (forward) {  // Keep the order that the lattice came in.
    order.resize(lattice.num_states);
    std::iota(order.begin(), order.end(), 0);
  } else {
    std::reverse(order.begin(), order.end());
  }
  Buffer<int32_t> renamed(lattice.num_states);
  lattice.num_states = lattice.start = 0;
  for (const int32_t state : order) {
    if (alive[state]) renamed[state] = lattice.num_states++;
  }
  Buffer<Arc> arcs;
  arcs.reserve(lattice.arcs.size());
  for (const int32_t state : order) {
    for (int32_t a = offsets[state]; alive[state] && a < offsets[state + 1]; ++a) {
      Arc arc = lattice.arcs[a];
      if (!keeps(arc)) continue;
      arc.from = renamed[state];
      if (arc.to != kFinal) arc.to = renamed[arc.to];
      arcs.push_back(arc);
    }
  }
  lattice.arcs = std::move(arcs);
}

Buffer<int32_t> state_times(const Lattice& lattice) {
  Buffer<int32_t> times(lattice.num_states + 1, -1);
  times[0] = 0;
  for (const Arc& arc : lattice.arcs) {
    int32_t& time = times[arc.to == kFinal ? lattice.num_states : arc.to];
    const int32_t arrival = times[arc.from] + arc.frames();
    if (time != -1 && time != arrival) {
      throw BadUtterance(concat("the lattice's paths differ in length: ", time, " and ", arrival,
                                " frames to one state"));
    }
    time = arrival;
  }
  return times;
}

Lattice join_chains(const Lattice& lattice) {
  if (lattice.start < 0) return {};
  const Buffer<int32_t> offsets = lattice.arc_offsets();
  Buffer<int32_t> entries(lattice.num_states, 0), renamed(lattice.num_states, -1), queue;
  ++entries[lattice.start];
  for (const Arc& arc : lattice.arcs) {
    if (arc.to != kFinal) ++entries[arc.to];
  }
  const auto visit = [&](int32_t state) {
    if (renamed[state] < 0) {
      renamed[state] = length(queue);
      queue.push_back(state);
    }
    return renamed[state];
  };
  Lattice result;
  result.start = visit(lattice.start);
  for (int32_t from = 0; from < length(queue); ++from) {
    for (int32_t a = offsets[queue[from]]; a < offsets[queue[from] + 1]; ++a) {
      Arc joined{from, kFinal, 0, 0, 0, length(result.ids), 0};
      double graph = 0, acoustic = 0;
      for (const Arc* arc = &lattice.arcs[a];;) {
        graph += arc->graph;
        acoustic += arc->acoustic;
        if (arc->word != 0) joined.word = arc->word;
        for (const int32_t id : lattice.ids_of(*arc)) result.ids.push_back(id);
        const int32_t to = arc->to;
        if (to == kFinal) break;
        const bool link = entries[to] == 1 && offsets[to + 1] - offsets[to] == 1;
        arc = link ? &lattice.arcs[offsets[to]] : nullptr;
        if (!arc || arc->to == kFinal || (arc->word != 0 && joined.word != 0)) {
          joined.to = visit(to);
          break;
        }
      }
      joined.graph = static_cast<float>(graph);
      joined.acoustic = static_cast<float>(acoustic);
      joined.end = length(result.ids);
      result.arcs.push_back(joined);
    }
  }
  result.num_states = length(queue);
  return result;
}

Lattice split_arcs(const Lattice& lattice) {
  Lattice result{lattice.num_states, lattice.start, {}, lattice.ids};
  for (Arc rest : lattice.arcs) {
    while (rest.frames() > (rest.to == kFinal ? 0 : 1)) {
      Arc first = rest;
      first.to = result.num_states++;
      first.end = first.begin + 1;
      result.arcs.push_back(first);
      rest = {first.to, rest.to, 0, 0, 0, first.end, rest.end};
    }
    result.arcs.push_back(rest);
  }
  result.finish();
  return result;
}

}  // namespace kx
