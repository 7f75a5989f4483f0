#include "scoring/word_arcs.h"

#include <map>

namespace kx {
namespace {

class WordCutter {
 public:
  WordCutter(const TransitionModel& model, const Lexicon& lexicon, const Lattice& input,
             const WordArcSettings& settings)
      : model_(model), lexicon_(lexicon), input_(input), settings_(settings) {}

  WordArcs run() {
    const Buffer<int32_t> offsets = input_.arc_offsets();
    int64_t steps_left = 1'000'000 + 1000 * int64_t{length(input_.arcs)};
    number({0, {}, {}});
    for (int32_t from = 0; from < length(places_); ++from) {
      // Each way through the input goes on until a word or a silence is complete.
      for (std::vector<Way> ways{{*places_[from], 0, 0}}; !ways.empty();) {
        Way way = std::move(ways.back());
        ways.pop_back();
        if (--steps_left < 0 ||
            (settings_.max_states > 0 && length(places_) > settings_.max_states)) {
          throw BadUtterance("aligning its words makes the lattice too large");
        }
        if (emit(from, way)) continue;
        for (int32_t a = offsets[way.place.state]; a < offsets[way.place.state + 1]; ++a) {
          const Arc& arc = input_.arcs[a];
          Way& next = ways.emplace_back(way);
          next.place.state = arc.to;
          for (const int32_t id : input_.ids_of(arc)) next.place.ids.push_back(id);
          if (arc.word != 0) next.place.words.push_back(arc.word);
          next.graph += arc.graph, next.acoustic += arc.acoustic;
        }
      }
    }
    result_.lattice.start = 0;
    result_.lattice.num_states = length(places_);
    trim_and_sort(result_.lattice);
    return std::move(result_);
  }

 private:
  struct Place {  // A state of the input, with what has been read and not yet put out.
    int32_t state;
    std::vector<int32_t> ids, words;
    bool operator<(const Place& b) const {
      return std::tie(state, ids, words) < std::tie(b.state, b.ids, b.words);
    }
  };
  struct Way {
    Place place;
    double graph, acoustic;
  };

  int32_t number(Place place) {
    const auto [entry, is_new] = numbers_.emplace(std::move(place), length(places_));
    if (is_new) places_.push_back(&entry->first);
    return entry->second;
  }

  int32_t place_in_word(int32_t id) const {
    const int32_t phone = model_[id].phone;
    require(phone < length(lexicon_.places), "phone ", phone, " has no place in a word");
    return lexicon_.places[phone];
  }

  // How many frames the first word or silence has, or 0 if its end is not yet known.
  size_t first_unit(const std::vector<int32_t>& ids, bool ends) const {
    for (size_t i = 0; i < ids.size(); ++i) {
      if (!model_[ids[i]].final) continue;
      const int32_t place = place_in_word(ids[i]), state = model_[ids[i]].state;
      if (place == Lexicon::kBegin || place == Lexicon::kInternal) continue;
      if (!settings_.reorder) return i + 1;
      while (++i < ids.size()) {
        if (!model_[ids[i]].loop || model_[ids[i]].state != state) return i;
      }
      return ends ? i : 0;
    }
    return 0;
  }

  // Makes an arc if the way holds a whole word or silence, or is at the end of the input.
  bool emit(int32_t from, Way& way) {
    auto& [state, ids, words] = way.place;
    const bool ends = state == kFinal;
    const bool silence = !ids.empty() && place_in_word(ids[0]) == Lexicon::kNonword;
    size_t frames = first_unit(ids, ends);
    const bool ready = frames > 0 && (silence || !words.empty());
    if (!ready && !ends) return false;
    Lattice& output = result_.lattice;
    Arc arc{from, kFinal, 0, float(way.graph), float(way.acoustic), length(output.ids), 0};
    const bool done = ids.empty() && words.empty();
    if (!done) {
      result_.whole &= ready;
      if (frames == 0) frames = ids.size();
      arc.word = silence ? settings_.silence_label : settings_.partial_label;
      if (!silence && !words.empty()) arc.word = words[0], words.erase(words.begin());
      output.ids.insert(output.ids.end(), ids.begin(), ids.begin() + frames);
      ids.erase(ids.begin(), ids.begin() + frames);
    }
    // Several ways may end from one state, which can have only one final weight.
    if (!done || places_[from]->state != kFinal) arc.to = number(std::move(way.place));
    arc.end = length(output.ids);
    output.arcs.push_back(arc);
    return true;
  }

  const TransitionModel& model_;
  const Lexicon& lexicon_;
  const Lattice& input_;
  const WordArcSettings& settings_;
  std::map<Place, int32_t> numbers_;
  std::vector<const Place*> places_;
  WordArcs result_{{}, true};
};

}  // namespace

WordArcs cut_at_words(const TransitionModel& model, const Lexicon& lexicon, const Lattice& lattice,
                      const WordArcSettings& settings) {
  for (const Arc& arc : lattice.arcs) model.check_ids(lattice.ids_of(arc));
  return WordCutter(model, lexicon, lattice, settings).run();
}

}  // namespace kx
