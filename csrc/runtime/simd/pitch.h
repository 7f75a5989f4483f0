// The pitch tracker's work on one frame. Only kernels.cc includes this.
#pragma once

#include "runtime/simd/kernels.h"
#include "runtime/simd/vec.h"

namespace kx {
namespace {

constexpr int kBlockVectors = kBlockLanes / kWidth;

void lag_correlations(const float* frame, int size, int first_lag, int lags, float ballast,
                      float* plain, float* ballasted) {
  using V = Vec<kWidth>;
  constexpr int kParts = kWidth == kBlockLanes ? 4 : 2;  // Sums that do not wait for each other.
  float energy = 0;
  sweep(size, [&](int k, auto lanes) {
    energy += sum_lanes(load(frame + k, lanes) * load(frame + k, lanes));
  });
  for (int lag = 0; lag < lags; lag += kWidth) {
    V products[kParts] = {}, energies[kParts] = {};
    const auto add = [&](int k, int part) {
      const V later = load<kWidth>(frame + first_lag + lag + k);
      products[part] += frame[k] * later, energies[part] += later * later;
    };
    int k = 0;
    for (; k + kParts <= size; k += kParts) {
      for (int part = 0; part < kParts; ++part) add(k + part, part);
    }
    for (; k < size; ++k) add(k, 0);
    for (int part = 1; part < kParts; ++part)
      products[0] += products[part], energies[0] += energies[part];
    store(plain + lag, products[0]);
    store(ballasted + lag, energies[0] * energy);
  }
  for (int lag = 0; lag < lags; ++lag) {
    constexpr float kTiny = 1e-37f;  // Digital silence gives 0.
    const float product = plain[lag], norm = ballasted[lag] + kTiny;
    plain[lag] = product / __builtin_sqrtf(norm);
    ballasted[lag] = product / __builtin_sqrtf(norm + ballast);
  }
}

// Finds the best predecessor of the first state of each block, and of one block more.
KX_INLINE void bound_predecessors(const PitchStates& states, const float* before, int32_t* bounds) {
  using V = Vec<kWidth>;
  constexpr int kVectors = kPitchBounds / kWidth;
  V steps;
  for (int lane = 0; lane < kWidth; ++lane) steps[lane] = float(lane * kBlockLanes);
  for (int block = 0; block <= states.blocks; block += kPitchBounds) {
    const int first = block ? bounds[block - 1] : 0;
    V least[kVectors], best[kVectors], jumps[kVectors];
    for (int v = 0; v < kVectors; ++v) {
      least[v] = V{} + __builtin_inff();
      best[v] = jumps[v] = steps + float((block + v * kWidth) * kBlockLanes - first);
    }
    for (int j = first; j < states.count; ++j) {
      for (int v = 0; v < kVectors; ++v) {
        const V cost = jumps[v] * jumps[v] * states.jump_cost + before[j];
        best[v] = cost < least[v] ? jumps[v] : best[v];
        least[v] = least[v] < cost ? least[v] : cost;
        jumps[v] -= 1.0f;
      }
    }
    for (int v = 0; v < kVectors; ++v) {
      const V from = steps + float((block + v * kWidth) * kBlockLanes) - best[v];
      store_ints(bounds + block + v * kWidth, __builtin_convertvector(from, Types<kWidth>::Int));
    }
  }
}

// A jump's cost is convex, so a later state never has an earlier best predecessor. Those of a block
// therefore lie between two bounds, and all the blocks together try each state about once.
void pitch_step(const PitchStates& states, const float* nccf, const float* before, int32_t* bounds,
                float* after, int16_t* predecessors) {
  using V = Vec<kWidth>;
  using Int = Types<kWidth>::Int;
  bound_predecessors(states, before, bounds);
  V lowest = V{} + __builtin_inff();
  for (int block = 0; block < states.blocks; ++block) {
    const int a = bounds[block], b = bounds[block + 1], start = block * kBlockLanes;
    const int first = a < b ? a : b, last = a < b ? b : a;  // Rounding can swap them.
    V least[kBlockVectors], found[kBlockVectors] = {};
    Int best[kBlockVectors];
    for (int v = 0; v < kBlockVectors; ++v)
      least[v] = V{} + __builtin_inff(), best[v] = Int{} + first;
    for (int j = first; j <= last; ++j) {
      for (int v = 0; v < kBlockVectors; ++v) {
        const V cost = load<kWidth>(states.jump_costs + start + v * kWidth - j) + before[j];
        best[v] = cost < least[v] ? Int{} + j : best[v];
        least[v] = least[v] < cost ? least[v] : cost;
      }
    }
    const float* value = nccf + states.first_lags[block];
    for (int row = states.rows[block]; row < states.rows[block + 1]; ++row, ++value) {
      for (int v = 0; v < kBlockVectors; ++v)
        found[v] += *value * load<kWidth>(states.weights + row * kBlockLanes + v * kWidth);
    }
    for (int v = 0; v < kBlockVectors; ++v) {
      const int i = start + v * kWidth;
      const V local = load<kWidth>(states.base_costs + i) - found[v] +
                      load<kWidth>(states.lag_costs + i) * found[v];
      const V cost = least[v] + local;
      store(after + i, cost);
      lowest = lowest < cost ? lowest : cost;
      *reinterpret_cast<Types<kWidth>::UnalignedShort*>(predecessors + i) =
          __builtin_convertvector(best[v], Types<kWidth>::Short);
    }
  }
  const float offset = -max_lane(-lowest);
  for (int i = 0; i < states.blocks * kBlockLanes; i += kWidth)
    store(after + i, load<kWidth>(after + i) - offset);
}

}  // namespace
}  // namespace kx
