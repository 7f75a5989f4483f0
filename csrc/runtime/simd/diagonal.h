// One diagonal mixture on scattered frames. A mixture is small, so each kernel reads the frames
// where they lie and keeps their squares in registers. Only kernels.cc includes this.
#pragma once

#include "runtime/simd/blocks.h"

#ifdef __AVX2__
#include <immintrin.h>
#endif

namespace kx {
namespace {

// Columns j to j + 3 of kRowWidth rows, each as a vector.
KX_INLINE void turn(const float* const* rows, ptrdiff_t j, RowVec (&out)[4]) {
#ifdef __AVX2__
  __m256 in[4];
  for (int i = 0; i < 4; ++i) in[i] = _mm256_loadu2_m128(rows[i + 4] + j, rows[i] + j);
  const __m256 low[] = {_mm256_unpacklo_ps(in[0], in[1]), _mm256_unpacklo_ps(in[2], in[3])};
  const __m256 high[] = {_mm256_unpackhi_ps(in[0], in[1]), _mm256_unpackhi_ps(in[2], in[3])};
  out[0] = _mm256_shuffle_ps(low[0], low[1], 0x44);
  out[1] = _mm256_shuffle_ps(low[0], low[1], 0xee);
  out[2] = _mm256_shuffle_ps(high[0], high[1], 0x44);
  out[3] = _mm256_shuffle_ps(high[0], high[1], 0xee);
#else
  for (int k = 0; k < 4; ++k) {
    for (int i = 0; i < kRowWidth; ++i) out[k][i] = rows[i][j + k];
  }
#endif
}

// Frames [first, first + count) of the list, on N vectors. Spare lanes repeat the last frame.
template <int N>
void score_some(const FrameList& list, int first, int count, const float* w, int size,
                float* columns, float* loglikes, float* posteriors) {
  constexpr int kFrames = N * kWidth;
  const int dim = list.dim, width = (size + kLanes - 1) / kLanes * kLanes;
  float *const scratch = columns + (2 * dim + 1) * kFrames, *const shares =
                                                                scratch + size * kFrames;
  float totals[kFrames];
  RowVec turned[4] = {};
  for (int lane = 0; lane < kFrames; lane += kRowWidth) {
    const float* rows[kRowWidth];
    for (int i = 0; i < kRowWidth; ++i) {
      const int at = first + (lane + i < count ? lane + i : count - 1);
      rows[i] = list.y + ptrdiff_t{list.frames[at]} * dim;
      if (at + 3 * kWidth < list.readable)
        prefetch(list.y + ptrdiff_t{list.frames[at + 3 * kWidth]} * dim, dim);
    }
    float *const plain = columns + lane, *const squares = plain + dim * kFrames;
    const auto copy_four = [&](ptrdiff_t j) __attribute__((always_inline)) {
      turn(rows, j, turned);
      for (int k = 0; k < 4; ++k) {
        store(plain + (j + k) * kFrames, turned[k]);
        store(squares + (j + k) * kFrames, turned[k] * turned[k]);
      }
    };
    for (ptrdiff_t j = 0; j + 4 <= dim; j += 4) copy_four(j);
    if (dim % 4 != 0) copy_four(dim - 4);
    store(columns + 2 * dim * kFrames + lane, RowVec{} + 1.0f);
  }
  prefetch(posteriors + ptrdiff_t{first} * width, count * width);
  score_vectors<N>(w, size, width, 2 * dim + 1, columns, kFrames, scratch, totals, shares);
  for (int i = 0; i < count; ++i) loglikes[first + i] = totals[i];
  static constexpr float kZeros[kFrames] = {};
  for (int g = 0; g < width; g += kRowWidth) {
    const float* rows[kRowWidth];
    for (int i = 0; i < kRowWidth; ++i)
      rows[i] = g + i < size ? shares + (g + i) * kFrames : kZeros;
    float* out = posteriors + ptrdiff_t{first} * width + g;
    for (int i = 0; i < count; i += 4) {
      turn(rows, i, turned);
      for (int k = 0; k < 4; ++k) store(out + (i + k) * width, turned[k]);
    }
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

template <class V>
KX_INLINE void add_widened(V part, double* total) {
  constexpr int W = sizeof(V) / 4;
  if constexpr (W > 4) {
    Vec<W / 2> halves[2];
    __builtin_memcpy(halves, &part, sizeof part);
    add_widened(halves[0], total);
    add_widened(halves[1], total + W / 2);
  } else {
    using Doubles = typename Types<W>::UnalignedDouble;
    Doubles wide = __builtin_convertvector(part, Doubles);
#ifdef __AVX2__  // GCC would convert the halves apart.
    if constexpr (W == 4) wide = _mm256_cvtps_pd(part);
#endif
    *reinterpret_cast<Doubles*>(total) += wide;
  }
}

// Dimensions [j, end), which fill all but perhaps the last of N vectors of W. That one ends at
// `end`. `chosen` has a bit for each frame that Gaussian g takes.
template <int W, int N>
void accumulate_some(const WeightedFrames& in, int g, uint64_t chosen, int j, int end,
                     double* sums) {
  if constexpr (N > 1) {
    if (end - j <= (N - 1) * W) return accumulate_some<W, N - 1>(in, g, chosen, j, end, sums);
  }
  const auto start = [&](int v) { return v < N - 1 ? j + v * W : end - W; };
  Vec<W> linear[N], square[N], mask{};
#pragma GCC unroll 8
  for (int v = 0; v < N; ++v) linear[v] = square[v] = Vec<W>{};
  for (; chosen; chosen &= chosen - 1) {
    const WeightedFrame& frame = in.frames[__builtin_ctzll(chosen)];
    const float gamma = frame.weight * frame.posteriors[g];
    const float* row = in.y + ptrdiff_t{frame.frame} * in.dim;
#pragma GCC unroll 8
    for (int v = 0; v < N; ++v) {
      const Vec<W> value = load<W>(row + start(v)), once = gamma * value;
      linear[v] += once;
      square[v] += once * value;
    }
  }
  if ((end - j) % W != 0) {
    for (int lane = 0; lane < W; ++lane) mask[lane] = end - W + lane >= j + (N - 1) * W;
    linear[N - 1] *= mask, square[N - 1] *= mask;
  }
#pragma GCC unroll 8
  for (int v = 0; v < N; ++v)
    add_widened(linear[v], sums + start(v)), add_widened(square[v], sums + in.dim + start(v));
}

// About half of the posteriors are under kLeastPosterior, so each Gaussian takes only its own
// frames.
void accumulate_frames(const WeightedFrames& in, int size, double* occupancy, double* sums) {
  using Bits = typename Types<kRowWidth>::Int;
  constexpr int kStep = 5 * kRowWidth;
  const int dim = in.dim;
  const auto add = dim < kRowWidth ? accumulate_some<1, kRowWidth> : accumulate_some<kRowWidth, 5>;
  for (int first = 0, fetched = 0; first < size; first += kRowWidth) {
    Bits halves[2];
    RowVec total{};
    for (int half = 0; half < 2; ++half) {
      Bits bits{};
      for (int i = 32 * half; i < in.count && i < 32 * half + 32; ++i) {
        const RowVec posteriors = load<kRowWidth>(in.frames[i].posteriors + first);
        const Bits tiny = posteriors < kLeastPosterior;
        total += in.frames[i].weight * (tiny ? RowVec{} : posteriors);
        bits |= ~tiny & static_cast<int32_t>(1u << i % 32);
      }
      halves[half] = bits;
    }
    for (int g = first; g < size && g < first + kRowWidth; ++g, sums += 2 * dim) {
      for (; fetched * size < (g + 1) * in.count; ++fetched) {
        const WeightedFrame& later = in.frames[fetched + kFramesAhead];
        prefetch(in.y + ptrdiff_t{later.frame} * dim, dim);
        prefetch(later.posteriors, size);
      }
      const uint64_t chosen =
          uint64_t{uint32_t(halves[1][g - first])} << 32 | uint32_t(halves[0][g - first]);
      if (!chosen) continue;
      prefetch(reinterpret_cast<const float*>(sums + 2 * dim), g + 1 < size ? 4 * dim : 0);
      occupancy[g] += total[g - first];
      for (int j = 0; j < dim; j += kStep)
        add(in, g, chosen, j, j + kStep < dim ? j + kStep : dim, sums);
    }
  }
}

// Calls step(j, mask) for vectors that cover [0, size). The last may overlap the one before it, and
// its mask is then 0 in the lanes that were done. Elsewhere a mask is 1.
template <int W = kWidth, class Step>
KX_INLINE void cover(int size, Step step, int j = 0) {
  for (; j + W <= size; j += W) step(j, Vec<W>{} + 1.0f);
  if constexpr (W > 1) {
    if (j == size) return;
    if (size < W || (W > 4 && size - j <= W / 2)) return cover<(W > 4 ? W / 2 : 1)>(size, step, j);
    Vec<W> mask{};
    for (int lane = 0; lane < W; ++lane) mask[lane] = size - W + lane >= j;
    step(size - W, mask);
  }
}

constexpr int kFrameTile = 6;  // More would not have registers for their addresses.

// The first `count` of `frames`, which is at most R.
template <int R>
void backpropagate_tile(const WeightedFrames& in, const WeightedFrame* frames, int count,
                        const float* rows, int size, float* out) {
  if constexpr (R > 1) {
    if (count < R) return backpropagate_tile<R - 1>(in, frames, count, rows, size, out);
  }
  const ptrdiff_t dim = in.dim;
  const float *const y = in.y, *gamma[R];
  for (int r = 0; r < R; ++r) {
    gamma[r] = frames[r].posteriors;
    __builtin_prefetch(frames[r + 2 * kFrameTile].posteriors);
  }
  cover(in.dim, [&](int j, auto mask) __attribute__((always_inline)) {
    constexpr int W = sizeof(mask) / 4;
    decltype(mask) linear[R] = {}, square[R] = {};
    const float* row = rows + j;
    for (ptrdiff_t g = 0; g < size; ++g, row += 2 * dim) {
      const auto first = load<W>(row), second = load<W>(row + dim);
#pragma GCC unroll 8
      for (int r = 0; r < R; ++r)
        linear[r] += gamma[r][g] * first, square[r] += gamma[r][g] * second;
    }
#pragma GCC unroll 8
    for (int r = 0; r < R; ++r) {
      const ptrdiff_t at = frames[r].frame * dim + j,
                      later = frames[r + 2 * kFrameTile].frame * dim + j + W - 1;
      __builtin_prefetch(y + later);
      __builtin_prefetch(out + later);
      const auto value = load<W>(y + at), slope = linear[r] + (value + value) * square[r];
      store(out + at, load<W>(out + at) + mask * frames[r].weight * slope);
    }
  });
}

void backpropagate_frames(const WeightedFrames& in, const float* rows, int size, float* out) {
  for (int i = 0; i < in.count; i += kFrameTile)
    backpropagate_tile<kFrameTile>(in, in.frames + i, in.count - i, rows, size, out);
}

}  // namespace
}  // namespace kx
