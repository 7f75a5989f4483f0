// Alignment with a transcript that need not match: the path may leave the text and come back later.
//
// A path is runs of consecutive words, with gaps around them. A gap skips any number of words and
// takes any number of frames, which a background model scores. So some path always exists.
#pragma once

#include "models/block_scorer.h"
#include "search/training_graph.h"

namespace kx {

struct LooseSettings {
  float beam, acoustic_scale, transition_scale, self_loop_scale;
  // A run is started only on frames where a gap is the best path, to save time. As that shows only
  // after a while, a second search also starts runs so many frames earlier. 0 means none.
  int32_t rewind;
};

struct LooseText {
  Span<const int32_t> words;
  // For each position, from before the first word to after the last: the cost of a gap that starts
  // there, and of one that ends there. Only the second may be infinite, and not at the last.
  Span<const float> leaving, entering;
};

struct LooseAlignment {
  Buffer<int32_t> ids;  // The transition-id of each frame, or 0 in a gap.
  // A row for each run: its first word, the word after its last, and the same for its frames.
  Matrix<int32_t> runs;
  double cost = 0;  // With each frame's log-likelihood taken relative to the background's.
};

// The log-likelihoods in a gap, and the limits on the pdfs', relative to those.
struct GapScores {
  Span<const float> background;        // For each frame.
  Span<const float> floors, ceilings;  // For each pdf. A ceiling of NaN marks those of the pause.
  Span<const float> pause_ceilings;    // For each frame.
  // On a frame with no such ceiling, the background is at most this far under the pause's best pdf.
  // A run that was put in the wrong place would otherwise gain by the pauses at its ends.
  float pause_lead;
};

LooseAlignment align_loosely(const TrainingGraphCompiler& compiler, const TransitionModel& model,
                             const LooseText& text, const BlockScorer& scorer, const Expanded& phi,
                             const GapScores& gap, const LooseSettings& settings);

}  // namespace kx
