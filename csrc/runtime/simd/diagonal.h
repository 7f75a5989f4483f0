// One diagonal mixture on scattered frames. A mixture is small, so each kernel reads the frames
// where they lie, and squares them in the first-level cache. Only kernels.cc includes this.
#pragma once

#include "runtime/simd/blocks.h"
#include "runtime/simd/gemm.h"
#include "runtime/simd/transposes.h"

namespace kx {
namespace {

// Frames [first, first + count) of the list, on N vectors. Spare lanes repeat the last frame.
template <int N>
void score_some(const FrameList& list, int first, int count, const float* w, int size,
                float* columns, float* loglikes, float* posteriors) {
  constexpr int kFrames = N * kWidth;
  const int dim = list.dim, width = (size + kLanes - 1) / kLanes * kLanes;
  float *const scratch = columns + (2 * dim + 1) * kFrames, *const shares =
                                                                scratch + size * kFrames;
  float totals[kFrames];
  for (int lane = 0; lane < kFrames; lane += kWidth) {
    const float* rows[kWidth];
    for (int i = 0; i < kWidth; ++i) {
      const int at = first + (lane + i < count ? lane + i : count - 1);
      rows[i] = list.y + ptrdiff_t{list.frames[at]} * dim;
    }
    float *const plain = columns + lane, *const squares = plain + dim * kFrames;
    for (ptrdiff_t next = 0; next < dim; next += 8) {
      const ptrdiff_t j = next + 8 <= dim ? next : dim - 8;
      Vec<kWidth> turned[8];
      read_columns(rows, j, turned);
      for (int k = 0; k < 8; ++k) {
        store(plain + (j + k) * kFrames, turned[k]);
        store(squares + (j + k) * kFrames, turned[k] * turned[k]);
      }
    }
    store(columns + 2 * dim * kFrames + lane, Vec<kWidth>{} + 1.0f);
  }
  for (int at = first + count; at < first + count + 3 * kWidth && at < list.readable; ++at)
    prefetch_row(list.y + ptrdiff_t{list.frames[at]} * dim, dim);
  score_vectors<N>(w, size, width, 2 * dim + 1, columns, kFrames, scratch, totals, shares,
                   (2 * dim + 1) * width);
  for (int i = 0; i < count; ++i) loglikes[first + i] = totals[i];
  for (int g = 0; g < width; g += 8) {
    for (int lane = 0; lane < count; lane += kWidth) {
      Vec<kWidth> turned[8];
      for (int k = 0; k < 8; ++k)
        turned[k] = g + k < size ? load<kWidth>(shares + (g + k) * kFrames + lane) : Vec<kWidth>{};
      write_columns(turned, count - lane, posteriors + ptrdiff_t{first + lane} * width + g, width);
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
  if constexpr (W == kWidth && W > 4) {
    Vec<W / 2> halves[2];
    __builtin_memcpy(halves, &part, sizeof part);
    add_widened(halves[0], total);
    add_widened(halves[1], total + W / 2);
  } else {
    using Doubles = typename Types<W>::UnalignedDouble;
    Doubles wide = __builtin_convertvector(part, Doubles);
#ifdef KX_AVX  // GCC would convert the halves apart.
    if constexpr (W == 4) wide = _mm256_cvtps_pd(part);
#endif
#ifdef KX_AVX512
    if constexpr (W == 8) wide = _mm512_maskz_cvtps_pd(0xff, part);
#endif
    *reinterpret_cast<Doubles*>(total) += wide;
  }
}

constexpr int kSumVectors = kWidth == 16 ? 5 : 10;  // The usual 80 floats, if they fit.

// Adds `size` columns of the rows, which fill all but perhaps the last of N vectors. `chosen` has
// a bit for each row that Gaussian g takes.
template <int N>
KX_INLINE void add_rows(const WeightedFrame* frames, int g, uint64_t chosen, const float* rows,
                        ptrdiff_t stride, int size, double* sums) {
  if constexpr (N > 1) {
    if (size <= (N - 1) * kWidth)
      return add_rows<N - 1>(frames, g, chosen, rows, stride, size, sums);
  }
  Vec<kWidth> sum[N];
#pragma GCC unroll 16
  for (int v = 0; v < N; ++v) sum[v] = Vec<kWidth>{};
  for (; chosen; chosen &= chosen - 1) {
    const int i = __builtin_ctzll(chosen);
    const float posterior = frames[i].posteriors[g], *row = rows + i * stride;
#pragma GCC unroll 16
    for (int v = 0; v < N; ++v) sum[v] += posterior * load<kWidth>(row + v * kWidth);
  }
#pragma GCC unroll 16
  for (int v = 0; v < N - 1; ++v) add_widened(sum[v], sums + v * kWidth);
  sums += (N - 1) * kWidth, size -= (N - 1) * kWidth;
  if (size == kWidth) return add_widened(sum[N - 1], sums);
  float rest[kWidth];
  store(rest, sum[N - 1]);
  sweep<kWidth / 2>(size, [&](int j, auto lanes) { add_widened(load(rest + j, lanes), sums + j); });
}

// Writes weight * [y, y^2].
KX_INLINE void weigh_frame(const WeightedFrame& frame, const float* y, int dim, float* out) {
  const float *const row = y + ptrdiff_t{frame.frame} * dim, weight = frame.weight;
  overlap(dim, [&](int j, auto lanes) {
    const auto value = load(row + j, lanes), once = weight * value;
    store(out + j, once), store(out + dim + j, once * value);
  });
}

// A small mixture, as one matrix product.
void accumulate_all(const WeightedFrames in, int size, float* scratch, double* occupancy,
                    double* sums) {
  const int dim = in.dim, stride = (2 * dim + kBlockLanes - 1) / kBlockLanes * kBlockLanes;
  float *const shares = scratch + kMostFrames * stride, *const part =
                                                            shares + kMostFrames * kDenseSize;
  RowVec totals[kDenseSize / kRowWidth] = {}, tops[kDenseSize / kRowWidth] = {};
  for (int i = 0; i < in.count; ++i) {
    const WeightedFrame frame = in.frames[i], later = in.frames[i + kFramesAhead];
    prefetch_row(in.y + ptrdiff_t{later.frame} * dim, dim);
    __builtin_prefetch(later.posteriors);
    weigh_frame(frame, in.y, dim, scratch + i * stride);
    for (int v = 0; v < kDenseSize / kRowWidth; ++v) {
      if (v * kRowWidth >= size) break;
      const RowVec all = load<kRowWidth>(frame.posteriors + v * kRowWidth);
      const RowVec kept = all < kLeastPosterior ? RowVec{} : all;
      store(shares + i * kDenseSize + v * kRowWidth, kept);
      totals[v] += frame.weight * kept, tops[v] += kept;
    }
  }
  uint32_t used = 0;
  for (int v = 0; v < kDenseSize / kRowWidth; ++v) used |= lane_bits(tops[v] != 0) << v * kRowWidth;
  used &= (1u << size) - 1;  // Whatever the rows' padding holds.
  for (uint32_t left = used; left; left &= left - 1)
    prefetch(reinterpret_cast<const float*>(sums + __builtin_ctz(left) * 2 * dim), 4 * dim);
  gemm({size, stride, in.count, shares, 1, kDenseSize, scratch, stride, part, stride});
  for (; used; used &= used - 1) {
    const int g = __builtin_ctz(used);
    occupancy[g] += totals[g / kRowWidth][g % kRowWidth];
    const float* row = part + g * stride;
    double* out = sums + ptrdiff_t{g} * 2 * dim;
    sweep(2 * dim, [&](int j, auto lanes) { add_widened(load(row + j, lanes), out + j); });
  }
}

// About half of the posteriors are under kLeastPosterior, so each Gaussian takes only its own
// frames.
void accumulate_frames(const WeightedFrames& in, int size, float* scratch, double* occupancy,
                       double* sums) {
  if (kWidth == 16 && size <= kDenseSize) return accumulate_all(in, size, scratch, occupancy, sums);
  using Bits = typename Types<kRowWidth>::Int;
  const int dim = in.dim, stride = (2 * dim + kBlockLanes - 1) / kBlockLanes * kBlockLanes;
  for (int i = 0; i < in.count; ++i) weigh_frame(in.frames[i], in.y, dim, scratch + i * stride);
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
        prefetch_row(in.y + ptrdiff_t{later.frame} * dim, dim);
        prefetch(later.posteriors, size);
      }
      const uint64_t chosen =
          uint64_t{uint32_t(halves[1][g - first])} << 32 | uint32_t(halves[0][g - first]);
      if (!chosen) continue;
      prefetch(reinterpret_cast<const float*>(sums + 2 * dim), g + 1 < size ? 4 * dim : 0);
      occupancy[g] += total[g - first];
      constexpr int kStep = kSumVectors * kWidth;
      for (int j = 0; j < 2 * dim; j += kStep) {
        const int count = 2 * dim - j < kStep ? 2 * dim - j : kStep;
        add_rows<kSumVectors>(in.frames, g, chosen, scratch + j, stride, count, sums + j);
      }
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
