#include "criteria/phones.h"

namespace kx {

PhoneSplitter::PhoneSplitter(const TransitionModel& model, Span<const int32_t> alignment)
    : model_(model) {
  if (model.has_one_state_phones()) look_at(0, alignment);
}

PhoneSplitter::PhoneSplitter(const TransitionModel& model, const Graph& graph,
                             const Segments& segments)
    : model_(model) {
  if (!model.has_one_state_phones()) return;
  Buffer<int32_t> last_id(graph.num_states, 0);
  for (const Edge& edge : graph.edges) {
    const Span<const int32_t> ids = segments.list[edge.segment].ids;
    look_at(last_id[edge.from], ids);
    last_id[edge.to] = ids.empty() ? last_id[edge.from] : ids[ids.size() - 1];
  }
}

void PhoneSplitter::look_at(int32_t previous, Span<const int32_t> ids) {
  for (const int32_t id : ids) {
    loops_first_ |= model_[id].loop && model_[id].state != model_[previous].state;
    previous = id;
  }
}

std::vector<Unit> split_phones(const TransitionModel& model, Span<const int32_t> ids) {
  model.check_ids(ids);
  std::vector<Unit> phones;
  OpenPhone open;
  PhoneSplitter(model, ids).advance(open, ids.data(), length(ids), 0, [&](Unit phone) {
    phones.push_back(phone);
  });
  if (!ids.empty()) phones.push_back(open.until(length(ids)));
  return phones;
}

void fill_window(const std::vector<Unit>& phones, int32_t first, Span<int32_t> window) {
  for (int32_t& phone : window) {
    phone = first >= 0 && first < length(phones) ? phones[first].label : 0;
    ++first;
  }
}

Timeline::Timeline(std::vector<Unit> units) : units_(std::move(units)) {
  for (int32_t i = 0; i < length(units_); ++i) at_frame_.resize(units_[i].end, i);
}

}  // namespace kx
