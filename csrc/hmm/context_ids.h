// The transition-ids of a phone in its context, by way of the tree.
#pragma once

#include <atomic>

#include "hmm/transition_model.h"
#include "hmm/tree.h"

namespace kx {

constexpr const char* kAnotherSystem = ": they come from different systems";

// Throws unless the tree and the model have the same number of pdfs.
void check_tree(const Tree& tree, const TransitionModel& model);

// It borrows the tree and the model. Threads may share it.
class ContextIds {
 public:
  ContextIds(const Tree& tree, const TransitionModel& model);

  const TransitionModel& model() const { return model_; }
  // The HMM of the window's central phone. For each of its states but the last, `first_ids` gets
  // the id of the first transition, or 0 if the state emits nothing.
  const Topology::Hmm& find(const int32_t* window, std::vector<int32_t>& first_ids) const;

 private:
  int32_t ask_tree(const int32_t* window, int32_t hmm_state, const Topology::State& state) const;

  const Tree& tree_;
  const TransitionModel& model_;
  // Recent answers. Each holds its whole question, so that it needs no lock.
  mutable std::vector<std::atomic<uint64_t>> recent_;
};

}  // namespace kx
