#include "criteria/accuracy.h"

#include <cmath>
#include <numeric>

namespace kx {

AccuracyMeasure::AccuracyMeasure(const TransitionModel& model, AccuracyOptions options)
    : model_(model),
      options_(std::move(options)),
      phone_class_(model.phone_limit(), -1),
      silent_phone_(model.phone_limit(), false) {
  const AccuracyOptions& c = options_;
  const auto known = [&](int32_t phone) { return phone >= 0 && phone < model.phone_limit(); };
  if (c.phone_map.empty()) std::iota(phone_class_.begin(), phone_class_.end(), 0);
  for (const auto& [phone, phone_class] : c.phone_map) {
    if (known(phone)) phone_class_[phone] = phone_class;
  }
  for (const int32_t phone : c.silence_phones) {
    require(known(phone), "silence phone ", phone,
            " is not among the model's: it comes from another system");
    silent_phone_[phone] = true;
  }
  for (int32_t id = 0; id <= model.num_ids(); ++id) {
    const int32_t phone = model[id].phone, phone_class = id > 0 ? phone_class_[phone] : 0;
    require(phone_class >= 0, "the phone map has no class for phone ", phone);
    const bool silent = id > 0 && silent_phone_[phone];
    const bool by_pdf = c.accuracy == Accuracy::kStateFrame || c.accuracy == Accuracy::kState;
    const int32_t key = by_pdf ? model[id].pdf : phone_class;
    silent_id_.push_back(silent);
    hypothesis_key_.push_back(silent && !c.count_silence && !c.one_silence_class ? -2 : key);
    reference_key_.push_back(key);
    boost_key_.push_back(c.boost_states ? model[id].pdf : phone_class);
  }
}

int32_t AccuracyMeasure::correct_frames(Span<const int32_t> ids, const int32_t* reference) const {
  int32_t correct = 0;
  if (options_.one_silence_class) {
    for (const int32_t id : ids) {
      const int32_t truth = *reference++;
      correct +=
          hypothesis_key_[id] == reference_key_[truth] || (silent_id_[id] && silent_id_[truth]);
    }
  } else {
    for (const int32_t id : ids) correct += hypothesis_key_[id] == reference_key_[*reference++];
  }
  return correct;
}

double AccuracyMeasure::boost_cost(Span<const int32_t> ids, const int32_t* reference) const {
  int32_t wrong = 0, wrong_silence = 0;
  for (const int32_t id : ids) {
    const bool differs = boost_key_[id] != boost_key_[*reference++];
    wrong += differs;
    wrong_silence += differs & silent_id_[id];
  }
  return -options_.boost * (wrong - wrong_silence * (1 - options_.max_silence_error));
}

int32_t AccuracyMeasure::state_accuracy(Graph& graph, const Segments& segments,
                                        Span<const int32_t> reference) const {
  Buffer<float> worth, correct;
  for (const Unit& phone : split_phones(model_, reference)) {
    const int32_t frames = phone.end - phone.start;
    const int32_t parts = silent_phone_[phone.label] ? std::min(frames, kPauseFrames) : frames;
    worth.insert(worth.end(), frames, 1.0f / parts);
  }
  for (const auto& [time, ids] : segments.list) {
    float sum = 0;
    for (int32_t i = 0; i < length(ids); ++i)
      sum += worth[time + i] * (hypothesis_key_[ids[i]] == reference_key_[reference[time + i]]);
    correct.push_back(sum);
  }
  for (Edge& edge : graph.edges) edge.accuracy = correct[edge.segment];
  return static_cast<int32_t>(std::lround(std::accumulate(worth.begin(), worth.end(), 0.0)));
}

int32_t AccuracyMeasure::phone_accuracy(Graph& graph, const Segments& segments,
                                        Span<const int32_t> reference) const {
  std::vector<Unit> phones;
  int32_t spoken = 0;
  const auto add = [&](Unit phone) {
    spoken += !silent_phone_[phone.label];
    phones.push_back({phone_class_[phone.label], phone.start, phone.end});
  };
  OpenPhone last;
  PhoneSplitter(model_, reference).advance(last, reference.data(), length(reference), 0, add);
  add(last.until(length(reference)));
  const Timeline timeline(std::move(phones));
  const auto score = [&](Unit q) {
    const bool silent = q.label == 0 || silent_phone_[q.label];
    return silent ? 0.0f : timeline.accuracy({phone_class_[q.label], q.start, q.end});
  };

  // A segment from its first phone boundary on does not depend on how the path came there.
  struct Tail {
    int32_t boundary = -1;
    float accuracy = 0;
    OpenPhone open;
  };
  std::vector<Tail> tails(segments.list.size());
  const PhoneSplitter splitter(model_, graph, segments);
  graph = split_states<OpenPhone>(graph, [&](OpenPhone& open, int32_t edge, bool ends) {
    const int32_t segment = graph.edges[edge].segment;
    const auto& [time, ids] = segments.list[segment];
    float accuracy = 0;
    if (const int32_t boundary = splitter.extend(open, ids.data(), length(ids));
        boundary < length(ids)) {
      Tail& tail = tails[segment];
      if (tail.boundary != boundary) {
        tail = {boundary, 0, {}};
        splitter.advance(tail.open, &ids[boundary], length(ids) - boundary, time + boundary,
                         [&](Unit q) { tail.accuracy += score(q); });
      }
      accuracy = score(open.until(time + boundary)) + tail.accuracy;
      open = tail.open;
    }
    return ends ? accuracy + score(open.until(segments.num_frames)) : accuracy;
  });
  return spoken;
}

int32_t AccuracyMeasure::word_accuracy(Graph& graph, const Lattice& lattice,
                                       const Segments& segments, Span<const int32_t> reference,
                                       Span<const int32_t> transcript) const {
  std::vector<Unit> units;  // The words, and the silences between them as word 0.
  const auto fill_to = [&](int32_t time) {
    const int32_t covered = units.empty() ? 0 : units.back().end;
    if (covered < time) units.push_back({0, covered, time});
  };
  for (const Unit& word : align_words(model_, options_.lexicon, reference, transcript)) {
    fill_to(word.start);
    units.push_back(word);
  }
  fill_to(length(reference));
  const Timeline timeline(std::move(units));
  WordGraph aligned = align_words(model_, options_.lexicon, lattice, segments);
  graph = std::move(aligned.graph);
  for (int32_t e = 0; e < length(graph.edges); ++e) {
    for (const Unit& word : aligned.words.row(e))
      graph.edges[e].accuracy += timeline.accuracy(word);
  }
  return length(transcript);
}

}  // namespace kx
