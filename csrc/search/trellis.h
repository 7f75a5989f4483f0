// The forward pass of the beam search, and what it leaves for the backward pass.
//
// Most tokens never reach the lattice, so no links are kept: only each frame's states and costs.
#pragma once

#include "search/search_graph.h"

namespace kx {

struct Beams {
  float beam;
  int32_t max_active, min_active;
  float beam_delta;  // Added to the beam for the next frame, when one of those two limits binds.
  float acoustic_scale;
};

class Trellis {
 public:
  struct Token {
    int32_t handle;
    float cost;  // Of the best path to it, less the frame's best.
  };
  // The tokens after some number of frames.
  struct Column {
    Span<const Token> tokens;
    int32_t survivors;  // The first so many go on. The others only had epsilon arcs followed.
    float shift;        // What was taken off the costs, beyond the column before.
  };

  explicit Trellis(const SearchGraph& graph);

  void start(const Beams& beams);
  // Takes one frame's unscaled log-likelihoods. Throws BadUtterance if no token is left.
  void advance(const float* loglikes);
  // The frames that are held. Columns count from 0 to this; the last one is not yet pruned.
  int32_t frames() const { return length(columns_); }
  size_t num_tokens() const { return num_stored_; }
  Column column(int32_t t) const;
  const float* loglikes(int32_t t) const { return &loglikes_[size_t(t) * graph_.num_pdfs]; }
  // Drops the frames before t, so that column t becomes column 0.
  void forget(int32_t t);

 private:
  struct Stored {
    size_t begin;
    int32_t size, survivors;
    float shift;
  };

  float prune();
  float crowded_cutoff();
  float nth_cost(int32_t n);
  int32_t store(float cutoff);
  float expand(Span<const Token> tokens, float margin);
  void follow_epsilons(float cutoff);
  void collect();

  const SearchGraph& graph_;
  Beams beams_{};
  std::vector<Stored> columns_;
  Buffer<Token> stored_;  // Larger than num_stored_.
  size_t num_stored_ = 0;
  Buffer<float> loglikes_;

  // The column that is being made: a cost for every state, and the handles of the finite ones.
  Buffer<float> costs_;
  Buffer<int32_t> reached_;
  int32_t num_reached_ = 0;
  // The last column.
  Buffer<Token> newest_;
  int32_t num_newest_ = 0, best_handle_ = 0;
  float shift_ = 0, worst_ = 0;
  // Scratch.
  Buffer<float> acoustic_, ranked_;
  float least_acoustic_ = 0;
  Buffer<Token> candidates_;
  Buffer<int32_t> queue_;
};

}  // namespace kx
