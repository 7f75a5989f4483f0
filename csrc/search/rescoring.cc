#include "search/rescoring.h"

#include "lm/numbering.h"

namespace kx {
namespace {

// A lattice whose states are pairs, which are taken in the order that they are found.
class Product {
 public:
  Product(const Lattice& source, int32_t second) : result_{0, 0, {}, source.ids} {
    states_.number(source.start, second);
  }

  bool has(int32_t state) const { return state < length(states_.pairs); }
  PairTable::Pair operator[](int32_t state) const { return states_.pairs[state]; }
  // A copy of `arc`, to the pair of its own end and `second`.
  void add(int32_t from, Arc arc, int32_t second, double graph) {
    if (!(graph < INFINITY)) return;
    if (length(result_.arcs) == kMaxRescoredArcs)
      throw BadUtterance(
          concat("rescoring needs over ", kMaxRescoredArcs, " arcs; prune the lattice"));
    if (arc.to != kFinal) arc.to = states_.number(arc.to, second);
    arc.from = from, arc.graph = static_cast<float>(graph);
    result_.arcs.push_back(arc);
  }
  // `judge` names what took the paths away, if none is left.
  Lattice finish(const char* judge) {
    if (std::none_of(result_.arcs.begin(), result_.arcs.end(),
                     [](auto& arc) { return arc.to == kFinal; }))
      throw BadUtterance(concat(judge, " allows none of the lattice's paths"));
    result_.num_states = length(states_.pairs);
    trim_and_sort(result_);
    return std::move(result_);
  }

