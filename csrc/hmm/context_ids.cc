#include "hmm/context_ids.h"

namespace kx {

void check_tree(const Tree& tree, const TransitionModel& model) {
  require(tree.num_pdfs() == model.num_pdfs(), "the tree has ", tree.num_pdfs(),
          " pdfs, but the model has ", model.num_pdfs(), kAnotherSystem);
}

ContextIds::ContextIds(const Tree& tree, const TransitionModel& model)
    : tree_(tree), model_(model), recent_(1 << 17) {
  check_tree(tree, model);
}

const Topology::Hmm& ContextIds::find(const int32_t* window,
                                      std::vector<int32_t>& first_ids) const {
  const Topology::Hmm& hmm = model_.hmm(window[tree_.central_position()]);
  // A question is three phones of 12 bits and a state of 3, above an answer of 25.
  bool fits = tree_.context_width() <= 3 && hmm.size() <= 9;
  uint64_t phones = 0;
  for (int32_t i = 0; fits && i < tree_.context_width(); ++i) {
    fits = uint32_t(window[i]) < 1 << 12;
    phones = phones << 12 | window[i];
  }
  first_ids.assign(hmm.size() - 1, 0);
  for (int32_t i = 0; i < length(first_ids); ++i) {
    if (hmm[i].forward_class < 0) continue;
    std::atomic<uint64_t>& entry = recent_[((phones * 0x9e3779b97f4a7c15 >> 40) + i) % (1 << 17)];
    const uint64_t question = phones << 3 | i, known = entry.load(std::memory_order_relaxed);
    if (fits && known >> 25 == question) {
      first_ids[i] = static_cast<int32_t>(known % (1 << 25));
    } else {
      first_ids[i] = ask_tree(window, i, hmm[i]);
      if (fits) entry.store(question << 25 | first_ids[i], std::memory_order_relaxed);
    }
  }
  return hmm;
}

int32_t ContextIds::ask_tree(const int32_t* window, int32_t hmm_state,
                             const Topology::State& state) const {
  const int32_t phone = window[tree_.central_position()];
  const int32_t forward = tree_.pdf(window, state.forward_class);
  const int32_t loop =
      state.loop_class == state.forward_class ? forward : tree_.pdf(window, state.loop_class);
  require(forward >= 0 && loop >= 0, "the tree has no pdf for phone ", phone, " in its context");
  const int32_t id = model_.first_id(phone, hmm_state, forward, loop);
  require(id > 0, "the tree gives pdf ", forward, " to state ", hmm_state, " of phone ", phone,
          ", but the model does not", kAnotherSystem);
  return id;
}

}  // namespace kx
