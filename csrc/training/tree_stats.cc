#include "training/tree_stats.h"

#include "criteria/phones.h"

namespace kx {

TreeStats::TreeStats(int32_t width, int32_t dim) : width_(width), dim_(dim) {
  require(width >= 1 && width <= kMaxContextWidth && dim > 0, "the context is out of range");
}

size_t TreeStats::Hash::operator()(const Event& event) const {
  uint64_t hash = 0;
  for (const int32_t value : event) hash = (hash + uint32_t(value)) * 0x9e3779b97f4a7c15;
  return hash ^ hash >> 32;
}

double* TreeStats::sums_of(const Event& event) {
  const size_t columns = 1 + 2 * dim_;
  const auto [found, added] = rows_.emplace(event, size());
  if (added) {
    events_.insert(events_.end(), event.begin(), event.begin() + width_ + 1);
    sums_.resize(sums_.size() + columns, 0.0);
  }
  return &sums_[found->second * columns];
}

void TreeStats::add(const TransitionModel& model, Span<const int32_t> ids,
                    MatrixView<const float> x, int32_t centre, Span<const int32_t> independent) {
  require(x.rows == length(ids) && x.cols == dim_ && centre >= 0 && centre < width_,
          "the features do not fit the alignment and the statistics");
  const std::vector<Unit> phones = split_phones(model, ids);
  for (int32_t i = 0; i < length(phones); ++i) {
    const Unit& phone = phones[i];
    Event event{};
    if (std::count(independent.begin(), independent.end(), phone.label)) {
      std::fill_n(event.begin(), width_, -1);
      event[centre] = phone.label;
    } else {
      fill_window(phones, i - centre, {event.data(), size_t(width_)});
    }
    double* sums = nullptr;
    for (int32_t t = phone.start; t < phone.end; ++t) {
      const Transition& transition = model[ids[t]];
      const Topology::State& state = model.hmm(phone.label)[transition.hmm_state];
      const int32_t pdf_class = transition.loop ? state.loop_class : state.forward_class;
      if (std::exchange(event[width_], pdf_class) != pdf_class || !sums) sums = sums_of(event);
      sums[0] += 1;
      const float* row = x.row(t);
      for (int32_t d = 0; d < dim_; ++d) sums[1 + d] += row[d];
      for (int32_t d = 0; d < dim_; ++d) sums[1 + dim_ + d] += double{row[d]} * row[d];
    }
  }
}

void TreeStats::merge(MatrixView<const int32_t> events, MatrixView<const double> sums) {
  require(events.rows == sums.rows && events.cols == width_ + 1 && sums.cols == 1 + 2 * dim_,
          "the statistics of trees differ in shape");
  for (int32_t i = 0; i < events.rows; ++i) {
    Event event{};
    std::copy_n(events.row(i), events.cols, event.begin());
    double* own = sums_of(event);
    for (int32_t j = 0; j < sums.cols; ++j) own[j] += sums.row(i)[j];
  }
}

}  // namespace kx