 private:
  PairTable states_;
  Lattice result_;
};

// Cuts the arcs where phones start. Each piece has the phone that it starts, or 0, as its word.
Lattice phone_pieces(const Lattice& lattice, const TransitionModel& model) {
  model.check_ids(lattice.ids);
  Lattice result{lattice.num_states, lattice.start, {}, lattice.ids};
  for (const Arc& arc : lattice.arcs) {
    Arc piece{arc.from, arc.to, 0, 0, arc.acoustic, arc.begin, arc.end};
    const auto cut_at = [&](int32_t place) {
      result.arcs.push_back(
          {piece.from, result.num_states, piece.word, 0, piece.acoustic, piece.begin, place});
      piece = {result.num_states++, arc.to, 0, 0, 0, place, arc.end};
    };
    for (int32_t i = arc.begin; i < arc.end; ++i) {
      const Transition& transition = model[lattice.ids[i]];
      if (transition.hmm_state != 0 || transition.loop) continue;
      if (piece.word != 0) cut_at(i);
      piece.word = transition.phone;
    }
    if (arc.to == kFinal && piece.word != 0) cut_at(arc.end);
    result.arcs.push_back(piece);
  }
  result.finish();
  return result;
}

}  // namespace

Lattice add_word_costs(const Lattice& lattice, const WordModel& model, double scale) {
  const std::unique_ptr<Walker> walker = model.walker();
  const Buffer<int32_t> offsets = lattice.arc_offsets();
  Product product(lattice, walker->start());
  for (int32_t from = 0; product.has(from); ++from) {
    const auto [state, history] = product[from];
    for (int32_t a = offsets[state]; a < offsets[state + 1]; ++a) {
      const Arc& arc = lattice.arcs[a];
      const bool silent = arc.word == 0 && arc.to != kFinal;
      const Walker::Step step = silent ? Walker::Step{history, 0} : walker->next(history, arc.word);
      if (step.cost < INFINITY) product.add(from, arc, step.to, arc.graph + scale * step.cost);
    }
  }
  return product.finish("the language model");
}

Fst prefix_tree(const Fst& lexicon) {
  require(lexicon.start >= 0, "the lexicon is empty");
  Buffer<int32_t> entries(lexicon.num_states(), 0);
  for (const FstArc& arc : lexicon.arcs.values) ++entries[arc.to];
  entries[lexicon.start] += 3;
  // A node is a node and a phone, or else -1 and a state of the lexicon, where a tree starts.
  PairTable nodes;
  nodes.number(-1, lexicon.start);
  struct Way {
    int32_t node, state, word;
    float cost;
    bool shared;  // It has passed a state with two arcs in. One is allowed, so none is copied
                  // thrice.
  };
  std::vector<Way> ways;
  std::vector<std::pair<int32_t, FstArc>> arcs;
  const auto extend = [&](const Way& way) {
    for (const FstArc& arc : lexicon.arcs.row(way.state)) {
      const int32_t known = length(nodes.pairs);
      const int32_t node = arc.input == 0 ? way.node : nodes.number(way.node, arc.input);
      if (node == known) arcs.push_back({way.node, {arc.input, 0, 0, node}});
      ways.push_back({node, arc.to, way.word + arc.output, way.cost + arc.weight, way.shared});
    }
  };
  for (int32_t root = 0; root < length(nodes.pairs); ++root) {
    if (nodes.pairs[root].first >= 0) continue;
    for (extend({root, nodes.pairs[root].second, 0, 0, false}); !ways.empty();) {
      Way way = ways.back();
      ways.pop_back();
      const Span<const FstArc> next = lexicon.arcs.row(way.state);
      if (entries[way.state] > 2 - way.shared || lexicon.finals[way.state] < INFINITY ||
          (way.word != 0 &&
           std::any_of(next.begin(), next.end(), [](auto& arc) { return arc.output != 0; }))) {
        arcs.push_back({way.node, {0, way.word, way.cost, nodes.number(-1, way.state)}});
      } else {
        way.shared |= entries[way.state] > 1;
        extend(way);
      }
    }
  }
  std::sort(arcs.begin(), arcs.end(), [](auto& a, auto& b) {
    return std::tie(a.second.input, a.second.output, a.second.to) <
           std::tie(b.second.input, b.second.output, b.second.to);
  });
  FstBuilder builder(length(nodes.pairs));
  for (const auto& [from, arc] : arcs) builder.add_arc(from, arc);
  for (int32_t node = 0; node < builder.num_states(); ++node) {
    if (nodes.pairs[node].first < 0)
      builder.set_final(node, lexicon.finals[nodes.pairs[node].second]);
  }
  return builder.finish(0);
}

Lattice words_from_phones(const Lattice& lattice, const TransitionModel& model, const Fst& tree) {
  const Lattice pieces = phone_pieces(lattice, model);
  const Buffer<int32_t> offsets = pieces.arc_offsets();
  Product product(pieces, tree.start);
  for (int32_t from = 0; product.has(from); ++from) {
    const auto [state, node] = product[from];
    const Span<const FstArc> branches = tree.arcs.row(node);
    const auto first_from = [&](int32_t phone) {
      return std::partition_point(branches.begin(), branches.end(),
                                  [&](const FstArc& arc) { return arc.input < phone; });
    };
    for (const FstArc *word = branches.begin(), *last = first_from(1); word != last; ++word)
      product.add(from, {0, state, word->output, 0, 0, 0, 0}, word->to, word->weight);
    for (int32_t a = offsets[state]; a < offsets[state + 1]; ++a) {
      Arc arc = pieces.arcs[a];
      const int32_t phone = std::exchange(arc.word, 0);
      if (phone == 0) {
        product.add(from, arc, node, arc.to == kFinal ? tree.finals[node] : 0);
      } else if (const FstArc* found = first_from(phone);
                 found != branches.end() && found->input == phone) {
        product.add(from, arc, found->to, 0);
      }
    }
  }
  return product.finish("the lexicon");
}

void add_transition_costs(Lattice& lattice, const TransitionModel& model, float self_loop_scale) {
  model.check_ids(lattice.ids);
  for (Arc& arc : lattice.arcs) {
    double cost = arc.graph;
    for (const int32_t id : lattice.ids_of(arc)) cost += model.cost(id, 1, self_loop_scale);
    arc.graph = static_cast<float>(cost);
  }
}

}  // namespace kx
