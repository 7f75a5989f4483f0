#include "search/determinize.h"

#include <cmath>
#include <queue>
#include <unordered_map>

#include "search/lattice_paths.h"
#include "search/trails.h"

namespace kx {
namespace {

struct Weight {
  double graph, acoustic;

  Weight operator+(const Weight& b) const { return {graph + b.graph, acoustic + b.acoustic}; }
  Weight operator-(const Weight& b) const { return {graph - b.graph, acoustic - b.acoustic}; }
};

// A state of the input, with the costs and the frames of the best way there by some words.
struct Element {
  int32_t node, trail;
  Weight weight;
};
using Elements = std::vector<Element>;  // Ordered by node.

// Sets of elements, less the weight and the frames that they have in common.
class Subsets {
 public:
  struct Subset {
    size_t begin, size;
    int32_t base;  // The trail that its elements share.
  };
  struct Found {
    int32_t index;
    bool is_new;
    Weight weight;  // What was taken off.
    int32_t base;
  };

  Subsets(Trails& trails, const DeterminizeSettings& settings)
      : trails_(trails), scale_(settings.acoustic_scale), delta_(settings.delta) {}

  double cost(const Weight& weight) const { return weight.graph + scale_ * weight.acoustic; }
  size_t bytes() const { return elements_.size() * sizeof(Element) + 128 * subsets_.size(); }
  int32_t base(int32_t index) const { return subsets_[index].base; }
  Span<const Element> operator[](int32_t index) const {
    return {&elements_[subsets_[index].begin], subsets_[index].size};
  }

  // Takes the common weight off the elements, and finds or adds their subset.
  Found find(Elements& elements) {
    Weight best = elements[0].weight;
    for (const Element& each : elements) best = cost(each.weight) < cost(best) ? each.weight : best;
    const int32_t base = trails_.common(elements);
    uint64_t hash = 0;
    for (Element& each : elements) {
      each.weight = each.weight - best;
      hash = mix_bits(hash + trails_.hash(base, each.trail)) + each.node;
    }
    const auto same = [&](const Element& a, const Element& b) {
      const Weight gap = a.weight - b.weight;
      return a.node == b.node && std::abs(gap.graph) + std::abs(scale_ * gap.acoustic) <= delta_;
    };
    for (auto [known, end] = by_hash_.equal_range(hash); known != end; ++known) {
      const Span<const Element> other = (*this)[known->second];
      if (std::equal(elements.begin(), elements.end(), other.begin(), other.end(), same)) {
        return {known->second, false, best, base};
      }
    }
    by_hash_.emplace(hash, length(subsets_));
    subsets_.push_back({elements_.size(), elements.size(), base});
    elements_.insert(elements_.end(), elements.begin(), elements.end());
    return {length(subsets_) - 1, true, best, base};
  }

 private:
  Trails& trails_;
  double scale_, delta_;
  Elements elements_;
  std::vector<Subset> subsets_;
  std::unordered_multimap<uint64_t, int32_t> by_hash_;
};

// Follows the arcs that have no word, as far as the nodes that have one or are final.
class Closure {
 public:
  Closure(const Lattice& input, Trails& trails, double scale)
      : input_(input),
        trails_(trails),
        scale_(scale),
        best_(input.num_states, {INFINITY, 0}),
        pending_(input.num_states / 64 + 1, 0),
        traced_(input.num_states, -1),
        ends_(input.num_states, false) {
    steps_.values.reserve(input.arcs.size());
    for (int32_t a = 0; a < length(input.arcs); ++a) {
      const Arc& arc = input.arcs[a];
      while (steps_.rows() < arc.from) steps_.end_row();
      if (arc.word != 0 || arc.to == kFinal) {
        ends_[arc.from] = true;
      } else {
        steps_.values.push_back({arc.graph + scale * arc.acoustic, arc.to, a});
      }
    }
    while (steps_.rows() < input.num_states) steps_.end_row();
  }

  Element after(Element element, const Arc& arc) {
    for (const int32_t id : input_.ids_of(arc)) element.trail = trails_.extend(element.trail, id);
    return {arc.to, element.trail, element.weight + Weight{arc.graph, arc.acoustic}};
  }

