// Scoring blocks of frames that lie along the vectors' lanes. Only kernels.cc includes this.
#pragma once

#include "runtime/simd/kernels.h"
#include "runtime/simd/vec.h"

namespace kx {
namespace {

// `count` Gaussians, which is at most R, on N vectors of frames.
template <int N, int R>
void score_gaussians(const float* w, int count, int w_row, int dim, const float* columns, int width,
                     float* out) {
  if constexpr (R > 1) {
    if (count < R) return score_gaussians<N, R - 1>(w, count, w_row, dim, columns, width, out);
  }
  Vec<kWidth> sum[R][N] = {};
  for (int k = 0; k < dim; ++k, w += w_row, columns += width) {
#pragma GCC unroll 16
    for (int r = 0; r < R; ++r) {
#pragma GCC unroll 4
      for (int v = 0; v < N; ++v) sum[r][v] += w[r] * load<kWidth>(columns + v * kWidth);
    }
  }
#pragma GCC unroll 16
  for (int r = 0; r < R; ++r) {
#pragma GCC unroll 4
    for (int v = 0; v < N; ++v) store(out + (r * N + v) * kWidth, sum[r][v]);
  }
}

// `scores` has a row of N vectors for each Gaussian. They become exponentials, which add up to
// `total`, and `out` gets the log of the true sum.
template <int N>
KX_INLINE void add_exponentials(float* scores, int size, Vec<kWidth> (&total)[N], float* out) {
  Vec<kWidth> top[N];
  for (int v = 0; v < N; ++v) top[v] = load<kWidth>(scores + v * kWidth), total[v] = Vec<kWidth>{};
  for (int g = 1; g < size; ++g) {
    for (int v = 0; v < N; ++v) top[v] = max(top[v], load<kWidth>(scores + (g * N + v) * kWidth));
  }
  for (int g = 0; g < size; ++g) {
    for (int v = 0; v < N; ++v) {
      float* const place = scores + (g * N + v) * kWidth;
      const Vec<kWidth> share = exp_negative(load<kWidth>(place) - top[v]);
      store(place, share);
      total[v] += share;
    }
  }
  for (int v = 0; v < N; ++v) store(out + v * kWidth, top[v] + log_positive(total[v]));
}

template <int N>
void score_vectors(const float* w, int size, int dim, const float* columns, int width,
                   float* scratch, float* out) {
  // As many Gaussians as fit in the registers, in parts of nearly equal size.
  constexpr int kMost = N == 1 ? 14 : (KX_REGISTERS - 4) / N;
  for (int g = 0, parts = (size + kMost - 1) / kMost; parts > 0; --parts) {
    const int count = (size - g) / parts;
    score_gaussians<N, kMost>(w + g, count, size, dim, columns, width, scratch + g * N * kWidth);
    g += count;
  }
  Vec<kWidth> total[N];
  add_exponentials<N>(scratch, size, total, out);
}

void score_mixture(const float* w, int size, int dim, const float* columns, int width,
                   float* scratch, float* out) {
  constexpr int kFew = kWidth < kBlockLanes ? 2 : 1;
  const int step = width % (3 * kWidth) == 0 ? 3 * kWidth : kFew * kWidth;
  const auto score = step == 3 * kWidth ? score_vectors<3> : score_vectors<kFew>;
  for (int j = 0; j < width; j += step) score(w, size, dim, columns + j, width, scratch, out + j);
}

}  // namespace
}  // namespace kx
