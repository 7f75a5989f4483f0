#include "search/boundaries.h"

#include <algorithm>
#include <array>
#include <cmath>

#include "io/lattice.h"
#include "runtime/simd/dispatch.h"

namespace kx {
namespace {

constexpr double kImpossible = -1e30;

// One phone's log weight from frame s to before frame e, with edges of q frames, is
// opening(q, s) + closing(q, e) + that of its duration. So the sum over s is a convolution.
class PhoneWeights {
 public:
  PhoneWeights(const BoundaryProblem& problem, int32_t phone)
      : problem_(problem),
        starts_(problem.ranges.row(phone)),
        ends_(problem.ranges.row(phone + 1)),
        durations_(problem.durations.row(problem.kinds[phone])) {
    const int32_t frames = ends_[1] - starts_[0];
    for (int32_t part = 0; part < 3; ++part) {
      // An onset lies near the start, and an offset near the end.
      const int32_t first = part == 2 ? ends_[0] - starts_[0] - problem.edge : 0;
      const int32_t last = part == 0 ? starts_[1] - starts_[0] + problem.edge : frames;
      const float* mean = problem.means.row(3 * phone + part);
      totals_[part].assign(frames + 1, 0);
      for (int32_t t = std::max(first, 0); t < std::min(last, frames); ++t) {
        const float* x = problem.x.row(starts_[0] + t);
        const float distance =
            sum_of(problem.x.cols, [&](int32_t i) { return (x[i] - mean[i]) * (x[i] - mean[i]); });
        totals_[part][t + 1] = totals_[part][t] + std::max(kLeastFrameScore, -distance / 2);
      }
    }
  }

  // From the log weights of the paths up to each start, gives those up to each end. With
  // `backward`, from those that follow each end, gives those that follow each start.
  std::vector<double> pass(const std::vector<double>& given, bool backward) const {
    const int32_t *from = backward ? ends_ : starts_, *to = backward ? starts_ : ends_;
    std::vector<double> result(to[1] - to[0] + 1, kImpossible), weights(given.size());
    for (int32_t q = problem_.edge; q >= 0; --q) {
      const int32_t least = std::max(3 * q - 1, 1), most = q < problem_.edge ? 3 * q + 1 : 1 << 30;
      // The starts and the ends for which the phone can have edges of this length.
      const std::array<int32_t, 2> starts{std::max(starts_[0], ends_[0] - most),
                                          std::min(starts_[1], ends_[1] - least)},
          ends{std::max(ends_[0], starts_[0] + least), std::min(ends_[1], starts_[1] + most)};
      if (starts[0] > starts[1] || ends[0] > ends[1]) continue;
      const auto [first, last] = backward ? ends : starts;
      double* const weight = weights.data() - from[0];
      double top = kImpossible;
      for (int32_t t = first; t <= last; ++t)
        top = std::max(top, weight[t] = given[t - from[0]] + side(backward, q, t));
      for (int32_t t = first; t <= last; ++t) weight[t] = std::exp(weight[t] - top);
      for (int32_t t = (backward ? starts : ends)[0]; t <= (backward ? starts : ends)[1]; ++t) {
        const int32_t step = backward ? 1 : -1, longest = problem_.durations.cols - 1;
        const int32_t shortest = std::max(least, backward ? first - t : t - last);
        double sum = 0;
        for (int32_t d = std::min(most, backward ? last - t : t - first); d >= shortest; --d)
          sum += weight[t + step * d] * durations_[std::min(d, longest)];
        if (sum > 0) add_log(result[t - to[0]], std::log(sum) + top + side(!backward, q, t));
      }
    }
    return result;
  }

 private:
  static void add_log(double& total, double term) {
    const double difference = std::abs(total - term);
    total = std::max(total, term) + (difference < 20 ? std::log1p(std::exp(-difference)) : 0);
  }

  double side(bool closing, int32_t q, int32_t frame) const {
    const int32_t t = frame - starts_[0];
    if (closing) return totals_[1][t - q] + totals_[2][t] - totals_[2][t - q];
    return problem_.bonuses[frame] + totals_[0][t + q] - totals_[0][t] - totals_[1][t + q];
  }

  const BoundaryProblem& problem_;
  const int32_t *starts_, *ends_;
  const double* durations_;
  std::array<std::vector<double>, 3> totals_;  // Of each part's scores, from the earliest start.
};

void check(const BoundaryProblem& problem) {
  const int32_t phones = length(problem.kinds);
  require(problem.means.rows == 3 * phones && problem.means.cols == problem.x.cols &&
              problem.ranges.rows == phones + 1 && problem.ranges.cols == 2 &&
              length(problem.bonuses) == problem.x.rows && problem.durations.cols > 0 &&
              problem.edge >= 0,
          "the boundaries' arrays differ in size");
  for (const int32_t kind : problem.kinds)
    require(kind >= 0 && kind < problem.durations.rows, "there are no durations of kind ", kind);
  for (int32_t i = 0; i <= phones; ++i) {
    const int32_t* range = problem.ranges.row(i);
    require(0 <= range[0] && range[0] <= range[1] && range[1] <= problem.x.rows &&
                (i == 0 || (range[-2] <= range[0] && range[-1] <= range[1])),
            "the boundaries' ranges must rise, within the frames");
  }
}

}  // namespace

Buffer<double> expected_boundaries(const BoundaryProblem& problem) {
  check(problem);
  const FlushDenormals flush;
  const int32_t phones = length(problem.kinds);
  const auto anywhere = [&](int32_t i) {
    return std::vector<double>(problem.ranges.row(i)[1] - problem.ranges.row(i)[0] + 1, 0);
  };
  std::vector<PhoneWeights> weights;
  std::vector<std::vector<double>> forward{anywhere(0)};
  for (int32_t i = 0; i < phones; ++i)
    forward.push_back(weights.emplace_back(problem, i).pass(forward.back(), false));
  Buffer<double> result(phones + 1);
  std::vector<double> backward = anywhere(phones);
  for (int32_t i = phones; i >= 0; --i) {
    if (i < phones) backward = weights[i].pass(backward, true);
    double top = 2 * kImpossible, total = 0, moment = 0;
    for (size_t t = 0; t < backward.size(); ++t) top = std::max(top, forward[i][t] += backward[t]);
    if (top < kImpossible / 2) throw BadUtterance("its phones do not fit within their ranges");
    for (size_t t = 0; t < backward.size(); ++t) {
      const double posterior = std::exp(forward[i][t] - top);
      total += posterior, moment += posterior * t;
    }
    result[i] = problem.ranges.row(i)[0] + moment / total;
  }
  return result;
}

Matrix<float> sums_between(MatrixView<const float> x, Span<const int32_t> cuts) {
  check_offsets(cuts, x.rows, "the cuts");
  Matrix<float> sums(length(cuts) - 1, x.cols, 0);
  for (int32_t i = 0; i < sums.rows; ++i) {
    float* sum = sums.row(i);
    for (int32_t t = cuts[i]; t < cuts[i + 1]; ++t) {
      for (int32_t j = 0; j < x.cols; ++j) sum[j] += x.row(t)[j];
    }
  }
  return sums;
}

}  // namespace kx
