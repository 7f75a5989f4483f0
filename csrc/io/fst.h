// A weighted transducer in the tropical semiring, such as L.fst, G.fst or HCLG.fst.
#pragma once

#include <cmath>

#include "runtime/array.h"
#include "runtime/error.h"

namespace kx {

// Laid out as in OpenFst's files. Label 0 is epsilon, and a weight is a cost.
struct FstArc {
  int32_t input, output;
  float weight;
  int32_t to;
};

struct Fst {
  int32_t start = -1;    // -1 if it is empty.
  Buffer<float> finals;  // For each state; infinite if it is not final.
  Ragged<FstArc> arcs;   // A row for each state.

  int32_t num_states() const { return length(finals); }
  // Throws if an arc names a state that is not there, a label is negative or a weight is NaN.
  void check() const;
};

// Takes states and arcs in any order.
class FstBuilder {
 public:
  explicit FstBuilder(int32_t num_states = 0) : finals_(num_states, INFINITY) {}

  int32_t num_states() const { return length(finals_); }
  int32_t add_state() {
    finals_.push_back(INFINITY);
    return num_states() - 1;
  }
  void set_final(int32_t state, float weight) { finals_[state] = weight; }
  void add_arc(int32_t from, const FstArc& arc) { arcs_.push_back({from, arc}); }
  Fst finish(int32_t start);

 private:
  Buffer<float> finals_;
  std::vector<std::pair<int32_t, FstArc>> arcs_;
};

// Without the states and arcs that are on no complete path of finite cost.
Fst trimmed(const Fst& fst);

}  // namespace kx
