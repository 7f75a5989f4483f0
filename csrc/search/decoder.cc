#include "search/decoder.h"

#include "search/lattice_paths.h"

namespace kx {

void Decoder::start(const DecodeSettings& settings) {
  require(settings.piece_frames >= 2, "a piece needs two frames");
  settings_ = settings;
  lattice_beam_ = settings.lattice.beam;
  whole_ = {};
  joints_.clear();
  trellis_.start(settings.beams);
  running_ = true;
}

void Decoder::advance(MatrixView<const float> loglikes) {
  // After this many frames the live paths have mostly agreed on what came before.
  constexpr int32_t kLag = 200;
  constexpr size_t kPieceTokens = 16 << 20;
  require(loglikes.cols == graph_.num_pdfs, "the log-likelihoods have ", loglikes.cols,
          " columns, but the model has ", graph_.num_pdfs, " pdfs");
  require(std::exchange(running_, false), "the search has not started");
  for (int32_t t = 0; t < loglikes.rows; ++t) {
    const int32_t held = trellis_.frames();
    if (held >= settings_.piece_frames || (trellis_.num_tokens() > kPieceTokens && held >= 2)) {
      const int32_t cut = held - std::min(kLag, held / 2);
      append(trace(cut));
      trellis_.forget(cut);
    }
    trellis_.advance(loglikes.row(t));
  }
  running_ = true;
}

Decoded Decoder::finish() {
  require(std::exchange(running_, false), "the search has not started");
  if (trellis_.frames() == 0) throw BadUtterance("it has no frames");
  const bool reached_final = backward_.reached_final();
  if (!reached_final && !settings_.allow_partial) {
    throw BadUtterance("the search reached no final state, and --allow-partial is false");
  }
  DeterminizeSettings limits = settings_.lattice;
  Piece last = trace(trellis_.frames());
  if (whole_.num_states > 0) {
    append(std::move(last));
    last.lattice = std::exchange(whole_, {});
    last.lattice.finish();
    trim_and_sort(last.lattice);
    last.lattice = pruned(last.lattice, {1, limits.acoustic_scale}, limits.beam);
    // The limit is for a piece. The whole may also take memory in proportion to its size.
    if (limits.max_bytes > 0) limits.max_bytes += 64 * int64_t{length(last.lattice.ids)};
  }
  if (!settings_.determinize) {
    return {pruned(last.lattice, {1, limits.acoustic_scale}, limits.beam), reached_final,
            limits.beam};
  }
  Determinized result = determinize(last.lattice, limits);
  return {std::move(result.lattice), reached_final, std::min(lattice_beam_, result.beam)};
}

Piece Decoder::trace(int32_t cut) {
  return backward_.trace(cut, whole_.num_states == 0, settings_.beams.acoustic_scale,
                         static_cast<float>(settings_.lattice.beam));
}

// Joins a piece to the earlier ones, by epsilon arcs in place of its entries and exits.
void Decoder::append(Piece piece) {
  if (settings_.determinize) {
    // Every exit may lead to the best path, so all that tie for the best must stay.
    constexpr double kTie = 0.02;
    DeterminizeSettings limits = settings_.lattice;
    limits.beam += kTie;
    Determinized small = determinize(piece.lattice, limits);
    lattice_beam_ = std::min(lattice_beam_, small.beam);
    piece.lattice = small.beam >= kTie ? std::move(small.lattice)
                                       : pruned(piece.lattice, {1, limits.acoustic_scale}, kTie);
  }
  const Lattice& part = piece.lattice;
  const bool exits = std::any_of(piece.weights.begin(), piece.weights.end(),
                                 [](const auto& entry) { return entry.first % 2 == 0; });
  const int32_t first_state = whole_.num_states, first_id = length(whole_.ids);
  require(int64_t{first_id} + length(part.ids) < INT32_MAX, "the lattice is too large");
  const auto entries = std::exchange(joints_, {});
  whole_.start = 0;
  whole_.num_states += part.num_states;
  whole_.ids.insert(whole_.ids.end(), part.ids.begin(), part.ids.end());
  for (Arc arc : part.arcs) {
    if (arc.to == kFinal && exits) continue;
    arc.from += first_state, arc.begin += first_id, arc.end += first_id;
    if (arc.to != kFinal) arc.to += first_state;
    if (const int32_t label = arc.word; label < 0) {
      const int32_t state = Piece::state_of(label);
      arc.word = 0;
      arc.graph -= piece.weights[label];
      if (label == Piece::exit_label(state)) {
        const auto [joint, is_new] = joints_.emplace(state, whole_.num_states);
        whole_.num_states += is_new;
        arc.to = joint->second;
      } else if (entries.count(state)) {
        arc.from = entries.at(state);
      }
    }
    whole_.arcs.push_back(arc);
  }
}

}  // namespace kx
