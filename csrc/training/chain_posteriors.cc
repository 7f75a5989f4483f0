#include "training/chain_posteriors.h"

#include <algorithm>

#include "runtime/error.h"
#include "runtime/simd/dispatch.h"

namespace kx {
namespace {

void check_band(const Chain& chain, MatrixView<const float> likelihoods, Span<const int32_t> firsts,
                int32_t width) {
  require(chain.pauses.size() == chain.labels.size() && length(firsts) == likelihoods.rows &&
              !firsts.empty() && chain.jump > 0,
          "the chain's arrays differ in size");
  for (const int32_t label : chain.labels)
    require(label > 0 && label < likelihoods.cols, "there are no likelihoods for label ", label);
  require(width > 0 && firsts[0] >= 0 && std::is_sorted(firsts.begin(), firsts.end()) &&
              firsts[firsts.size() - 1] <= length(chain.labels) - width,
          "the band must rise, within the chain");
}

// A value for each phone of the chain and for the pause before it, which are 0 outside the band.
// There is room for a phone before the first, and for one after the last.
class Band {
 public:
  Band(int32_t size, int32_t width) : values_(2 * (size + 2)), size_(size), width_(width) {}
  double* phones() { return values_.data() + 1; }
  double* pauses() { return values_.data() + size_ + 3; }
  // The caller then fills the new band.
  void move_to(int32_t first) {
    const int32_t from = first > first_ ? first_ : std::max(first + width_, first_);
    const int32_t to = first > first_ ? std::min(first, first_ + width_) : first_ + width_;
    for (double* values : {phones(), pauses()}) std::fill(values + from, values + to, 0);
    first_ = first;
  }

 private:
  std::vector<double> values_;
  int32_t size_, width_, first_ = 0;
};

}  // namespace

ChainPosteriors chain_posteriors(const Chain& chain, MatrixView<const float> likelihoods,
                                 Span<const int32_t> firsts, int32_t width) {
  check_band(chain, likelihoods, firsts, width);
  const FlushDenormals flush;
  const int32_t frames = likelihoods.rows, size = length(chain.labels);
  const double leave = 1 - chain.phone_loop, resume = 1 - chain.pause_loop;
  const int32_t* const labels = chain.labels.data();
  std::vector<double> pauses(chain.pauses.begin(), chain.pauses.end());
  pauses.push_back(0);

  Band old(size, width), now(size, width);
  old.phones()[-1] = 1 / leave;
  Matrix<float> forward(frames, 2 * width);  // Each row sums to 1.
  for (int32_t t = 0; t < frames; ++t, std::swap(old, now)) {
    const float* const scores = likelihoods.row(t);
    const int32_t first = firsts[t];
    now.move_to(first);
    const double *phone = old.phones(), *pause = old.pauses();
    double *new_phone = now.phones(), *new_pause = now.pauses(), total = 0;
    for (int32_t s = first; s < first + width; ++s) {
      const double left = phone[s - 1] * leave;
      const double entered = left * (1 - pauses[s]) + pause[s] * resume + chain.jump;
      new_phone[s] = (phone[s] * chain.phone_loop + entered) * scores[labels[s]];
      new_pause[s] = (pause[s] * chain.pause_loop + left * pauses[s]) * scores[0];
      total += new_phone[s] + new_pause[s];
    }
    float* const row = forward.row(t);
    for (int32_t i = 0; i < width; ++i) {
      row[i] = float(new_phone[first + i] *= 1 / total);
      row[width + i] = float(new_pause[first + i] *= 1 / total);
    }
    old.phones()[-1] = 0;
  }

  ChainPosteriors result{Matrix<float>(frames, likelihoods.cols), Buffer<int32_t>(frames)};
  // The backward weights of the next frame, times its likelihoods. They sum to `later`.
  Band next(size, width), own(size, width);
  std::vector<double> sums(likelihoods.cols);
  double later = 0;
  for (int32_t t = frames - 1; t >= 0; --t, std::swap(next, own)) {
    const float *scores = likelihoods.row(t), *row = forward.row(t);
    const int32_t first = firsts[t];
    own.move_to(first);
    const double *phone = next.phones(), *pause = next.pauses();
    const double scale = later > 0 ? 1 / later : 0, least = later > 0 ? chain.jump : 1;
    std::fill(sums.begin(), sums.end(), 0);
    double most = -1, paused = 0;
    later = 0;
    for (int32_t s = first; s < first + width; ++s) {
      const double onward = (1 - pauses[s + 1]) * phone[s + 1] + pauses[s + 1] * pause[s + 1];
      const double in_phone = (phone[s] * chain.phone_loop + leave * onward) * scale + least;
      const double in_pause = (pause[s] * chain.pause_loop + resume * phone[s]) * scale + least;
      const double posterior = row[s - first] * in_phone;
      sums[labels[s]] += posterior, paused += row[width + s - first] * in_pause;
      if (posterior > most) most = posterior, result.best[t] = s;
      later += own.phones()[s] = in_phone * scores[labels[s]];
      own.pauses()[s] = in_pause * scores[0];
    }
    sums[0] = paused;
    double total = 0;
    for (const double sum : sums) total += sum;
    for (int32_t i = 0; i < likelihoods.cols; ++i)
      result.of_labels.row(t)[i] = float(sums[i] / total);
  }
  return result;
}

}  // namespace kx
