#include "features/waveform.h"

#include <algorithm>
#include <cmath>
#include <numeric>

#include "runtime/error.h"
#include "runtime/simd/dispatch.h"

namespace kx {
namespace {

constexpr int32_t kMaxRate = 1'000'000;
constexpr double kPi = 3.14159265358979323846;

float dot(const float* a, const float* b, int32_t size) {
  return sum_of(size, [=](int32_t i) { return a[i] * b[i]; });
}

}  // namespace

float windowed_sinc(double t, double cutoff, int32_t zeros) {
  const double angle = 2 * kPi * cutoff * t;
  if (std::abs(angle) >= kPi * zeros) return 0;
  const double window = (1 + std::cos(angle / zeros)) / 2;
  return float(window * (t == 0 ? 2 * cutoff : std::sin(angle) / (kPi * t)));
}

Buffer<float> resample(Span<const float> wave, int32_t from_rate, int32_t to_rate) {
  return low_pass(wave, from_rate, to_rate, 0.99 * 0.5 * std::min(from_rate, to_rate), 6);
}

Buffer<float> low_pass(Span<const float> wave, int32_t from_rate, int32_t to_rate, double cutoff_hz,
                       int32_t zeros) {
  require(std::min(from_rate, to_rate) >= 100 && std::max(from_rate, to_rate) <= kMaxRate,
          "a sample rate must be from 100 to ", kMaxRate, " to be resampled");
  require(zeros > 0 && zeros <= cutoff_hz, "the low-pass filter must be shorter than a second");
  const int64_t common = std::gcd(from_rate, to_rate), down = from_rate / common,
                up = to_rate / common, size = wave.size();
  const double cutoff = cutoff_hz / from_rate;  // Per sample.
  const int32_t reach = static_cast<int32_t>(zeros / (2 * cutoff)), taps = 2 * reach + 2;
  Matrix<float> filters(static_cast<int32_t>(up), taps);  // A row for each phase.
  Buffer<int64_t> starts(up);
  for (int32_t phase = 0; phase < up; ++phase) {
    starts[phase] = phase * down / up - reach;
    const double fraction = double(phase * down % up) / up;
    for (int32_t j = 0; j < taps; ++j)
      filters.row(phase)[j] = windowed_sinc(j - reach - fraction, cutoff, zeros);
  }
  Buffer<float> result((size * up + down - 1) / down);
  for (int64_t i = 0, phase = 0, origin = 0; i < int64_t(result.size()); ++i) {
    const int64_t start = origin + starts[phase], first = std::max<int64_t>(start, 0);
    result[i] = dot(&wave[first], filters.row(phase) + (first - start),
                    int32_t(std::min(start + taps, size) - first));
    if (++phase == up) phase = 0, origin += down;
  }
  return result;
}

void add_dither(Span<float> wave, float scale, uint64_t seed) {
  // Each value of SplitMix64 gives four uniform numbers, whose sum is the noise.
  const float unit = scale * std::sqrt(3.0f) / 65536;
  for (float& sample : wave) {
    uint64_t z = seed += 0x9e3779b97f4a7c15;
    z = (z ^ z >> 30) * 0xbf58476d1ce4e5b9;
    z = (z ^ z >> 27) * 0x94d049bb133111eb;
    z ^= z >> 31;
    z = (z & 0xffff0000ffff) + (z >> 16 & 0xffff0000ffff);
    sample += unit * float(int32_t(z + (z >> 32)) - 2 * 65535);
  }
}

Buffer<float> cut_frames(Span<const float> wave, Span<const float> window, const Framing& framing,
                         MatrixView<float> frames) {
  const int32_t width = length(window);
  const int64_t size = wave.size();
  require(size > 0 && width > 0 && width <= frames.cols, "the frames do not fit the window");
  Buffer<float> energies(frames.rows), mirrored(width);
  for (int32_t t = 0; t < frames.rows; ++t) {
    const int64_t start = framing.first_sample + int64_t{t} * framing.shift;
    const bool inside = start >= 0 && start + width <= size;
    for (int32_t i = 0; !inside && i < width; ++i) {
      const int64_t place = ((start + i) % (2 * size) + 2 * size) % (2 * size);
      mirrored[i] = wave[std::min(place, 2 * size - 1 - place)];
    }
    const float* __restrict x = inside ? &wave[start] : mirrored.data();
    float* __restrict out = frames.row(t);
    const float mean =
        framing.remove_dc ? sum_of(width, [=](int32_t i) { return x[i]; }) / width : 0;
    const float emphasis = framing.preemphasis;
    out[0] = (x[0] - mean) * (1 - emphasis) * window[0];
    for (int32_t i = 1; i < width; ++i)
      out[i] = (x[i] - mean - emphasis * (x[i - 1] - mean)) * window[i];
    std::fill(out + width, out + frames.cols, 0.0f);
    energies[t] = framing.raw_energy
                      ? sum_of(width, [=](int32_t i) { return (x[i] - mean) * (x[i] - mean); })
                      : dot(out, out, width);
  }
  return energies;
}

Matrix<float> power_spectra(MatrixView<const float> frames) {
  const int32_t size = frames.cols, half = size / 2;
  require(size >= 4 && (size & (size - 1)) == 0, "a frame's length must be a power of two");
  Buffer<float> cosines(half), sines(half), columns(size_t(size) * kBlockLanes, 0.0f);
  Buffer<int32_t> places(half, 0);
  for (int32_t k = 0; k < half; ++k) {
    cosines[k] = float(std::cos(kPi * k / half)), sines[k] = float(std::sin(kPi * k / half));
    places[k] = places[k / 2] / 2 + k % 2 * half / 2;
  }
  Matrix<float> power(half + 1, (frames.rows + kBlockLanes - 1) / kBlockLanes * kBlockLanes);
  for (int32_t t = 0; t < frames.rows; t += kBlockLanes) {
    const int32_t count = std::min(kBlockLanes, frames.rows - t);
    if (count < kBlockLanes) std::fill(columns.begin(), columns.end(), 0.0f);
    kernels().transpose(frames.row(t), count, size, size, columns.data(), kBlockLanes);
    kernels().power_spectra({size, cosines.data(), sines.data(), places.data()}, columns.data(),
                            power.row(0) + t, power.cols);
  }
  return power;
}

}  // namespace kx
