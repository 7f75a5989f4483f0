// The HMM of each phone.
#pragma once

#include "io/streams/writer.h"

namespace kx {

constexpr int32_t kMaxPhone = 1 << 20;

struct Topology {
  struct State {
    int32_t forward_class = -1;  // -1 if the state emits nothing.
    int32_t loop_class = -1;
    std::vector<std::pair<int32_t, float>> transitions;  // Next state, probability.
  };
  using Hmm = std::vector<State>;  // The last state is final.

  std::vector<Hmm> hmms;
  Buffer<int32_t> hmm_of_phone;  // -1 for an id that is no phone.

  // Whether every state has one pdf for its self-loop and its other transitions.
  bool shares_loop_pdfs() const;
  // For each id, how many pdf classes the phone has, or 0 if it is no phone.
  Buffer<int32_t> num_classes() const;
};

Topology read_topology(Reader& reader);
void write_topology(Writer& writer, const Topology& topology);

}  // namespace kx
