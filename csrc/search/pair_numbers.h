// Numbers pairs of a place and a label as they are first seen. Each place has few labels.
#pragma once

#include "runtime/array.h"

namespace kx {

template <class Label>
class PairNumbers {
 public:
  struct Pair {
    int32_t place;
    Label label;
    int32_t earlier;
  };

  int32_t size() const { return length(pairs_); }
  Pair operator[](int32_t number) const { return pairs_[number]; }
  int32_t number(int32_t place, const Label& label) {
    if (place >= length(last_)) last_.resize(2 * size_t(place) + 64, -1);
    for (int32_t i = last_[place]; i >= 0; i = pairs_[i].earlier) {
      if (pairs_[i].label == label) return i;
    }
    pairs_.push_back({place, label, last_[place]});
    return last_[place] = size() - 1;
  }

 private:
  std::vector<int32_t> last_;
  std::vector<Pair> pairs_;
};

}  // namespace kx
