// Spectra of frames that lie along the vectors' lanes. Only kernels.cc includes this.
#pragma once

#include "runtime/simd/kernels.h"
#include "runtime/simd/vec.h"

namespace kx {
namespace {

// The even and the odd samples are the two parts of one complex signal of half the length. It is
// transformed in place, by decimation in frequency, and the two parts' spectra are then taken
// apart.
void power_spectra(const FftPlan& plan, float* columns, float* power, ptrdiff_t power_row) {
  using V = Vec<kWidth>;
  constexpr int kRow = kBlockLanes, kPair = 2 * kRow;
  const int half = plan.size / 2;
  for (int lane = 0; lane < kBlockLanes; lane += kWidth) {
    float* const z = columns + lane;
    for (int span = half / 2, stride = 2; span >= 1; span /= 2, stride *= 2) {
      for (int j = 0; j < span; ++j) {
        const float cosine = plan.cosines[j * stride], sine = plan.sines[j * stride];
        for (float* a = z + j * kPair; a < z + half * kPair; a += 2 * span * kPair) {
          float* const b = a + span * kPair;
          const V ar = load<kWidth>(a), ai = load<kWidth>(a + kRow), br = load<kWidth>(b),
                  bi = load<kWidth>(b + kRow), real = ar - br, imaginary = ai - bi;
          store(a, ar + br);
          store(a + kRow, ai + bi);
          store(b, real * cosine + imaginary * sine);
          store(b + kRow, imaginary * cosine - real * sine);
        }
      }
    }
    for (int k = 0; k <= half / 2; ++k) {
      const float *a = z + plan.places[k] * kPair, *b = z + plan.places[(half - k) % half] * kPair;
      const V ar = load<kWidth>(a), ai = load<kWidth>(a + kRow), br = load<kWidth>(b),
              bi = load<kWidth>(b + kRow);
      const V even_r = ar + br, even_i = ai - bi, odd_r = ai + bi, odd_i = br - ar;
      const V real = odd_r * plan.cosines[k] + odd_i * plan.sines[k],
              imaginary = odd_i * plan.cosines[k] - odd_r * plan.sines[k];
      const auto put = [&](int bin, V x, V y) {
        store(power + bin * power_row + lane, 0.25f * (x * x + y * y));
      };
      put(k, even_r + real, even_i + imaginary);
      put(half - k, even_r - real, even_i - imaginary);
    }
  }
}

}  // namespace
}  // namespace kx