  // Arcs go forward, so taking the pending nodes in order finds each one's best way before it is
  // left. Frames are then traced only for the ways that are needed.
  void run(const Elements& seeds, Elements& result) {
    int32_t last = seeds.back().node;
    for (int32_t i = 0; i < length(seeds); ++i) {
      const auto& [node, trail, weight] = seeds[i];
      best_[node] = {weight.graph + scale_ * weight.acoustic, ~i};
      pending_[node >> 6] |= uint64_t{1} << (node & 63);
    }
    result.clear();
    for (int32_t word = seeds[0].node >> 6; word <= last >> 6; ++word) {
      while (pending_[word] != 0) {
        const int32_t node = word << 6 | __builtin_ctzll(pending_[word]);
        pending_[word] &= pending_[word] - 1;
        const double from = std::exchange(best_[node].cost, INFINITY);
        for (const Step& step : steps_.row(node)) {
          Way& way = best_[step.to];
          const double cost = from + step.cost;
          way.arc ^= (way.arc ^ step.arc) & -int32_t{cost < way.cost};
          way.cost = std::min(way.cost, cost);
          pending_[step.to >> 6] |= uint64_t{1} << (step.to & 63);
          last = std::max(last, step.to);
        }
        if (ends_[node]) result.push_back(trace(node, seeds));
      }
    }
    for (const Element& element : known_) traced_[element.node] = -1;
    known_.clear();
  }

 private:
  struct Step {
    double cost;
    int32_t to, arc;
  };
  struct Way {
    double cost;
    int32_t arc;  // The last one, or the complement of a seed's place.
  };

  Element trace(int32_t node, const Elements& seeds) {
    for (; traced_[node] < 0 && best_[node].arc >= 0; node = input_.arcs[path_.back()].from) {
      path_.push_back(best_[node].arc);
    }
    Element element = traced_[node] < 0 ? seeds[~best_[node].arc] : known_[traced_[node]];
    for (; !path_.empty(); path_.pop_back()) {
      element = after(element, input_.arcs[path_.back()]);
      traced_[element.node] = length(known_);
      known_.push_back(element);
    }
    return element;
  }

  const Lattice& input_;
  Trails& trails_;
  double scale_;
  Ragged<Step> steps_;
  Buffer<Way> best_;
  Buffer<uint64_t> pending_;
  Buffer<int32_t> traced_, path_;  // For each node, its place in known_ or -1.
  std::vector<char> ends_;
  Elements known_;
};

// Makes the output's arcs best first, so that it can stop at any time with a narrower beam.
class Determinizer {
 public:
  Determinizer(const Lattice& input, const DeterminizeSettings& settings)
      : input_(input),
        settings_(settings),
        offsets_(input.arc_offsets()),
        to_end_(costs_to_end(input, {1, settings.acoustic_scale})),
        cutoff_(to_end_[0] + settings.beam + 1e-6),
        closure_(input, trails_, settings.acoustic_scale),
        states_(trails_, settings),
        arrivals_(trails_, settings) {}

  // The beam is negative if no path was completed.
  Determinized run() {
    closure_.run({{0, 0, {0, 0}}}, closed_);
    const Subsets::Found start = states_.find(closed_);
    start_weight_ = start.weight;
    open(0, states_.cost(start.weight));
    double beam = settings_.beam;
    for (; !tasks_.empty() && !full();) {
      const Task task = tasks_.top();
      tasks_.pop();
      add_arc(task);
    }
    if (!tasks_.empty()) beam = std::min(beam, tasks_.top().priority - to_end_[0]);
    if (!complete_) return {{}, -1};
    output_.start = 0;
    output_.num_states = length(forward_);
    output_.finish();
    trim_and_sort(output_);
    return {std::move(output_), beam};
  }

 private:
  struct Move {  // An arc with a word, from an element of a state.
    int32_t word, to, element, arc;
  };
  struct Task {  // All of a state's moves with one word.
    double priority;
    int32_t state, begin, end;
    bool operator<(const Task& other) const { return priority > other.priority; }
  };
  struct Arrival {  // Where the closure of a subset of arrivals_ leads, and what it adds.
    int32_t state, trail;
    Weight weight;
  };

  bool full() const {
    const size_t bytes = trails_.bytes() + states_.bytes() + arrivals_.bytes() +
                         moves_.size() * sizeof(Move) + output_.arcs.size() * 2 * sizeof(Arc) +
                         output_.ids.size() * sizeof(int32_t);
    const auto over = [](size_t size, int64_t limit) { return limit > 0 && int64_t(size) > limit; };
    return over(bytes, settings_.max_bytes) || over(forward_.size(), settings_.max_states) ||
           over(output_.arcs.size(), settings_.max_arcs) || over(bytes, int64_t{4} << 30);
  }

  // Starts an arc, with the frames as far as `trail`. The start state's own weight and frames go on
  // each of its arcs.
  void begin_arc(int32_t from, int32_t to, int32_t word, Weight weight, int32_t trail) {
    if (from == 0) weight = weight + start_weight_;
    const int32_t begin = length(output_.ids);
    trails_.copy(from == 0 ? 0 : states_.base(from), trail, output_.ids);
    output_.arcs.push_back(
        {from, to, word, float(weight.graph), float(weight.acoustic), begin, length(output_.ids)});
  }

