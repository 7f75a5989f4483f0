// Scoring one diagonal mixture on scattered frames, which are turned to lie along the vectors'
// lanes. Only kernels.cc includes this.
#pragma once

#include "runtime/simd/blocks.h"
#include "runtime/simd/transposes.h"

namespace kx {
namespace {

// What is needed next. A burst of fetches would stall, so each pair of terms takes a few.
struct Upcoming {
  const float* y;
  const int32_t* frames;
  int count;
  const float *w, *posteriors;
  ptrdiff_t w_step, posteriors_step;
};

// `count` Gaussians, which is at most R, on N vectors of frames. `columns` has each dimension's
// values and then their squares.
template <int N, int R>
void score_columns(const float* w, int count, ptrdiff_t w_row, int dim, const float* columns,
                   float* out, Upcoming next) {
  if constexpr (R > 1) {
    if (count < R) return score_columns<N, R - 1>(w, count, w_row, dim, columns, out, next);
  }
  Vec<kWidth> sum[R][N];
  const ptrdiff_t half = dim * w_row;
#pragma GCC unroll 16
  for (int r = 0; r < R; ++r) {
#pragma GCC unroll 4
    for (int v = 0; v < N; ++v) sum[r][v] = w[2 * half + r] - Vec<kWidth>{};
  }
  const float* const end = w + half;
  const auto add_terms = [&]() __attribute__((always_inline)) {
#pragma GCC unroll 2
    for (int power = 0; power < 2; ++power, columns += N * kWidth) {
#pragma GCC unroll 16
      for (int r = 0; r < R; ++r) {
#pragma GCC unroll 4
        for (int v = 0; v < N; ++v)
          sum[r][v] += w[power * half + r] * load<kWidth>(columns + v * kWidth);
      }
    }
    w += w_row;
  };
  for (int k = 0; k < next.count; ++k) {
    prefetch_row(next.y + ptrdiff_t{next.frames[k]} * dim, dim);
    __builtin_prefetch(next.posteriors, 1), next.posteriors += next.posteriors_step;
    __builtin_prefetch(next.w, 0, 2), __builtin_prefetch(next.w + 16, 0, 2), next.w += next.w_step;
    add_terms();
  }
  while (w != end) add_terms();
#pragma GCC unroll 16
  for (int r = 0; r < R; ++r) {
#pragma GCC unroll 4
    for (int v = 0; v < N; ++v) store(out + (r * N + v) * kWidth, sum[r][v]);
  }
}

// Scales a vector of frames for each of Width Gaussians, and writes those as rows.
template <int Width>
void write_posteriors(const float* shares, ptrdiff_t stride, Vec<kWidth> scale, int rows,
                      float* out) {
  const auto read = [&](Vec<kWidth>(&eight)[8]) {
    for (int k = 0; k < 8; ++k, shares += stride) eight[k] = scale * load<kWidth>(shares);
  };
  Vec<kWidth> low[8];
  int g = 0;
#ifdef KX_AVX512
  for (Vec<kWidth> high[8]; g + 16 <= Width; g += 16) {
    read(low), read(high);
    write_columns(low, high, rows, out + g, Width);
  }
#endif
  for (; g < Width; g += 8) {
    read(low);
    write_columns(low, rows, out + g, Width);
  }
}

// Frames [first, first + count) of the list, on N vectors.
template <int N>
void score_some(const FrameList& list, int first, int count, const float* w, int size,
                float* columns, float* loglikes, float* posteriors) {
  constexpr int kFrames = N * kWidth;
  const int dim = list.dim, width = (size + kLanes - 1) / kLanes * kLanes;
  float* const scores = columns + 2 * dim * kFrames;
  prefetch(w + 2 * dim * width, width);  // The constants.
  for (int lane = 0; lane < kFrames; lane += kWidth) {
    const float* rows[kWidth];
    // Spare lanes take later frames of the list, or else the first of these.
    const int32_t* frames = list.frames + first + lane;
    int32_t last[kWidth];
    if (__builtin_expect(first + lane + kWidth > list.readable, false)) {
      for (int i = 0; i < kWidth; ++i) last[i] = frames[lane + i < count ? i : 0];
      frames = last;
    }
    for (int i = 0; i < kWidth; ++i) rows[i] = list.y + ptrdiff_t{frames[i]} * dim;
    for (ptrdiff_t next = 0; next < dim; next += 8) {
      const ptrdiff_t j = next + 8 <= dim ? next : dim - 8;
      Vec<kWidth> turned[8];
      read_columns(rows, j, turned);
      for (int k = 0; k < 8; ++k) {
        float* const column = columns + 2 * (j + k) * kFrames + lane;
        store(column, turned[k]), store(column + kFrames, turned[k] * turned[k]);
      }
    }
  }
  // As many frames are fetched as are used, so that the fetching stays a fixed way ahead.
  const int fetched = first + kFramesAhead, panel = (2 * dim + 1) * width;
  int left = fetched + count < list.readable ? count : list.readable - fetched;
  const int w_step = panel / list.count + 1;
  Upcoming next{list.y,
                list.frames + (left > 0 ? fetched : 0),
                0,
                w + panel + ptrdiff_t{first} * w_step,
                posteriors + ptrdiff_t{first} * width,
                w_step,
                width};
  constexpr int kMost = N == 1 ? 14 : (KX_REGISTERS * 3 / 4) / N;
  for (int g = 0, parts = (size + kMost - 1) / kMost; parts > 0; --parts) {
    const int some = (size - g) / parts;
    next.count = (left + parts - 1) / parts;
    next.count = next.count < dim ? next.count : dim;
    score_columns<N, kMost>(w + g, some, width, dim, columns, scores + g * kFrames, next);
    g += some;
    if (left <= 0) continue;
    left -= next.count, next.frames += next.count;
    next.w += next.count * w_step, next.posteriors += next.count * width;
  }
  for (int i = 0; i < left; ++i) prefetch_row(list.y + ptrdiff_t{next.frames[i]} * dim, dim);
  for (int i = 0; i < (width - size) * N; ++i)
    store(scores + size * kFrames + i * kWidth, Vec<kWidth>{});
  Vec<kWidth> total[N];
  float totals[kFrames];
  add_exponentials<N>(scores, size, total, totals);
  overlap(count, [&](int i, auto lanes) { store(loglikes + first + i, load(totals + i, lanes)); });
  constexpr decltype(&write_posteriors<8>) kWrite[] = {write_posteriors<8>, write_posteriors<16>,
                                                       write_posteriors<24>, write_posteriors<32>};
  for (int v = 0; v < N; ++v) {
    kWrite[width / kLanes - 1](scores + v * kWidth, kFrames, 1.0f / total[v], count - v * kWidth,
                               posteriors + ptrdiff_t{first + v * kWidth} * width);
  }
}

void score_frames(const FrameList& list, const float* w, int size, float* scratch, float* loglikes,
                  float* posteriors) {
  for (int first = 0, count; first < list.count; first += count) {
    const int left = list.count - first, vectors = (left + kWidth - 1) / kWidth;
    const int taken = vectors == 4 ? 2 : vectors < 3 ? vectors : 3;  // One alone is the slowest.
    constexpr decltype(&score_some<1>) kScore[] = {score_some<1>, score_some<2>, score_some<3>};
    count = left < taken * kWidth ? left : taken * kWidth;
    kScore[taken - 1](list, first, count, w, size, scratch, loglikes, posteriors);
  }
}

}  // namespace
}  // namespace kx
