// From samples to the windowed frames whose spectra make features.
#pragma once

#include "runtime/array.h"

namespace kx {

// Band-limited interpolation, with Kaldi's filter: six zero crossings under a Hann window, cut off
// at 99% of the lower Nyquist frequency. The signal is zero past its ends.
Buffer<float> resample(Span<const float> wave, int32_t from_rate, int32_t to_rate);

// The same with a filter of `zeros` zero crossings on each side, cut off at `cutoff_hz`.
Buffer<float> low_pass(Span<const float> wave, int32_t from_rate, int32_t to_rate, double cutoff_hz,
                       int32_t zeros);

// That filter's weight at a distance of `t` samples. `cutoff` is in cycles per sample.
float windowed_sinc(double t, double cutoff, int32_t zeros);

// Adds nearly Gaussian noise of standard deviation `scale`, which depends on the seed alone.
void add_dither(Span<float> wave, float scale, uint64_t seed);

struct Framing {
  int64_t first_sample;  // Of the first frame. The wave is mirrored past its ends.
  int32_t shift;
  bool remove_dc;
  float preemphasis;
  bool raw_energy;  // Whether the energy is taken before the pre-emphasis and the window.
};

// Fills each row of `frames` with a frame times `window`, and then zeros. Returns their energies.
Buffer<float> cut_frames(Span<const float> wave, Span<const float> window, const Framing& framing,
                         MatrixView<float> frames);

// The frames' squared spectra, with a column for each and then some spare ones. A frame's length is
// a power of two, from 4.
Matrix<float> power_spectra(MatrixView<const float> frames);

}  // namespace kx
