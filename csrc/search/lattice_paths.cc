#include "search/lattice_paths.h"

#include <algorithm>
#include <cmath>
#include <queue>
#include <random>
#include <tuple>

namespace kx {
namespace {

// From arcs in order, of which the last is a final weight.
Lattice linear(const Lattice& lattice, const Buffer<int32_t>& path) {
  Lattice result{length(path), 0, {}, {}};
  for (int32_t i = 0; i < length(path); ++i) {
    const Arc& arc = lattice.arcs[path[i]];
    const int32_t begin = length(result.ids);
    for (const int32_t id : lattice.ids_of(arc)) result.ids.push_back(id);
    result.arcs.push_back({i, arc.to == kFinal ? kFinal : i + 1, arc.word, arc.graph, arc.acoustic,
                           begin, length(result.ids)});
  }
  return result;
}

}  // namespace

Buffer<double> costs_to_end(const Lattice& lattice, const Scales& scales) {
  Buffer<double> costs(lattice.num_states, INFINITY);
  for (auto arc = lattice.arcs.rbegin(); arc != lattice.arcs.rend(); ++arc) {
    const double cost = scales(*arc) + (arc->to == kFinal ? 0 : costs[arc->to]);
    costs[arc->from] = std::min(costs[arc->from], cost);
  }
  return costs;
}

Lattice pruned(const Lattice& lattice, const Scales& scales, double beam) {
  const Buffer<double> to_end = costs_to_end(lattice, scales);
  // How far the best path through each state is behind the best of all. Along that one it is 0
  // exactly, so no rounding can lose it.
  Buffer<double> behind(lattice.num_states, INFINITY);
  behind[0] = 0;
  Lattice result{lattice.num_states, 0, {}, {}};
  for (Arc arc : lattice.arcs) {
    const double cost = scales(arc) + (arc.to == kFinal ? 0 : to_end[arc.to]);
    const double slack = behind[arc.from] + (cost - to_end[arc.from]);
    if (!(slack <= beam + 1e-9)) continue;
    if (arc.to != kFinal) behind[arc.to] = std::min(behind[arc.to], slack);
    const Span<const int32_t> ids = lattice.ids_of(arc);
    arc.begin = length(result.ids);
    result.ids.insert(result.ids.end(), ids.begin(), ids.end());
    arc.end = length(result.ids);
    result.arcs.push_back(arc);
  }
  trim_and_sort(result);
  return result;
}

// A partial path is taken from the queue and run to the end by the best arcs. Every other arc that
// it passes starts a new partial path, so ties cannot make the search wander.
std::vector<Lattice> best_paths(const Lattice& lattice, const Scales& scales, int32_t n) {
  const Buffer<double> to_end = costs_to_end(lattice, scales);
  const Buffer<int32_t> offsets = lattice.arc_offsets();
  const auto through = [&](int32_t a) {
    const Arc& arc = lattice.arcs[a];
    return scales(arc) + (arc.to == kFinal ? 0 : to_end[arc.to]);
  };
  struct Branch {
    double behind;
    int32_t path, shared, arc;  // It follows so many arcs of an earlier path, and then `arc`.
    bool operator<(const Branch& other) const { return behind > other.behind; }
  };
  std::priority_queue<Branch> branches;
  std::vector<Buffer<int32_t>> paths;
  std::vector<Lattice> result;
  for (branches.push({0, -1, 0, -1}); !branches.empty() && length(result) < n;) {
    const Branch branch = branches.top();
    branches.pop();
    Buffer<int32_t> path;
    if (branch.path >= 0) {
      path.assign(paths[branch.path].begin(), paths[branch.path].begin() + branch.shared);
      path.push_back(branch.arc);
    }
    for (int32_t state = path.empty() ? 0 : lattice.arcs[path.back()].to; state != kFinal;) {
      int32_t best = offsets[state];
      for (int32_t a = best; a < offsets[state + 1]; ++a)
        best = through(a) < through(best) ? a : best;
      for (int32_t a = offsets[state]; a < offsets[state + 1]; ++a) {
        if (a == best) continue;
        branches.push({branch.behind + through(a) - through(best), length(paths), length(path), a});
      }
      path.push_back(best);
      state = lattice.arcs[best].to;
    }
    result.push_back(linear(lattice, path));
    paths.push_back(std::move(path));
  }
  return result;
}

std::vector<Lattice> random_paths(const Lattice& lattice, int32_t n, uint64_t seed) {
  const Buffer<int32_t> offsets = lattice.arc_offsets();
  std::mt19937_64 random(seed);
  std::vector<Lattice> result;
  while (length(result) < n) {
    Buffer<int32_t> path;
    for (int32_t state = 0; state != kFinal; state = lattice.arcs[path.back()].to) {
      path.push_back(offsets[state] + int32_t(random() % (offsets[state + 1] - offsets[state])));
    }
    result.push_back(linear(lattice, path));
    for (Arc& arc : result.back().arcs) arc.graph = arc.acoustic = 0;
  }
  return result;
}

Lattice oracle_path(const Lattice& lattice, Span<const int32_t> reference,
                    Span<const int32_t> wildcards) {
  const auto counts = [&](int32_t word) {
    return word != 0 && std::find(wildcards.begin(), wildcards.end(), word) == wildcards.end();
  };
  Buffer<int32_t> words;
  std::copy_if(reference.begin(), reference.end(), std::back_inserter(words), counts);
  const int32_t size = length(words), end = lattice.num_states;
  constexpr int64_t kMostCells = 100'000'000;
  if (int64_t{end} * (size + 1) > kMostCells) {
    throw BadUtterance(concat("its ", end, " states times its ", size,
                              " reference words are over the oracle's limit of ", kMostCells));
  }
  // From a state to the end, with the reference from some word on: the edits, and then the cost.
  using Score = std::pair<int32_t, float>;
  Matrix<Score> best(end + 1, size + 1, {INT32_MAX / 2, 0.0f});
  for (int32_t j = 0; j <= size; ++j) best.row(end)[j] = {size - j, 0.0f};
  // The score by way of an arc, which takes `step` reference words.
  const auto by = [&](const Arc& arc, int32_t j, int32_t step) {
    const Score rest = best.row(arc.to == kFinal ? end : arc.to)[j + step];
    const int32_t edits = step ? !counts(arc.word) || arc.word != words[j] : counts(arc.word);
    return Score{rest.first + edits, rest.second + (arc.graph + arc.acoustic)};
  };
  const Buffer<int32_t> offsets = lattice.arc_offsets();
  for (int32_t state = end - 1; state >= 0; --state) {
    Score* row = best.row(state);
    for (int32_t j = size; j >= 0; --j) {
      if (j < size) row[j] = {row[j + 1].first + 1, row[j + 1].second};
      for (int32_t a = offsets[state]; a < offsets[state + 1]; ++a) {
        row[j] = std::min(row[j], by(lattice.arcs[a], j, 0));
        if (j < size) row[j] = std::min(row[j], by(lattice.arcs[a], j, 1));
      }
    }
  }
  Buffer<int32_t> path;
  for (int32_t state = 0, j = 0; state != kFinal;) {
    std::tuple<Score, int32_t, int32_t> choice{{INT32_MAX, 0.0f}, -1, 1};  // Score, arc and step.
    if (j < size)
      std::get<0>(choice) = {best.row(state)[j + 1].first + 1, best.row(state)[j + 1].second};
    for (int32_t a = offsets[state]; a < offsets[state + 1]; ++a) {
      for (int32_t step = 0; step < 2 && j + step <= size; ++step) {
        choice = std::min(choice, {by(lattice.arcs[a], j, step), a, step});
      }
    }
    const auto [score, arc, step] = choice;
    j += step;
    if (arc < 0) continue;
    path.push_back(arc);
    state = lattice.arcs[arc].to;
  }
  return linear(lattice, path);
}

}  // namespace kx
