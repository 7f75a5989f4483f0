// The best path through a small graph, within a beam.
#pragma once

#include "hmm/transition_model.h"
#include "io/fst.h"
#include "models/block_scorer.h"

namespace kx {

// Scores a pdf for a block of frames when it is first asked for in that block.
class LazyScores {
 public:
  // `boosts` is added to each pdf's log-likelihoods, unless it is empty.
  LazyScores(const BlockScorer& scorer, const Expanded& phi, Span<const float> boosts)
      : block_(scorer, phi, kFrames), boosts_(boosts), places_(scorer.num_pdfs(), -1) {}

  // Frames come in order, from 0.
  void move_to(int32_t frame);
  float operator()(int32_t pdf) {
    if (__builtin_expect(places_[pdf] < 0, false)) score(pdf);
    return frame_[places_[pdf]];
  }

 private:
  static constexpr int32_t kFrames = kBlockLanes;
  void score(int32_t pdf);

  BlockScorer::Block block_;
  Span<const float> boosts_;
  std::vector<int32_t> places_, scored_;
  std::vector<float> values_;
  int32_t lane_ = 0;
  const float* frame_ = nullptr;  // values_, from this frame's lane.
};

class Viterbi {
 public:
  // The graph is borrowed, and has no cycle of epsilons.
  Viterbi(const Fst& graph, const TransitionModel& model);

  // Returns the cost of the best path that ends in a final state, or infinity if none was found.
  double run(LazyScores& scores, int32_t frames, float beam, float acoustic_scale);
  // That path, as places among the graph's arcs.
  std::vector<int32_t> best_path() const;

 private:
  struct Move {
    int32_t pdf;
    float weight;
    int32_t to, from, arc;
  };
  struct State {  // In moves_.
    int32_t first, epsilons, end;
  };
  struct Token {
    float cost;  // Less the frame's best.
    int32_t state;
  };
  struct Arrivals;

  int32_t follow_epsilons(Arrivals arrivals);
  Span<const Token> prune(int32_t size, float beam);
  void sweep(Span<const Token> tokens);

  const Fst& graph_;
  std::vector<Move> moves_;  // The last one stands for the start.
  std::vector<State> states_;
  std::vector<int64_t> slots_;  // For each state, its best cost on this frame, and by which move.
  std::vector<int32_t> reached_, queue_;
  std::vector<float> costs_;  // Of the reached states.
  std::vector<Token> tokens_;
  // For the start and each frame, the best move into each state that was reached. The values have
  // room to spare.
  Ragged<int32_t> taken_;
  size_t sweep_at_ = 0;
  int32_t last_state_ = -1;
  double total_ = 0;  // What has been taken off the costs.
  float width_ = 0;   // The beam, widened.
};

}  // namespace kx