  // Gives a new state its final weight, and queues its words.
  void open(int32_t state, double forward) {
    forward_.push_back(forward);
    const Span<const Element> elements = states_[state];
    const auto cost_of = [&](const Element& element, const Arc& arc) {
      return forward + states_.cost(element.weight + Weight{arc.graph, arc.acoustic}) +
             (arc.to == kFinal ? 0 : to_end_[arc.to]);
    };
    found_.clear();
    Move ending{0, kFinal, -1, -1};
    double ending_cost = INFINITY;
    for (int32_t e = 0; e < length(elements); ++e) {
      for (int32_t a = offsets_[elements[e].node]; a < offsets_[elements[e].node + 1]; ++a) {
        const Arc& arc = input_.arcs[a];
        if (arc.word != 0) found_.push_back({arc.word, arc.to, e, a});
        if (arc.to != kFinal || cost_of(elements[e], arc) >= ending_cost) continue;
        ending = {0, kFinal, e, a}, ending_cost = cost_of(elements[e], arc);
      }
    }
    if (ending.arc >= 0 && ending_cost <= cutoff_) {
      const Element end = closure_.after(elements[ending.element], input_.arcs[ending.arc]);
      begin_arc(state, kFinal, 0, end.weight, end.trail);
      complete_ = true;
    }
    std::sort(found_.begin(), found_.end(), [](const Move& a, const Move& b) {
      return std::tie(a.word, a.to, a.arc) < std::tie(b.word, b.to, b.arc);
    });
    for (auto first = found_.begin(), last = first; first != found_.end(); first = last) {
      double priority = INFINITY;
      for (; last != found_.end() && last->word == first->word; ++last) {
        priority = std::min(priority, cost_of(elements[last->element], input_.arcs[last->arc]));
      }
      if (priority > cutoff_) continue;
      tasks_.push({priority, state, length(moves_), length(moves_) + int32_t(last - first)});
      moves_.insert(moves_.end(), first, last);
    }
  }

  void add_arc(const Task& task) {
    const Span<const Element> elements = states_[task.state];
    seeds_.clear();
    for (int32_t m = task.begin; m < task.end; ++m) {
      const Element next = closure_.after(elements[moves_[m].element], input_.arcs[moves_[m].arc]);
      if (seeds_.empty() || seeds_.back().node != next.node) {
        seeds_.push_back(next);
      } else if (states_.cost(next.weight) < states_.cost(seeds_.back().weight)) {
        seeds_.back() = next;
      }
    }
    const Subsets::Found first = arrivals_.find(seeds_);
    if (first.is_new) {
      closure_.run(seeds_, closed_);
      const Subsets::Found then = states_.find(closed_);
      known_.push_back({then.index, then.base, then.weight});
      const double forward = forward_[task.state] + states_.cost(first.weight + then.weight);
      if (then.is_new) open(then.index, forward);
    }
    const Arrival& arrival = known_[first.index];
    begin_arc(task.state, arrival.state, moves_[task.begin].word, first.weight + arrival.weight,
              first.base);
    trails_.copy(arrivals_.base(first.index), arrival.trail, output_.ids);
    output_.arcs.back().end = length(output_.ids);
  }

  const Lattice& input_;
  const DeterminizeSettings& settings_;
  Buffer<int32_t> offsets_;
  Buffer<double> to_end_, forward_;
  double cutoff_;
  Trails trails_;
  Closure closure_;
  Subsets states_, arrivals_;  // After and before the closure.
  std::vector<Arrival> known_;
  std::vector<Move> moves_, found_;
  std::priority_queue<Task> tasks_;
  Elements seeds_, closed_;
  Weight start_weight_{};
  bool complete_ = false;
  Lattice output_;
};

}  // namespace

Determinized determinize(const Lattice& lattice, const DeterminizeSettings& settings) {
  const Scales scales{1, settings.acoustic_scale};
  Determinized result = Determinizer(lattice, settings).run();
  DeterminizeSettings narrower = settings;
  // A pruned input has smaller subsets, so the same memory goes further.
  while (result.beam < 0 || result.beam < narrower.retry_cutoff * narrower.beam) {
    const double reached = std::clamp(result.beam / narrower.beam, 1.0 / 16, 0.5);
    narrower.beam *= std::sqrt(reached);
    if (narrower.beam < 0.01) break;
    result = Determinizer(pruned(lattice, scales, narrower.beam), narrower).run();
  }
  if (result.beam >= 0 && narrower.beam >= std::min(0.01, settings.beam)) return result;
  const Lattice best = std::move(best_paths(lattice, scales, 1)[0]);
  return {Determinizer(best, {settings.acoustic_scale, INFINITY}).run().lattice, 0};
}

}  // namespace kx
