// What a decision tree is grown from: Gaussian statistics for each state of each phone in context.
#pragma once

#include <array>
#include <unordered_map>

#include "hmm/transition_model.h"
#include "hmm/tree.h"

namespace kx {

class TreeStats {
 public:
  TreeStats(int32_t width, int32_t dim);

  // One utterance. The phones in `independent` get no context.
  void add(const TransitionModel& model, Span<const int32_t> ids, MatrixView<const float> x,
           int32_t centre, Span<const int32_t> independent);
  // Another's events and sums.
  void merge(MatrixView<const int32_t> events, MatrixView<const double> sums);

  // A row for each event: its window of phones, with -1 for no context, and then its pdf class.
  MatrixView<const int32_t> events() const { return {events_.data(), size(), width_ + 1}; }
  // For each, the count, the sum of x, and the sum of its squares.
  MatrixView<const double> sums() const { return {sums_.data(), size(), 1 + 2 * dim_}; }

 private:
  using Event = std::array<int32_t, kMaxContextWidth + 1>;
  struct Hash {
    size_t operator()(const Event& event) const;
  };

  int32_t size() const { return length(rows_); }
  double* sums_of(const Event& event);

  int32_t width_, dim_;
  std::unordered_map<Event, int32_t, Hash> rows_;
  Buffer<int32_t> events_;
  Buffer<double> sums_;
};

}  // namespace kx
