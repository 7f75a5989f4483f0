// Scoring blocks of frames that lie along the vectors' lanes. Only kernels.cc includes this.
#pragma once

#include "runtime/simd/kernels.h"
#include "runtime/simd/vec.h"

namespace kx {
namespace {

// `count` Gaussians, which is at most R, on N vectors of frames. The weights that lie `ahead` are
// fetched meanwhile.
template <int N, int R>
void score_gaussians(const float* w, int count, int w_row, int dim, const float* columns, int width,
                     float* out, ptrdiff_t ahead) {
  if constexpr (R > 1) {
    if (count < R)
      return score_gaussians<N, R - 1>(w, count, w_row, dim, columns, width, out, ahead);
  }
  Vec<kWidth> sum[R][N] = {};
  for (int k = 0; k < dim; ++k, w += w_row, columns += width) {
    if (ahead) __builtin_prefetch(w + ahead, 0, 2);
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

template <int N>
void score_vectors(const float* w, int size, int w_row, int dim, const float* columns, int width,
                   float* scratch, float* out, float* posteriors, ptrdiff_t ahead) {
  // As many Gaussians as fit in the registers, in parts of nearly equal size.
  constexpr int kMost = N == 1 ? 14 : (KX_REGISTERS - 4) / N;
  for (int g = 0, parts = (size + kMost - 1) / kMost; parts > 0; --parts) {
    const int count = (size - g) / parts;
    score_gaussians<N, kMost>(w + g, count, w_row, dim, columns, width, scratch + g * N * kWidth,
                              ahead);
    g += count;
  }
  Vec<kWidth> top[N], total[N] = {};
  for (int v = 0; v < N; ++v) top[v] = load<kWidth>(scratch + v * kWidth);
  for (int g = 1; g < size; ++g) {
    for (int v = 0; v < N; ++v) top[v] = max(top[v], load<kWidth>(scratch + (g * N + v) * kWidth));
  }
  for (int g = 0; g < size; ++g) {
    for (int v = 0; v < N; ++v) {
      float* const place = scratch + (g * N + v) * kWidth;
      const Vec<kWidth> share = exp_negative(load<kWidth>(place) - top[v]);
      store(place, share);
      total[v] += share;
    }
  }
  for (int v = 0; v < N; ++v) store(out + v * kWidth, top[v] + log_positive(total[v]));
  for (int v = 0; posteriors && v < N; ++v) {
    const Vec<kWidth> scale = 1.0f / total[v];
    for (int g = 0; g < size; ++g)
      store(posteriors + g * width + v * kWidth,
            scale * load<kWidth>(scratch + (g * N + v) * kWidth));
  }
}

void score_mixture(const float* w, int size, int dim, const float* columns, int width,
                   float* scratch, float* out) {
  constexpr int kFew = kWidth < kBlockLanes ? 2 : 1;
  const int step = width % (3 * kWidth) == 0 ? 3 * kWidth : kFew * kWidth;
  const auto score = step == 3 * kWidth ? score_vectors<3> : score_vectors<kFew>;
  for (int j = 0; j < width; j += step)
    score(w, size, size, dim, columns + j, width, scratch, out + j, nullptr, 0);
}

}  // namespace
}  // namespace kx
