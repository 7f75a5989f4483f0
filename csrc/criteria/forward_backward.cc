#include "criteria/forward_backward.h"

#include <cmath>
#include <cstring>

namespace kx {
namespace {

// Workspace for one utterance after another.
class Recursion {
 public:
  // Backward: turns each edge's log weight into the probability of taking it from its state, and
  // finds the accuracy to be expected from each state on. This has the only exponentials.
  template <class LogWeight>
  void backward(Span<const Edge> edges, LogWeight log_weight) {
    const int32_t end_state = edges[edges.size() - 1].from + 1;
    states_.assign(end_state + 1, {});
    choice_.resize(edges.size());
    for (size_t last = edges.size(), first = last; last > 0; last = first) {
      const int32_t from = edges[last - 1].from;
      double top = -INFINITY, total = 0, accuracy = 0;
      for (; first > 0 && edges[first - 1].from == from; --first) {
        const Edge& edge = edges[first - 1];
        choice_[first - 1] = log_weight(edge) + states_[edge.to].log_beta;
        top = std::max(top, choice_[first - 1]);
      }
      for (size_t e = first; e < last; ++e) {
        total += choice_[e] = choice_[e] == top ? 1 : std::exp(choice_[e] - top);
        accuracy += choice_[e] * (edges[e].accuracy + states_[edges[e].to].accuracy);
      }
      State& state = states_[from];
      state.log_beta = total == 1 ? top : top + std::log(total);
      state.share = 1 / total;
      state.accuracy = accuracy * state.share;
    }
  }

  // Forward: passes probability, and probability times the excess accuracy, along the edges.
  void forward(Span<const Edge> edges, bool excess, double* segment_weights) {
    states_[0].occupancy = 1;
    for (size_t e = 0; e < edges.size(); ++e) {
      const Edge& edge = edges[e];
      const State& from = states_[edge.from];
      State& to = states_[edge.to];
      const double choice = choice_[e] * from.share, posterior = from.occupancy * choice;
      const double gain =
          from.excess * choice + posterior * (edge.accuracy + to.accuracy - from.accuracy);
      to.occupancy += posterior;
      to.excess += gain;
      segment_weights[edge.segment] += excess ? gain : posterior;
    }
  }

  double log_total() const { return states_[0].log_beta; }
  double accuracy() const { return states_[0].accuracy; }

 private:
  struct State {
    double log_beta = 0, accuracy = 0, share = 0, occupancy = 0, excess = 0;
  };
  std::vector<State> states_;
  Buffer<double> choice_;  // Before it is multiplied by its state's share.
};

// A weight's sign and size cannot be predicted, so nothing here branches on them.
float unless_tiny(float weight) {
  uint32_t bits;
  std::memcpy(&bits, &weight, sizeof bits);
  bits &= uint32_t{weight < 1e-7f} - 1;
  float result;
  std::memcpy(&result, &bits, sizeof bits);
  return result;
}

}  // namespace

LatticeStats forward_backward(const LatticeBatch& batch, Span<const float> pair_loglikes,
                              double acoustic_scale, double graph_scale, bool plain) {
  const Buffer<double> loglikes =
      pair_loglikes.empty() ? Buffer<double>() : batch.index.segment_loglikes(pair_loglikes);
  return forward_backward_segments(batch, loglikes, acoustic_scale, graph_scale, plain);
}

LatticeStats forward_backward_segments(const LatticeBatch& batch, Span<const double> loglikes,
                                       double acoustic_scale, double graph_scale, bool plain) {
  const bool rescored = !loglikes.empty();
  Buffer<double> segment_weights(batch.index.segments.rows(), 0.0);
  LatticeStats stats;
  Recursion recursion;
  for (int32_t u = 0; u < batch.size(); ++u) {
    const Span<const Edge> edges(&batch.edges[batch.edge_begin[u]],
                                 batch.edge_begin[u + 1] - batch.edge_begin[u]);
    recursion.backward(edges, [&](const Edge& edge) {
      return acoustic_scale * (rescored ? loglikes[edge.segment] : -edge.acoustic) -
             graph_scale * edge.graph;
    });
    recursion.forward(edges, !plain && batch.accuracy != Accuracy::kNone, segment_weights.data());
    stats.log_totals.push_back(recursion.log_total());
    stats.accuracies.push_back(recursion.accuracy());
  }
  stats.slot_weights = batch.index.spread(segment_weights);
  return stats;
}

PairWeights pair_weights(const LatticeBatch& batch, Span<const double> slot_weights,
                         MmiOptions options) {
  const FrameIndex& index = batch.index;
  require(batch.has_reference && slot_weights.size() == index.pair_of_slot.size(),
          "the weights do not fit the lattices");
  // First the signed weight of each slot.
  const int32_t count = length(slot_weights);
  const bool mmi = batch.accuracy == Accuracy::kNone;
  Buffer<float> weights(count);
  const double sign = mmi ? -1 : 1;
  for (int32_t slot = 0; slot < count; ++slot)
    weights[slot] = static_cast<float>(sign * slot_weights[slot]);
  Buffer<int32_t> uncancelled;
  for (int32_t t = 0; mmi && t < index.slots.rows(); ++t) {
    const int32_t first = index.slots.begin[t];
    if (options.drop_frames && weights[first] == 0) {
      std::fill_n(&weights[first], index.slots.row(t).size(), 0.0f);
    } else if (options.cancel) {
      weights[first] = static_cast<float>(1 - slot_weights[first]);
    } else {
      uncancelled.push_back(first);
    }
  }
  // Storing each slot and then adding the twins takes about half the time of adding every slot.
  const int32_t* const pair_of_slot = index.pair_of_slot.data();
  PairWeights result{Buffer<float>(index.pairs.size()), Buffer<float>(index.pairs.size())};
  float *const numerator = result.numerator.data(), *const denominator = result.denominator.data();
  for (int32_t slot = 0; slot < count; ++slot) numerator[pair_of_slot[slot]] = weights[slot];
  for (int32_t pair = 0, end = index.pairs.size(); pair < end; ++pair) {
    const float weight = numerator[pair];
    numerator[pair] = unless_tiny(weight), denominator[pair] = unless_tiny(-weight);
  }
  for (const int32_t slot : index.twins) {
    numerator[pair_of_slot[slot]] += unless_tiny(weights[slot]);
    denominator[pair_of_slot[slot]] += unless_tiny(-weights[slot]);
  }
  for (const int32_t slot : uncancelled) numerator[pair_of_slot[slot]] += 1;
  return result;
}

Buffer<float> reference_weights(const LatticeBatch& batch) {
  require(batch.has_reference, "the lattices were compiled without a reference");
  const FrameIndex& index = batch.index;
  Buffer<float> weights(index.pairs.size(), 0.0f);
  for (int32_t t = 0; t < index.slots.rows(); ++t)
    weights[index.pair_of_slot[index.slots.begin[t]]] = 1;
  return weights;
}

}  // namespace kx
