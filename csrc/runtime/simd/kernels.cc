// Compiled once for each instruction set, with KX_ISA, KX_WIDTH and KX_REGISTERS defined.
#include "runtime/simd/kernels.h"

#include "runtime/simd/best.h"
#include "runtime/simd/blocks.h"
#include "runtime/simd/diagonal.h"
#include "runtime/simd/fft.h"
#include "runtime/simd/gemm.h"
#include "runtime/simd/vec.h"

namespace kx {
namespace {

constexpr int kAhead = 12;  // How many rows ahead scattered rows are fetched.

KX_INLINE float row_max(const float* row, int width) {
  RowVec best = load<kRowWidth>(row);
  for (int j = kRowWidth; j < width; j += kRowWidth) best = max(best, load<kRowWidth>(row + j));
  return max_lane(best);
}

void softmax(float* scores, int rows, int width, float* log_totals) {
  // Short loops over a block of rows let the rows' long dependency chains overlap.
  constexpr int kBlock = 32;
  float totals[kBlock];
  for (int first = 0; first < rows; first += kBlock) {
    const int count = rows - first < kBlock ? rows - first : kBlock;
    float* block = scores + static_cast<ptrdiff_t>(first) * width;
    float* tops = log_totals + first;
    for (int i = 0; i < count; ++i) tops[i] = row_max(block + i * width, width);
    for (int i = 0; i < count; ++i) {
      RowVec total{};
      for (float *p = block + i * width, *end = p + width; p < end; p += kRowWidth) {
        const RowVec value = exp_negative(load<kRowWidth>(p) - tops[i]);
        store(p, value);
        total += value;
      }
      totals[i] = sum_lanes(total);
    }
    for (int i = 0; i < count; ++i) {
      const float scale = 1 / totals[i];
      for (float *p = block + i * width, *end = p + width; p < end; p += kRowWidth) {
        store(p, load<kRowWidth>(p) * scale);
      }
      tops[i] += __builtin_logf(totals[i]);
    }
  }
}

void gather_frames(const float* in, const int32_t* index, int rows, int readable, int dim,
                   Products products, float* out) {
  const bool squares = products == Products::kSquares;
  for (int i = 0; i < rows; ++i) {
    if (index && i + kAhead < readable) prefetch(in + ptrdiff_t{index[i + kAhead]} * dim, dim);
    const float* row = in + ptrdiff_t{index ? index[i] : i} * dim;
    sweep(dim, [&](int j, auto lanes) {
      const auto value = load(row + j, lanes);
      store(out + j, value);
      if (squares) store(out + dim + j, value * value);
    });
    out += squares ? 2 * dim : dim;
    for (int k = 0; products == Products::kOuter && k < dim; out += ++k) {
      const float factor = row[k];
      // Whole vectors may run past this row of the triangle, into the next one, which is written
      // later.
      const int whole = (k + kRowWidth) / kRowWidth * kRowWidth;
      const bool room = whole <= dim && k + 1 < dim && whole <= 2 * k + 3;
      sweep<kRowWidth>(room ? whole : k + 1,
                       [&](int j, auto lanes) { store(out + j, factor * load(row + j, lanes)); });
    }
  }
}

void gather_rows(const float* in, const int32_t* index, const float* scale, int rows, int width,
                 float* out) {
  for (int i = 0; i < rows; ++i, out += width) {
    const float* row = in + ptrdiff_t{index[i]} * width;
    const float factor = scale[i];
    sweep(width, [&](int j, auto lanes) { store(out + j, factor * load(row + j, lanes)); });
  }
}

void scatter_frames(const float* in, const int32_t* index, int rows, int readable, int dim,
                    float* out) {
  for (int i = 0; i < rows; ++i, in += dim) {
    if (i + kAhead < readable) prefetch(out + ptrdiff_t{index[i + kAhead]} * dim, dim);
    float* const row = out + ptrdiff_t{index[i]} * dim;
    sweep(dim,
          [&](int j, auto lanes) { store(row + j, load(row + j, lanes) + load(in + j, lanes)); });
  }
}

void add_to_double(const float* part, size_t size, double* total) {
  for (size_t i = 0; i < size; ++i) total[i] += part[i];
}

void take_magnitudes(float* values, int size) {
  sweep(size, [&](int j, auto lanes) { store(values + j, abs(load(values + j, lanes))); });
}

void add_signed_parts(const float* d, const float* y, int dim, float* plain, float* scaled) {
  sweep(dim, [&](int j, auto lanes) {
    const auto add = [&](float* out, auto value) {
      store(out + j, load(out + j, lanes) + 0.5f * (abs(value) + value));
      store(out + dim + j, load(out + dim + j, lanes) + 0.5f * (abs(value) - value));
    };
    add(plain, load(d + j, lanes));
    add(scaled, load(d + j, lanes) * load(y + j, lanes));
  });
}

void offsets(const float* x, const Site* sites, const float* posterior, int rows, int dim,
             const float* mean, const float* inv_std, float post_scale, float* h) {
  for (int i = 0; i < rows; ++i, h += dim + 1) {
    const float* row = x + ptrdiff_t{sites[i].frame} * dim;
    const float weight = posterior[i];
    sweep(dim, [&](int j, auto lanes) {
      store(h + j,
            weight * (load(row + j, lanes) - load(mean + j, lanes)) * load(inv_std + j, lanes));
    });
    h[dim] = weight * post_scale;
  }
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
    if (-e.earliest <= site.before && e.latest <= site.after) {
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

#define KX_QUOTE(name) #name
#define KX_TEXT(name) KX_QUOTE(name)
#define KX_JOIN(isa) isa##_kernels
#define KX_TABLE(isa) KX_JOIN(isa)

extern const Kernels KX_TABLE(KX_ISA);
const Kernels KX_TABLE(KX_ISA) = {KX_TEXT(KX_ISA),
                                  gemm,
                                  correlate,
                                  softmax,
                                  top_n,
                                  merge_best,
                                  gather_frames,
                                  gather_rows,
                                  scatter_frames,
                                  add_to_double,
                                  take_magnitudes,
                                  add_signed_parts,
                                  offsets,
                                  expand,
                                  expand_back,
                                  score_mixture,
                                  score_frames,
                                  accumulate_frames,
                                  backpropagate_frames,
                                  power_spectra,
                                  transpose};

}  // namespace kx
