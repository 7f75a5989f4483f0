#include "search/training_graph.h"

#include <array>

#include "io/lattice.h"

namespace kx {
namespace {

constexpr int32_t kMostCopied = 8;  // See add_self_loops.

bool by_word(const FstArc& a, const FstArc& b) { return a.output < b.output; }

}  // namespace

TrainingGraphCompiler::TrainingGraphCompiler(const Tree& tree, const TransitionModel& model,
                                             Fst lexicon,
                                             const std::vector<int32_t>& disambiguators)
    : tree_(tree), model_(model), ids_(tree, model), lexicon_(std::move(lexicon)) {
  require(lexicon_.start >= 0, "the lexicon is empty");
  FstArc* arcs = lexicon_.arcs.values.data();
  for (FstArc& arc : lexicon_.arcs.values) {
    if (std::count(disambiguators.begin(), disambiguators.end(), arc.input)) arc.input = 0;
    if (arc.input != 0) model.hmm(arc.input);
  }
  for (int32_t state = 0; state < lexicon_.num_states(); ++state) {
    std::stable_sort(arcs + lexicon_.arcs.begin[state], arcs + lexicon_.arcs.begin[state + 1],
                     by_word);
  }
}

// A state is a state of the lexicon, and how many words have been put out.
TrainingGraphCompiler::PhoneGraph TrainingGraphCompiler::phone_graph(Span<const int32_t> words,
                                                                     Span<const int32_t> starts,
                                                                     bool ends_anywhere) const {
  if (std::any_of(words.begin(), words.end(), [](int32_t word) { return word <= 0; })) {
    throw BadUtterance("its transcript holds <eps>, or a negative word id");
  }
  PairNumbers<int32_t> states;
  PhoneGraph result{{0, {}, {}}, {}, {}};
  for (const int32_t start : starts) result.starts.push_back(states.number(start, lexicon_.start));
  std::vector<bool> is_said(words.size());
  for (int32_t i = 0; i < states.size(); ++i) {
    const auto [said, state, earlier] = states[i];
    const Span<const FstArc> arcs = lexicon_.arcs.row(state);
    for (int32_t step = 0; step < 2 && said + step <= length(words); ++step) {
      const FstArc wanted{0, step ? words[said] : 0, 0, 0};
      const auto [first, last] = std::equal_range(arcs.begin(), arcs.end(), wanted, by_word);
      if (step && first != last) is_said[said] = true;
      for (const FstArc* arc = first; arc != last; ++arc) {
        result.fst.arcs.values.push_back(
            {arc->input, arc->output, arc->weight, states.number(said + step, arc->to)});
      }
    }
    result.fst.arcs.end_row();
    const bool may_end = ends_anywhere || said == length(words);
    result.fst.finals.push_back(may_end ? lexicon_.finals[state] : INFINITY);
    result.ends.push_back(ends_anywhere ? said : 0);
  }
  if (const auto lost = std::find(is_said.begin(), is_said.end(), false); lost != is_said.end()) {
    throw BadUtterance(
        concat("word ", words[lost - is_said.begin()], " has no pronunciation in the lexicon"));
  }
  return result;
}

// A phone's HMM is added once its right context is known, so a state is a state of the phone graph
// with the phones that led to it. The graph's starts become the first states, in their order.
Fst TrainingGraphCompiler::with_hmms(const PhoneGraph& graph, float transition_scale) const {
  const Fst& phones = graph.fst;
  const int32_t width = tree_.context_width(), centre = tree_.central_position();
  // From this place on, the context is filled with zeros. Each of the ends has `width` places.
  const int32_t end = phones.num_states();
  using Window = std::array<int32_t, kMaxContextWidth>;
  PairNumbers<Window> contexts;
  FstBuilder builder;
  HmmExpander expander(ids_, transition_scale, builder);
  Buffer<int32_t> numbers;  // Of the contexts' states in the builder.
  const auto state_for = [&](int32_t place, const Window& history) {
    const int32_t context = contexts.number(place, history);
    if (context == length(numbers)) numbers.push_back(builder.add_state());
    return numbers[context];
  };
  const auto shift = [&](int32_t from, Window window, FstArc arc) {
    window[width - 1] = std::exchange(arc.input, 0);
    Window history{};
    std::copy_n(window.begin() + 1, width - 1, history.begin());
    arc.to = state_for(arc.to, history);
    if (window[centre] == 0) return builder.add_arc(from, arc);
    expander.expand(window.data(), from, arc);
  };
  for (const int32_t start : graph.starts) state_for(start, {});
  for (int32_t i = 0; i < contexts.size(); ++i) {
    const auto [place, history, earlier] = contexts[i];
    const int32_t from = numbers[i], zeros = std::max(place - end, 0) % width;
    for (FstArc arc : place < end ? phones.arcs.row(place) : Span<const FstArc>()) {
      if (arc.input != 0) {
        shift(from, history, arc);
      } else {
        arc.to = state_for(arc.to, history);
        builder.add_arc(from, arc);
      }
    }
    const float final = place < end ? phones.finals[place] : 0;
    if (zeros == width - 1 - centre) {
      builder.set_final(from, final);
    } else if (final < INFINITY) {
      shift(from, history,
            {0, 0, final, (place < end ? end + width * graph.ends[place] : place) + 1});
    }
  }
  return builder.finish(0);
}

Fst TrainingGraphCompiler::compile(Span<const int32_t> words, float transition_scale,
                                   float self_loop_scale, bool reorder) const {
  PhoneGraph phones = phone_graph(words, Buffer<int32_t>{0}, false);
  phones.fst = trimmed(phones.fst);
  if (phones.fst.start < 0) throw BadUtterance("the lexicon has no path for its transcript");
  phones.starts = {phones.fst.start};
  return add_self_loops(with_hmms(phones, transition_scale), model_, self_loop_scale, reorder,
                        kMostCopied);
}

RunsGraph TrainingGraphCompiler::compile_runs(Span<const int32_t> words, Span<const int32_t> starts,
                                              bool reorder) const {
  require(!words.empty(), "the transcript has no words");
  RunsGraph result{{}, Buffer<int32_t>(words.size(), -1)};
  Buffer<int32_t> positions{result.entries[0] = 0};
  for (const int32_t start : starts) {
    require(start >= 0 && start < length(words), "the transcript has no word ", start);
    if (result.entries[start] >= 0) continue;
    result.entries[start] = length(positions);
    positions.push_back(start);
  }
  result.fst = add_self_loops(with_hmms(phone_graph(words, positions, true), 0), model_, 0, reorder,
                              kMostCopied);
  return result;
}

}  // namespace kx
