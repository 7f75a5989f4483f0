#include "features/durations.h"

#include <algorithm>
#include <cmath>

#include "runtime/error.h"

namespace kx {

Matrix<int32_t> best_runs(Span<const float> scores, int32_t least_run, int32_t least_gap,
                          double penalty) {
  require(least_run > 0 && least_gap > 0, "the least durations must be positive");
  // For the first t frames, the best total if they end in a run, and if they end in a gap, each of
  // which is long enough already.
  const int32_t size = length(scores);
  std::vector<double> run(size + 1, -INFINITY), gap(size + 1, 0);
  std::vector<bool> run_is_new(size + 1), gap_is_new(size + 1);
  double recent = 0;
  int32_t last = 0;  // Where the best labelling's last run ends.
  for (int32_t t = 1; t <= size; ++t) {
    recent += double{scores[t - 1]} - (t > least_run ? scores[t - 1 - least_run] : 0);
    run[t] = run[t - 1] + scores[t - 1], gap[t] = gap[t - 1];
    if (t >= least_run && gap[t - least_run] + recent - penalty > run[t])
      run[t] = gap[t - least_run] + recent - penalty, run_is_new[t] = true;
    if (t >= least_gap && run[t - least_gap] > gap[t])
      gap[t] = run[t - least_gap], gap_is_new[t] = true;
    if (run[t] > std::max(run[last], 0.0)) last = t;
  }
  Matrix<int32_t> runs(0, 2);
  for (int32_t t = last; t > 0; t -= least_gap, ++runs.rows) {
    runs.values.push_back(t);
    while (!run_is_new[t]) --t;
    runs.values.push_back(t -= least_run);
    while (t > 0 && !gap_is_new[t]) --t;
  }
  std::reverse(runs.values.begin(), runs.values.end());
  return runs;
}

}  // namespace kx
