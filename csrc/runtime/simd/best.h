// Finding the best few of many scores, with no branch on their order. Only kernels.cc includes
// this.
#pragma once

#include "runtime/simd/kernels.h"
#include "runtime/simd/vec.h"

namespace kx {
namespace {

using Ints = Types<kWidth>::Int;

// Each row sinks through the K best so far, and what falls out takes its place.
template <int K>
void take_best(float* scores, int32_t* names, int rows, int width, bool first, bool last,
               float* best_scores, int32_t* best) {
  Vec<kWidth> top[K];
  Ints who[K] = {};
  for (int k = 0; k < K; ++k) top[k] = Vec<kWidth>{} - __builtin_inff();
  for (int i = 0; i < rows; ++i, scores += width, names += width) {
    Vec<kWidth> value = load<kWidth>(scores);
    Ints name = first ? Ints{} + i : load_ints(names);
#pragma GCC unroll 8
    for (int k = 0; k < K; ++k) {
      const Vec<kWidth> held = top[k];
      const Ints holder = who[k], wins = value > held;
      top[k] = max(value, held), who[k] = wins ? name : holder;
      value = wins ? held : value, name = wins ? holder : name;
    }
    if (!last) store(scores, value), store_ints(names, name);
  }
  for (int k = 0; k < K; ++k)
    store(best_scores + k * width, top[k]), store_ints(best + k * width, who[k]);
}

void top_n(float* scores, int32_t* scratch, int rows, int width, int n, float* best_scores,
           int32_t* best) {
  constexpr decltype(&take_best<1>) kTake[] = {take_best<1>, take_best<2>, take_best<3>,
                                               take_best<4>};
  for (int j = 0; j < width; j += kWidth) {
    for (int done = 0, count; done < n; done += count) {
      count = n - done < 4 ? n - done : 4;
      kTake[count - 1](scores + j, scratch + j, rows, width, done == 0, done + count == n,
                       best_scores + done * width + j, best + done * width + j);
    }
  }
}

// The last lane of `before`, and then all but the last of `own`.
template <class V, int... Lane>
KX_INLINE V shifted(V before, V own, std::integer_sequence<int, Lane...>) {
#if defined(__clang__) || __GNUC__ >= 12
  return __builtin_shufflevector(before, own, (kWidth - 1 + Lane)...);
#else
  return __builtin_shuffle(before, own, Ints{(kWidth - 1 + Lane)...});
#endif
}

void merge_best(const float* scores, int width, int32_t first, int n, float* kept, int32_t* names) {
  constexpr auto kOrder = std::make_integer_sequence<int, kWidth>();
  for (int start = 0; start < width; start += 64) {
    uint64_t passing = 0;
    for (int j = 0; j < 64 && start + j < width; j += kRowWidth)
      passing |= uint64_t{lane_bits(load<kRowWidth>(scores + start + j) > kept[n - 1])} << j;
    for (; passing; passing &= passing - 1) {
      const int j = start + __builtin_ctzll(passing);
      const Vec<kWidth> value = scores[j] - Vec<kWidth>{};
      const Ints name = Ints{} + (first + j);
      Vec<kWidth> earlier = Vec<kWidth>{} + __builtin_inff();
      Ints earlier_names{};
      for (int i = 0; i < n; i += kWidth) {
        const Vec<kWidth> own = load<kWidth>(kept + i), above = shifted(earlier, own, kOrder);
        const Ints own_names = load_ints(names + i);
        const Ints incoming = value > above ? shifted(earlier_names, own_names, kOrder) : name;
        store(kept + i, max(value > above ? above : value, own));
        store_ints(names + i, value > own ? incoming : own_names);
        earlier = own, earlier_names = own_names;
      }
    }
  }
}

}  // namespace
}  // namespace kx
