// What each transition-id stands for. Ids count from 1; 0 is epsilon.
#pragma once

#include <tuple>

#include "hmm/topology.h"
#include "hmm/tree.h"

namespace kx {

constexpr int32_t kMaxPdfs = 1 << 24;
constexpr int32_t kMaxTransitionIds = 1 << 24;

struct Transition {
  int32_t pdf = -1;
  int32_t phone = 0;
  int32_t state = -1;               // The (phone, HMM state, pdfs) tuple that it leaves.
  int32_t hmm_state = 0, next = 0;  // Of the phone's HMM.
  bool loop = false;                // A self-loop.
  bool final = false;               // It enters the phone's final state.
};

class TransitionModel {
 public:
  explicit TransitionModel(Reader& reader);
  // Has every state of every phone with every pdf that the tree may give it, and the topology's
  // probabilities.
  TransitionModel(const Topology& topology, const Tree& tree);
  // A copy with these log-probabilities for the ids from 1.
  TransitionModel with_log_probs(Span<const float> log_probs) const;
  void write(Writer& writer) const;

  int32_t num_ids() const { return length(transitions_) - 1; }
  int32_t num_pdfs() const { return num_pdfs_; }
  int32_t phone_limit() const { return length(topology_.hmm_of_phone); }
  // Whether some phone can end in the state that it starts in.
  bool has_one_state_phones() const { return has_one_state_phones_; }
  bool shares_loop_pdfs() const { return topology_.shares_loop_pdfs(); }
  const Transition& operator[](int32_t id) const { return transitions_[id]; }
  float log_prob(int32_t id) const { return log_probs_[id]; }
  // Of a transition state: its self-loop or 0, and the log-probability of not taking that.
  int32_t loop_of(int32_t state) const { return tuples_[state].loop_id; }
  float log_leaving(int32_t state) const { return tuples_[state].log_leaving; }
  // What a graph charges for the transition. Self-loops and leaving them have their own scale.
  float cost(int32_t id, float transition_scale, float self_loop_scale) const {
    const Transition& transition = transitions_[id];
    const float choice = transition.loop ? log_prob(id) : log_leaving(transition.state);
    return -(self_loop_scale * choice + transition_scale * (log_prob(id) - choice));
  }
  // Its place among the transitions of its HMM state.
  int32_t index_of(int32_t id) const { return id - tuples_[transitions_[id].state].first_id; }
  // Throws if there is no such phone.
  const Topology::Hmm& hmm(int32_t phone) const;
  // The id of a state's first transition, which the others follow in order; 0 if there is none.
  int32_t first_id(int32_t phone, int32_t hmm_state, int32_t forward_pdf, int32_t loop_pdf) const;
  // Throws unless all are transition-ids of this model.
  void check_ids(Span<const int32_t> ids) const;

 private:
  struct Tuple {
    int32_t phone, hmm_state, forward_pdf, loop_pdf;
    int32_t first_id = 0, loop_id = 0;
    float log_leaving = 0;

    auto key() const { return std::tie(phone, hmm_state, forward_pdf, loop_pdf); }
  };
  void add(Tuple tuple);
  void finish();

  Topology topology_;
  std::vector<Tuple> tuples_;
  std::vector<Tuple> sorted_;  // By key.
  Buffer<float> log_probs_;
  std::vector<Transition> transitions_{1};
  int32_t num_pdfs_ = 0;
  bool has_one_state_phones_ = false;
};

}  // namespace kx
