#include "features/pitch.h"

#include <algorithm>
#include <cmath>

#include "features/waveform.h"
#include "runtime/error.h"
#include "runtime/simd/dispatch.h"

namespace kx {
namespace {

constexpr int32_t kMostPitchStates = 5000;
// A frame's state is chosen once so many more have been searched. Paths join far sooner than that,
// except in a silence of that length.
constexpr int32_t kPitchDelay = 4096;

// The lags that are the search's states, and their interpolation from whole lags.
class LagGrid {
 public:
  explicit LagGrid(const PitchSearch& search) {
    const float longest = float(1.0 / search.min_f0);
    for (float lag = float(1.0 / search.max_f0); lag <= longest;
         lag = float(lag * (1.0 + search.delta_pitch))) {
      require(length(lags_) < kMostPitchStates, "the pitch search has too many states");
      lags_.push_back(lag);
    }
    const double reach = search.upsample_filter_width / (2.0 * search.rate);
    first_lag = int32_t(std::ceil(search.rate * (1.0 / search.max_f0 - reach)));
    last_lag = int32_t(std::floor(search.rate * (1.0 / search.min_f0 + reach)));
    require(!lags_.empty() && first_lag >= 0, "the pitch range does not fit the sample rate");
    const int32_t count = length(lags_), width = padded(count, kBlockLanes);
    for (int32_t start = 0; start < count; start += kBlockLanes) add_weights(search, start);
    base_costs_.assign(width, -kLogZero), lag_costs_.assign(width, 0.0f);
    for (int32_t i = 0; i < count; ++i)
      base_costs_[i] = 1, lag_costs_[i] = search.soft_min_f0 * lags_[i];
    const float step = float(std::pow(std::log(1.0 + search.delta_pitch), 2));
    jump_cost_ = step * search.penalty_factor;
    for (int32_t jump = -count; jump < width; ++jump)
      jump_costs_.push_back(float(jump * jump) * jump_cost_);
  }

  PitchStates states() const {
    return {length(lags_),     length(first_lags_), first_lags_.data(),
            rows_.data(),      weights_.data(),     base_costs_.data(),
            lag_costs_.data(), jump_cost_,          jump_costs_.data() + lags_.size()};
  }

  float pitch(int32_t state) const { return 1 / lags_[state]; }

  float interpolate(const float* nccf, int32_t state) const {
    const int32_t block = state / kBlockLanes;
    float total = 0;
    nccf += first_lags_[block];
    for (int32_t row = rows_[block]; row < rows_[block + 1]; ++row)
      total += *nccf++ * weights_[size_t(row) * kBlockLanes + state % kBlockLanes];
    return total;
  }

  int32_t first_lag, last_lag;  // The whole lags at which the NCCF is measured, in samples.

 private:
  void add_weights(const PitchSearch& search, int32_t start) {
    const int32_t end = std::min(start + kBlockLanes, length(lags_));
    const int32_t zeros = search.upsample_filter_width;
    const auto place = [&](int32_t i) { return double(lags_[i]) * search.rate; };
    const int32_t first = std::max(int32_t(std::ceil(place(start))) - zeros, first_lag);
    const int32_t last = std::min(int32_t(place(end - 1)) + zeros, last_lag);
    for (int32_t lag = first; lag <= last; ++lag) {
      for (int32_t i = start; i < start + kBlockLanes; ++i)
        weights_.push_back(i < end ? windowed_sinc(place(i) - lag, 0.5, zeros) : 0);
    }
    first_lags_.push_back(first - first_lag);
    rows_.push_back(length(weights_) / kBlockLanes);
  }

  Buffer<float> lags_, weights_, base_costs_, lag_costs_, jump_costs_;
  Buffer<int32_t> first_lags_, rows_{0};
  float jump_cost_;
};

// Copies `size` samples from `start` on, less the mean of the first `search.window` of them.
void cut_pitch_frame(Span<const float> signal, int64_t start, int32_t size,
                     const PitchSearch& search, float* frame) {
  const int64_t first = std::clamp<int64_t>(-start, 0, size);
  const int64_t end = std::clamp<int64_t>(int64_t(signal.size()) - start, first, size);
  std::fill(frame, frame + first, 0.0f), std::fill(frame + end, frame + size, 0.0f);
  if (first < end) frame[first] = signal[start + first] * (1 - search.preemphasis);
  const float emphasis = search.preemphasis;
  for (int64_t i = first + 1; i < end; ++i)
    frame[i] = signal[start + i] - emphasis * signal[start + i - 1];
  const float mean = sum_of(search.window, [=](int32_t i) { return frame[i]; }) / search.window;
  for (int32_t i = 0; i < size; ++i) frame[i] -= mean;
}

}  // namespace

Matrix<float> track_pitch(Span<const float> signal, Span<const float> ballasts,
                          const PitchSearch& search) {
  require(search.window > 0 && search.shift > 0 && search.upsample_filter_width > 0 &&
              search.min_f0 >= 1 && search.rate >= 1 && search.rate <= 1e6,
          "the pitch search's settings are out of range");
  const FlushDenormals flush;
  const LagGrid grid(search);
  const PitchStates states = grid.states();
  const int32_t frames = length(ballasts), held = std::min(frames, 2 * kPitchDelay);
  const int32_t lags = padded(grid.last_lag + 1 - grid.first_lag, kBlockLanes);
  const int32_t size = search.window + grid.last_lag, width = states.blocks * kBlockLanes;
  Buffer<float> frame(size + kBlockLanes, 0.0f), nccf(lags), before(width, 0.0f), after(width);
  Buffer<int32_t> bounds(padded(states.blocks + 1, kPitchBounds));
  Matrix<float> result(frames, 2), plain(held, lags);  // Frame t is in row t % held.
  Matrix<int16_t> predecessors(held, width);
  const Kernels& simd = kernels();
  for (int32_t t = 0, done = 0; t < frames; ++t) {
    const int64_t centring = search.snip_edges ? 0 : search.shift / 2 - size / 2;
    cut_pitch_frame(signal, int64_t{t} * search.shift + centring, size, search, frame.data());
    simd.lag_correlations(frame.data(), search.window, grid.first_lag, lags, ballasts[t],
                          plain.row(t % held), nccf.data());
    simd.pitch_step(states, nccf.data(), before.data(), bounds.data(), after.data(),
                    predecessors.row(t % held));
    before.swap(after);
    if (t + 1 < frames && t + 1 < done + held) continue;
    const int32_t settled = t + 1 == frames ? frames : done + kPitchDelay;
    auto state = std::min_element(before.begin(), before.begin() + states.count) - before.begin();
    for (int32_t u = t; u >= done; state = predecessors.row(u-- % held)[state]) {
      if (u >= settled) continue;
      result.row(u)[0] = grid.interpolate(plain.row(u % held), int32_t(state));
      result.row(u)[1] = grid.pitch(int32_t(state));
    }
    done = settled;
  }
  return result;
}

}  // namespace kx
