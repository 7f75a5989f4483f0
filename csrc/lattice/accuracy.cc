#include "lattice/accuracy.h"

#include <unordered_map>
#include <unordered_set>

namespace kx {

Judge::Judge(const TransitionModel& model, Comparison comparison)
    : comparison_(std::move(comparison)) {
  const Comparison& c = comparison_;
  const std::unordered_map<int32_t, int32_t> classes(c.phone_map.begin(), c.phone_map.end());
  const std::unordered_set<int32_t> silence(c.silence_phones.begin(), c.silence_phones.end());
  for (int32_t id = 0; id <= model.num_ids(); ++id) {
    Label label{model[id], model[id].phone, silence.count(model[id].phone) > 0};
    if (id > 0 && !classes.empty()) {
      const auto found = classes.find(label.phone);
      require(found != classes.end() && found->second >= 0, "the phone map has no class for phone ",
              label.phone);
      label.phone_class = found->second;
    }
    labels_.push_back(label);
    has_one_state_phones_ |= label.final && label.initial;
    const int32_t key = c.accuracy == Accuracy::kStateFrame ? label.pdf : label.phone_class;
    hypothesis_key_.push_back(label.silence && !c.count_silence && !c.one_silence_class ? -2 : key);
    reference_key_.push_back(key);
  }
}

int32_t Judge::correct_frames(Span<const int32_t> ids, const int32_t* reference) const {
  int32_t correct = 0;
  if (comparison_.one_silence_class) {
    for (const int32_t id : ids) {
      const int32_t truth = *reference++;
      correct += hypothesis_key_[id] == reference_key_[truth] ||
                 (labels_[id].silence && labels_[truth].silence);
    }
  } else {
    for (const int32_t id : ids) correct += hypothesis_key_[id] == reference_key_[*reference++];
  }
  return correct;
}

double Judge::boost_cost(Span<const int32_t> ids, const int32_t* reference) const {
  int32_t wrong = 0, wrong_silence = 0;
  for (const int32_t id : ids) {
    const bool differs = labels_[id].phone_class != labels_[*reference++].phone_class;
    wrong += differs;
    wrong_silence += differs & labels_[id].silence;
  }
  return -comparison_.boost * (wrong - wrong_silence * (1 - comparison_.max_silence_error));
}

}  // namespace kx
