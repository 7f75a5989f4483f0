#include "search/aligner.h"

#include "io/lattice.h"
#include "runtime/simd/dispatch.h"
#include "search/search_graph.h"
#include "search/viterbi.h"

namespace kx {
namespace {

Fst with_second_copy(const Fst& graph) {
  const int32_t size = graph.num_states();
  FstBuilder builder(2 * size);
  for (int32_t state = 0; state < size; ++state) {
    const float final = graph.finals[state];
    builder.set_final(state, final);
    if (final < INFINITY) builder.add_arc(state, {0, 0, final, size + graph.start});
    for (const FstArc& arc : graph.arcs.row(state)) {
      builder.add_arc(state, arc);
      builder.add_arc(size + state, {arc.input, arc.output, arc.weight, size + arc.to});
    }
  }
  return builder.finish(graph.start);
}

}  // namespace

Alignment align(const Fst& graph, const TransitionModel& model, const BlockScorer& scorer,
                const Expanded& phi, Span<const float> boosts, const AlignSettings& settings) {
  require(scorer.num_pdfs() == model.num_pdfs() &&
              (boosts.empty() || length(boosts) == model.num_pdfs()),
          "the mixtures do not fit the transition model");
  require(settings.beam > 0, "the beam must be positive");
  if (graph.start < 0) throw BadUtterance("its graph is empty");
  check_graph(graph, model, kLoopsOfRealGraph);
  epsilon_ranks(graph);  // It refuses a cycle.
  const Fst doubled = settings.careful ? with_second_copy(graph) : Fst{};
  const Fst& searched = settings.careful ? doubled : graph;
  Viterbi search(searched, model);
  LazyScores scores(scorer, phi, boosts);
  const FlushDenormals flush;
  const int32_t frames = phi.rows.rows;
  Alignment result;
  result.cost = search.run(scores, frames, settings.beam, settings.acoustic_scale);
  result.retried = result.cost == INFINITY && settings.retry_beam > 0;
  if (result.retried)
    result.cost = search.run(scores, frames, settings.retry_beam, settings.acoustic_scale);
  if (result.cost == INFINITY) {
    throw BadUtterance(concat("its ", frames,
                              " frames do not align with its transcript at a beam of ",
                              std::max(settings.beam, settings.retry_beam)));
  }
  for (const int32_t a : search.best_path()) {
    const FstArc& arc = searched.arcs.values[a];
    if (arc.input != 0) result.ids.push_back(arc.input);
    if (arc.output != 0) result.words.push_back(arc.output);
  }
  return result;
}

}  // namespace kx
