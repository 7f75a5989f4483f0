#include "criteria/words.h"

namespace kx {
namespace {

// What a path has seen, and has not yet paired up.
struct Pending {
  OpenPhone open;
  std::vector<Unit> phones;
  std::vector<int32_t> labels;

  bool operator==(const Pending& other) const {
    return open == other.open && phones == other.phones && labels == other.labels;
  }

  // The first `count` phones are a word, or silence if not `is_word`.
  void take(size_t count, bool is_word, Buffer<Unit>& words) {
    if (is_word) {
      words.push_back({labels[0], phones[0].start, phones[count - 1].end});
      labels.erase(labels.begin());
    }
    phones.erase(phones.begin(), phones.begin() + count);
  }
};

[[noreturn]] void mismatch() {
  throw BadUtterance(
      "a path's words do not fit its phones (is it partial, or from another lang folder?)");
}

void resolve_by_places(const Lexicon& lexicon, Pending& p, bool ends, Buffer<Unit>& words) {
  const auto place = [&](const Unit& phone) {
    if (phone.label >= length(lexicon.places)) mismatch();
    return lexicon.places[phone.label];
  };
  while (!p.phones.empty()) {
    if (place(p.phones[0]) == Lexicon::kNonword) {
      p.take(1, false, words);
      continue;
    }
    auto last = std::find_if(p.phones.begin(), p.phones.end(),
                             [&](const Unit& phone) { return place(phone) >= Lexicon::kEnd; });
    if (last == p.phones.end() && ends) --last;  // The search stopped inside a word.
    if (last == p.phones.end() || p.labels.empty()) {
      // Only a word's first and last phones matter, and dropping the rest lets more paths merge.
      if (last == p.phones.end()) p.phones.resize(1);
      return;
    }
    p.take(last - p.phones.begin() + 1, true, words);
  }
}

// Searches the ways to read the pending phones as the pending words and silences.
class Reading {
 public:
  Reading(const Lexicon& lexicon, const Pending& pending, bool ends)
      : lexicon_(lexicon), p_(pending), ends_(ends) {}

  // Calls visit(phones, is_word, whole) for each entry that can start at `phone` and `label`, and
  // leave a rest that can be read too. It is not `whole` if it needs phones that are yet to come.
  template <class Visit>
  void first_steps(size_t phone, size_t label, Visit visit) const {
    for (const bool is_word : {true, false}) {
      if (is_word && label == p_.labels.size()) continue;
      const auto found = lexicon_.pronunciations.find(is_word ? p_.labels[label] : 0);
      if (found == lexicon_.pronunciations.end()) continue;
      for (const Lexicon::Phones& spelling : found->second) {
        const size_t have = std::min(spelling.size(), p_.phones.size() - phone);
        const bool whole = have == spelling.size();
        const auto same = [](int32_t wanted, const Unit& unit) { return wanted == unit.label; };
        if (!std::equal(spelling.begin(), spelling.begin() + have, p_.phones.begin() + phone, same))
          continue;
        if (whole ? possible(phone + have, label + is_word) : !ends_) visit(have, is_word, whole);
      }
    }
  }

 private:
  bool possible(size_t phone, size_t label) const {
    const bool no_phones = phone == p_.phones.size(), no_labels = label == p_.labels.size();
    if (ends_ ? no_phones && no_labels : no_phones || no_labels) return true;
    bool any = false;
    first_steps(phone, label, [&](size_t, bool, bool) { any = true; });
    return any;
  }

  const Lexicon& lexicon_;
  const Pending& p_;
  bool ends_;
};

void resolve_by_spelling(const Lexicon& lexicon, Pending& p, bool ends, Buffer<Unit>& words) {
  constexpr size_t kLongestWait = 4;  // Words. Past that, the first reading that fits is taken.
  while (!p.phones.empty() && (ends || !p.labels.empty())) {
    int steps = 0;
    size_t count = 0;
    bool word = false;
    Reading(lexicon, p, ends).first_steps(0, 0, [&](size_t phones, bool is_word, bool whole) {
      ++steps;
      if (whole && count == 0) count = phones, word = is_word;
    });
    if (steps == 0) mismatch();
    if (count == 0 || (steps > 1 && !ends && p.labels.size() < kLongestWait)) return;
    p.take(count, word, words);
  }
}

void resolve(const Lexicon& lexicon, Pending& pending, bool ends, Buffer<Unit>& words) {
  (lexicon.places.empty() ? resolve_by_spelling : resolve_by_places)(lexicon, pending, ends, words);
  if (ends && (!pending.phones.empty() || !pending.labels.empty())) mismatch();
}

}  // namespace

WordGraph align_words(const TransitionModel& model, const Lexicon& lexicon, const Lattice& lattice,
                      const Segments& segments) {
  const Graph graph = graph_of(lattice, segments);
  const PhoneSplitter splitter(model, graph, segments);
  WordGraph result;
  result.graph = split_states<Pending>(graph, [&](Pending& pending, int32_t edge, bool ends) {
    if (result.words.rows() > 1000 + 1000 * int64_t{length(graph.edges)}) {
      throw BadUtterance("the lattice's word labels are too far from their phones to align them");
    }
    const auto& [time, ids] = segments.list[graph.edges[edge].segment];
    if (const int32_t word = lattice.arcs[edge].word) pending.labels.push_back(word);
    splitter.advance(pending.open, ids.data(), length(ids), time,
                     [&](Unit phone) { pending.phones.push_back(phone); });
    if (ends) pending.phones.push_back(pending.open.until(segments.num_frames));
    resolve(lexicon, pending, ends, result.words.values);
    result.words.end_row();
    return 0.0f;
  });
  return result;
}

std::vector<Unit> align_words(const TransitionModel& model, const Lexicon& lexicon,
                              Span<const int32_t> alignment, Span<const int32_t> words) {
  // A phone at a time, and labels only a little ahead, so that the search for a reading stays
  // short.
  Pending pending;
  Buffer<Unit> found;
  const int32_t* next = words.begin();
  const auto add = [&](Unit phone) {
    while (next != words.end() && pending.labels.size() < 3) pending.labels.push_back(*next++);
    pending.phones.push_back(phone);
    if (phone.end < length(alignment)) resolve(lexicon, pending, false, found);
  };
  try {
    PhoneSplitter(model, alignment)
        .advance(pending.open, alignment.data(), length(alignment), 0, add);
    add(pending.open.until(length(alignment)));
    pending.labels.insert(pending.labels.end(), next, words.end());
    resolve(lexicon, pending, true, found);
  } catch (const BadUtterance&) {
    throw BadUtterance("the transcript's words do not fit the alignment's phones");
  }
  return {found.begin(), found.end()};
}

}  // namespace kx
