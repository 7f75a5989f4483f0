// fMPE's offset features, and the context expansion of their products. Only kernels.cc includes
// this.
#pragma once

#include "runtime/simd/kernels.h"
#include "runtime/simd/vec.h"

namespace kx {
namespace {

void offsets(const float* x, const Site* sites, int rows, int dim, const float* mean,
             const float* inv_std, float post_scale, float* h, ptrdiff_t h_row) {
  overlap(dim, [&](int j, auto lanes) {
    const auto centre = load(mean + j, lanes), scale = load(inv_std + j, lanes);
    for (int i = 0; i < rows; ++i) {
      const auto value = load(x + ptrdiff_t{sites[i].frame} * dim + j, lanes);
      store(h + i * h_row + j, sites[i].posterior * (value - centre) * scale);
    }
  });
  for (int i = 0; i < rows; ++i) h[i * h_row + dim] = sites[i].posterior * post_scale;
}

// Whether all the output frames that take this site are inside the utterance.
KX_INLINE bool is_inside(const Site& site, const Expansion& e) {
  return -e.earliest <= site.before && e.latest <= site.after;
}

// Whether the output frame that takes this site through this tap is inside the utterance.
KX_INLINE bool reaches(const Site& site, const Tap& tap) {
  return tap.offset <= site.before && -tap.offset <= site.after;
}

// Calls step(Lanes<N>, i, Lanes<W>) for N vectors at a time over [0, size). Loops over taps then
// run once for the usual 40 dimensions, with the sums in registers.
template <class Step>
KX_INLINE void sweep_wide(int size, Step step) {
  int i = 0;
  for (; i + 5 * kRowWidth <= size; i += 5 * kRowWidth) step(Lanes<5>{}, i, Lanes<kRowWidth>{});
  if (i + 4 * kRowWidth <= size) step(Lanes<4>{}, i, Lanes<kRowWidth>{}), i += 4 * kRowWidth;
  sweep<kRowWidth>(size, [&](int j, auto lanes) { step(Lanes<1>{}, j, lanes); }, i);
}

// Calls step(site, reaches) for each site. Most lie far enough inside to need no test.
template <class Step>
KX_INLINE void for_sites(const Expansion& e, const Site* sites, int rows, Step step) {
  for (int i = 0; i < rows; ++i) {
    const Site site = sites[i];
    if (is_inside(site, e)) {
      step(i, [](const Tap&) { return true; });
    } else {
      step(i, [&](const Tap& tap) { return reaches(site, tap); });
    }
  }
}

void expand(const Expansion& expansion, const float* z, const Site* sites, int rows, float* y) {
  const Expansion e = expansion;  // A copy, which the stores cannot change.
  const ptrdiff_t dim = e.dim;
  sweep_wide(e.dim, [&](auto count, int j, auto lanes) {
    constexpr int N = decltype(count)::value, W = decltype(lanes)::value;
    for_sites(e, sites, rows, [&](int i, auto inside) __attribute__((always_inline)) {
      const float* const own = z + ptrdiff_t{i} * e.z_row + j;
      float* const centre = y + sites[i].frame * dim + j;
      for (const Tap *next = e.taps, *end = next + e.num_taps; next < end; ++next) {
        const Tap tap = *next;
        if (!inside(tap)) continue;
        const float* in = own + tap.context * dim;
        float* out = centre - tap.offset * dim;
        Vec<W> sum[N];
        for (int v = 0; v < N; ++v)
          sum[v] = load<W>(out + v * W) + tap.weight * load<W>(in + v * W);
        for (int v = 0; v < N; ++v) store(out + v * W, sum[v]);
      }
    });
  });
}

void expand_back(const Expansion& expansion, const float* dy, const Site* sites, int rows,
                 float* dz, float* magnitude) {
  const Expansion e = expansion;
  const ptrdiff_t dim = e.dim;
  sweep_wide(e.dim, [&](auto count, int j, auto lanes) {
    constexpr int N = decltype(count)::value, W = decltype(lanes)::value;
    for_sites(e, sites, rows, [&](int i, auto inside) __attribute__((always_inline)) {
      const float* const centre = dy + sites[i].frame * dim + j;
      for (const Tap *tap = e.taps, *end = tap + e.num_taps; tap < end;) {
        const int context = tap->context;
        Vec<W> sum[N] = {};
        for (; tap < end && tap->context == context; ++tap) {
          if (!inside(*tap)) continue;
          const float* in = centre - tap->offset * dim;
          for (int v = 0; v < N; ++v) sum[v] += tap->weight * load<W>(in + v * W);
        }
        const ptrdiff_t at = ptrdiff_t{i} * e.z_row + context * dim + j;
        for (int v = 0; v < N; ++v) store(dz + at + v * W, sum[v]);
        for (int v = 0; v < N; ++v) store(magnitude + at + v * W, abs(sum[v]));
      }
    });
  });
}

template <int R>
KX_INLINE void correlate_rows(const Correlation& c, int row) {
  sweep_wide(c.dim, [&](auto count, int j, auto lanes) {
    constexpr int N = decltype(count)::value, W = decltype(lanes)::value;
    Vec<W> sum[R][N] = {};
    const float *a = c.a + row * c.a_row + j, *b = c.b + j;
    for (ptrdiff_t term = 0; term < c.terms; ++term) {
      for (int v = 0; v < N; ++v) {
        const Vec<W> right = load<W>(b + term * c.b_term + v * W);
        for (int r = 0; r < R; ++r)
          sum[r][v] += load<W>(a + r * c.a_row + term * c.a_term + v * W) * right;
      }
    }
    for (int r = 0; r < R; ++r) {
      float* out = c.out + (row + r) * c.out_row + j;
      for (int v = 0; v < N; ++v) store(out + v * W, load<W>(out + v * W) + sum[r][v]);
    }
  });
}

void correlate(const Correlation& c) {
  int row = 0;
  for (; row + 2 <= c.rows; row += 2) correlate_rows<2>(c, row);
  if (row < c.rows) correlate_rows<1>(c, row);
}

}  // namespace
}  // namespace kx
