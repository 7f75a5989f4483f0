#include "criteria/batch.h"

namespace kx {
namespace {

void check_length(int32_t lattice_frames, int32_t frames, const char* what) {
  if (frames == lattice_frames) return;
  const auto [shorter, longer] = std::minmax(frames, lattice_frames);
  const bool threefold = std::abs(longer - 3 * int64_t{shorter}) <= 3 + longer / 20;
  throw BadUtterance(concat("the lattice has ", lattice_frames, " frames, but ", what, " ", frames,
                            threefold ? " (was one made with frame subsampling?)" : ""));
}

Segments checked_segments(const TransitionModel* model, Lattice& lattice) {
  trim_and_sort(lattice);
  Segments segments(lattice);
  if (segments.num_frames == 0) throw BadUtterance("the lattice has no frames");
  for (const auto& segment : segments.list) {
    if (model) model->check_ids(segment.ids);
  }
  return segments;
}

int32_t largest_id(const Segments& segments) {
  int32_t largest = 0;
  for (const auto& segment : segments.list) {
    for (const int32_t id : segment.ids) {
      require(id > 0 && id <= kMaxTransitionIds, "transition-id ", id, " is outside 1 to ",
              kMaxTransitionIds);
      largest = std::max(largest, id);
    }
  }
  return largest;
}

void check_reference(const TransitionModel& model, const Segments& segments,
                     Span<const int32_t> reference) {
  check_length(segments.num_frames, length(reference), "the alignment has");
  in_context([] { return "the alignment"; }, [&] { model.check_ids(reference); });
}

// One value for each segment, from measure(its ids, the reference from its start on).
template <class Measure>
Buffer<float> measure_segments(const Segments& segments, Span<const int32_t> reference,
                               Measure measure) {
  Buffer<float> values;
  values.reserve(segments.list.size());
  for (const auto& [time, ids] : segments.list) {
    values.push_back(static_cast<float>(measure(ids, reference.data() + time)));
  }
  return values;
}

Buffer<float> boost_costs(const AccuracyMeasure& metric, const Segments& segments,
                          Span<const int32_t> reference) {
  return measure_segments(segments, reference,
                          [&](auto ids, auto truth) { return metric.boost_cost(ids, truth); });
}

}  // namespace

BatchCompiler::BatchCompiler(const TransitionModel* model, const AccuracyMeasure* metric)
    : model_(model), metric_(metric) {
  require(model || !metric, "a reference needs a transition model");
  batch_.has_reference = metric != nullptr;
  if (metric) batch_.accuracy = metric->options().accuracy;
}

void BatchCompiler::add(Lattice& lattice, Span<const int32_t> reference,
                        Span<const int32_t> transcript, int32_t num_frames) {
  const Segments segments = checked_segments(model_, lattice);
  if (num_frames >= 0) check_length(segments.num_frames, num_frames, "the features have");
  if (metric_) check_reference(*model_, segments, reference);

  const int32_t num_ids = model_ ? model_->num_ids() : largest_id(segments);

  Graph graph = graph_of(lattice, segments);
  int32_t units = segments.num_frames;
  if (batch_.accuracy == Accuracy::kPhone) {
    units = metric_->phone_accuracy(graph, segments, reference);
  } else if (batch_.accuracy == Accuracy::kWord) {
    units = metric_->word_accuracy(graph, lattice, segments, reference, transcript);
  } else if (batch_.accuracy == Accuracy::kState) {
    units = metric_->state_accuracy(graph, segments, reference);
  } else if (batch_.accuracy != Accuracy::kNone) {
    const Buffer<float> correct = measure_segments(segments, reference, [&](auto ids, auto truth) {
      return metric_->correct_frames(ids, truth);
    });
    for (Edge& edge : graph.edges) edge.accuracy = correct[edge.segment];
  }
  if (metric_ && metric_->options().boost != 0) {
    const Buffer<float> costs = boost_costs(*metric_, segments, reference);
    for (Edge& edge : graph.edges) edge.graph += costs[edge.segment];
  }

  for (Edge& edge : graph.edges) edge.segment += batch_.index.segments.rows();
  batch_.edges.insert(batch_.edges.end(), graph.edges.begin(), graph.edges.end());
  batch_.index.add(segments, metric_ ? reference : Span<const int32_t>(), num_ids);
  batch_.edge_begin.push_back(length(batch_.edges));
  batch_.frame_begin.push_back(batch_.index.slots.rows());
  batch_.units.push_back(units);
}

LatticeBatch BatchCompiler::finish() {
  batch_.edges.shrink_to_fit();
  if (model_) batch_.index.finish(*model_);
  return std::move(batch_);
}

void set_acoustic_costs(const LatticeBatch& batch, int32_t utterance,
                        Span<const double> segment_loglikes, double old_scale, Lattice& lattice) {
  require(
      !batch.has_reference && utterance >= 0 && utterance < batch.size() &&
          batch.edge_begin[utterance + 1] - batch.edge_begin[utterance] == length(lattice.arcs) &&
          length(segment_loglikes) == batch.index.segments.rows(),
      "the lattice is not the one that was compiled");
  const Edge* edge = &batch.edges[batch.edge_begin[utterance]];
  for (Arc& arc : lattice.arcs) {
    arc.acoustic = static_cast<float>(old_scale * arc.acoustic - segment_loglikes[edge++->segment]);
  }
}

void boost_lattice(const TransitionModel& model, const AccuracyMeasure& metric,
                   Span<const int32_t> reference, Lattice& lattice) {
  const Segments segments = checked_segments(&model, lattice);
  check_reference(model, segments, reference);
  const Buffer<float> costs = boost_costs(metric, segments, reference);
  for (size_t a = 0; a < lattice.arcs.size(); ++a)
    lattice.arcs[a].graph += costs[segments.of_arc[a]];
}

}  // namespace kx
