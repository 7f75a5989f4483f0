#include "scoring/confusion.h"

#include <cmath>
#include <map>

namespace kx {
namespace {

using Words = std::vector<int32_t>;
using Bins = std::vector<std::map<int32_t, ConfusionNetwork::Entry>>;

// Makes a word that matches nothing take an empty position, and not go between two positions.
constexpr double kBetween = 1e-5;

// For each arc, its probability among those that enter its state. Also the best path's words.
std::vector<double> arc_shares(const WordLattice& lattice, double acoustic_scale, Words& best) {
  std::vector<double> alpha(lattice.num_states, -INFINITY), viterbi = alpha, shares;
  std::vector<const WordLattice::Arc*> back(lattice.num_states, nullptr);
  alpha[0] = viterbi[0] = 0;
  for (const auto& arc : lattice.arcs) {
    const double weight = -arc.graph - acoustic_scale * arc.acoustic,
                 through = alpha[arc.from] + weight;
    const double top = std::max(through, alpha[arc.to]);
    alpha[arc.to] = top + std::log(std::exp(through - top) + std::exp(alpha[arc.to] - top));
    shares.push_back(through);
    if (!back[arc.to] || viterbi[arc.from] + weight > viterbi[arc.to]) {
      viterbi[arc.to] = viterbi[arc.from] + weight;
      back[arc.to] = &arc;
    }
  }
  for (size_t a = 0; a < shares.size(); ++a)
    shares[a] = std::exp(shares[a] - alpha[lattice.arcs[a].to]);
  best.clear();
  for (const auto* arc = back.back(); arc; arc = back[arc->from]) best.push_back(arc->word.label);
  std::reverse(best.begin(), best.end());
  return shares;
}

// An empty position before, between and after the words.
Words with_gaps(const Words& words) {
  Words result{0};
  for (const int32_t word : words) {
    if (word != 0) result.insert(result.end(), {word, 0});
  }
  return result;
}

// Adds the lattice's words to the bins of the hypothesis, and returns the expected edit distance.
double align(const WordLattice& lattice, const std::vector<double>& shares, const Words& hypothesis,
             double weight, Bins& bins) {
  const int32_t size = length(hypothesis);
  // distance(s, q): from the paths up to state s to the first q positions.
  Matrix<double> distance(lattice.num_states, size + 1, 0.0), flow = distance;
  for (int32_t q = 1; q <= size; ++q)
    distance.row(0)[q] = distance.row(0)[q - 1] + (hypothesis[q - 1] != 0);
  enum Move : char { kTake, kInsert, kSkip };
  std::vector<double> row(size + 1);
  std::vector<Move> moves(size + 1, kInsert);
  const auto cross = [&](const WordLattice::Arc& arc) {
    const double* before = distance.row(arc.from);
    const double insertion = arc.word.label != 0 ? 1 + kBetween : 0;
    row[0] = before[0] + insertion;
    for (int32_t q = 1; q <= size; ++q) {
      const double costs[] = {before[q - 1] + (arc.word.label != hypothesis[q - 1]),
                              before[q] + insertion, row[q - 1] + (hypothesis[q - 1] != 0)};
      moves[q] = static_cast<Move>(std::min_element(costs, costs + 3) - costs);
      row[q] = costs[moves[q]];
    }
  };
  for (size_t a = 0; a < shares.size(); ++a) {
    cross(lattice.arcs[a]);
    for (int32_t q = 0; q <= size; ++q) distance.row(lattice.arcs[a].to)[q] += shares[a] * row[q];
  }

  const auto add = [&](int32_t q, const Unit& word, double mass) {
    ConfusionNetwork::Entry& entry = bins[q - 1][word.label];
    entry = {word.label, entry.posterior + mass, entry.start + mass * word.start,
             entry.end + mass * word.end};
  };
  flow.row(lattice.num_states - 1)[size] = weight;
  for (size_t a = shares.size(); a-- > 0;) {
    const WordLattice::Arc& arc = lattice.arcs[a];
    cross(arc);
    double mass = 0;
    for (int32_t q = size; q >= 0; --q) {
      mass += shares[a] * flow.row(arc.to)[q];
      if (mass == 0) continue;
      if (moves[q] != kInsert) add(q, moves[q] == kTake ? arc.word : Unit{0, 0, 0}, mass);
      if (moves[q] != kSkip)
        flow.row(arc.from)[moves[q] == kTake ? q - 1 : q] += std::exchange(mass, 0);
    }
  }
  double skipped = 0;
  for (int32_t q = size; q > 0; --q) add(q, {0, 0, 0}, skipped += flow.row(0)[q]);
  return distance.row(lattice.num_states - 1)[size];
}

}  // namespace

WordLattice::WordLattice(Lattice lattice, const TransitionModel* model, const Lexicon* lexicon) {
  trim_and_sort(lattice);
  const Segments segments(lattice);
  WordGraph aligned;
  if (model && lexicon && segments.num_frames > 0) {
    for (const auto& segment : segments.list) model->check_ids(segment.ids);
    aligned = align_words(*model, *lexicon, lattice, segments);
  } else {
    aligned.graph = graph_of(lattice, segments);
    for (size_t a = 0; a < lattice.arcs.size(); ++a) {
      const int32_t time = segments.list[segments.of_arc[a]].time;
      aligned.words.values.push_back({lattice.arcs[a].word, time, time + lattice.arcs[a].frames()});
      aligned.words.end_row();
    }
  }
  // An edge with several words becomes a chain, whose states follow the edge's source.
  const Buffer<Edge>& edges = aligned.graph.edges;
  Buffer<int32_t> number(aligned.graph.num_states + 1, 0);
  for (size_t e = 0; e < edges.size(); ++e)
    number[edges[e].from + 1] += std::max(length(aligned.words.row(e)) - 1, 0);
  for (size_t s = 1; s < number.size(); ++s) number[s] += number[s - 1] + 1;
  num_states = number.back();
  Buffer<int32_t> last_used = number;
  for (size_t e = 0; e < edges.size(); ++e) {
    const Span<const Unit> words = aligned.words.row(e);
    Arc arc{number[edges[e].from], 0, {0, 0, 0}, edges[e].graph, edges[e].acoustic};
    for (size_t w = 0; w < std::max<size_t>(words.size(), 1); ++w) {
      if (!words.empty()) arc.word = words[w];
      arc.to = w + 1 < words.size() ? ++last_used[edges[e].from] : number[edges[e].to];
      arcs.push_back(arc);
      arc = {arc.to, 0, {0, 0, 0}, 0, 0};
    }
  }
  std::stable_sort(arcs.begin(), arcs.end(),
                   [](const Arc& a, const Arc& b) { return a.to < b.to; });
}

ConfusionNetwork confusion_network(const std::vector<WeightedLattice>& systems,
                                   double acoustic_scale, bool minimise,
                                   const std::optional<Words>& start) {
  require(!systems.empty(), "there is no lattice to decode");
  std::vector<std::vector<double>> shares(systems.size());
  Words hypothesis;
  double total = 0;
  for (size_t i = systems.size(); i-- > 0;) {  // The first system's best path is the one kept.
    require(systems[i].lattice && systems[i].weight > 0,
            "each system needs a lattice and a positive weight");
    shares[i] = arc_shares(*systems[i].lattice, acoustic_scale, hypothesis);
    total += systems[i].weight;
  }
  if (start) hypothesis = *start;
  ConfusionNetwork network;
  for (int round = 0, changed = 1; changed && round < 100; ++round) {
    hypothesis = with_gaps(hypothesis);
    Bins bins(hypothesis.size());
    network = {};
    for (size_t i = 0; i < systems.size(); ++i) {
      const double weight = systems[i].weight / total;
      network.risk += weight * align(*systems[i].lattice, shares[i], hypothesis, weight, bins);
    }
    changed = 0;
    for (size_t q = 0; q < bins.size(); ++q) {
      auto& bin = network.bins.emplace_back();
      const double current = bins[q][hypothesis[q]].posterior;
      for (const auto& [word, sums] : bins[q]) {
        const double mass = std::max(sums.posterior, 1e-300);
        bin.push_back({word, sums.posterior, sums.start / mass, sums.end / mass});
      }
      std::stable_sort(bin.begin(), bin.end(),
                       [](const auto& a, const auto& b) { return a.posterior > b.posterior; });
      if (minimise && bin[0].posterior > current) hypothesis[q] = bin[0].word, changed = 1;
      std::stable_partition(bin.begin(), bin.end(),
                            [&](const auto& entry) { return entry.word == hypothesis[q]; });
    }
  }
  return network;
}

}  // namespace kx
