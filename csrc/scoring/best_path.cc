#include "scoring/best_path.h"

#include <algorithm>
#include <cmath>
#include <numeric>

namespace kx {

Path best_path(const Lattice& lattice, double graph_scale, double acoustic_scale,
               double word_penalty) {
  std::vector<double> to_end(lattice.num_states, INFINITY);
  std::vector<const Arc*> choice(lattice.num_states, nullptr);
  for (auto arc = lattice.arcs.rbegin(); arc != lattice.arcs.rend(); ++arc) {
    const double cost = graph_scale * arc->graph + acoustic_scale * arc->acoustic +
                        (arc->word != 0 ? word_penalty : 0) +
                        (arc->to == kFinal ? 0 : to_end[arc->to]);
    if (cost <= to_end[arc->from] || !choice[arc->from]) {
      to_end[arc->from] = cost;
      choice[arc->from] = &*arc;
    }
  }
  Path path;
  for (int32_t state = 0; state != kFinal; state = choice[state]->to) {
    const Arc& arc = *choice[state];
    if (arc.word != 0) path.words.push_back(arc.word);
    for (const int32_t id : lattice.ids_of(arc)) path.ids.push_back(id);
    path.graph += arc.graph;
    path.acoustic += arc.acoustic;
  }
  return path;
}

Edits edit_distance(Span<const int32_t> reference, Span<const int32_t> hypothesis) {
  std::vector<Edits> row(reference.size() + 1);  // Against each prefix of the reference.
  for (int32_t j = 0; j < length(row); ++j) row[j].deletions = j;
  for (const int32_t word : hypothesis) {
    Edits diagonal = row[0];
    ++row[0].insertions;
    for (size_t j = 1; j < row.size(); ++j) {
      Edits best = row[j], deletion = row[j - 1], match = std::exchange(diagonal, row[j]);
      ++best.insertions;
      ++deletion.deletions;
      match.substitutions += word != reference[j - 1];
      if (deletion.total() < best.total()) best = deletion;
      row[j] = match.total() < best.total() ? match : best;
    }
  }
  return row.back();
}

std::string edit_operations(Span<const int32_t> reference, Span<const int32_t> hypothesis) {
  const size_t rows = reference.size() + 1, cols = hypothesis.size() + 1;
  std::vector<char> moves(rows * cols, 'I');  // The last edit for each pair of prefixes.
  std::vector<int32_t> costs(cols);
  std::iota(costs.begin(), costs.end(), 0);
  for (size_t i = 1; i < rows; ++i) {
    int32_t diagonal = costs[0]++;
    moves[i * cols] = 'D';
    for (size_t j = 1; j < cols; ++j) {
      const bool same = reference[i - 1] == hypothesis[j - 1];
      const int32_t match = diagonal + !same, deletion = costs[j] + 1, insertion = costs[j - 1] + 1;
      diagonal = std::exchange(costs[j], std::min({match, deletion, insertion}));
      moves[i * cols + j] = costs[j] == match      ? (same ? 'C' : 'S')
                            : costs[j] == deletion ? 'D'
                                                   : 'I';
    }
  }
  std::string edits;
  for (size_t i = rows - 1, j = cols - 1; i > 0 || j > 0;) {
    edits += moves[i * cols + j];
    i -= edits.back() != 'I';
    j -= edits.back() != 'D';
  }
  return {edits.rbegin(), edits.rend()};
}

}  // namespace kx
