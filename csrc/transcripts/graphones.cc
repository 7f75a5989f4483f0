#include "transcripts/graphones.h"

#include <tuple>

namespace kx {
namespace {

// The least and the most phones that can go with a word's first `done` letters.
std::pair<int32_t, int32_t> phones_after(int32_t done, int32_t letters, int32_t phones,
                                         int32_t most_phones) {
  return {std::max(phones - (letters - done) * most_phones, 0),
          std::min(done * most_phones, phones)};
}

// All the alignments of some entries, as one acyclic graph for each.
class AlignmentGraphs {
 public:
  AlignmentGraphs(const SpelledLexicon& lexicon, Span<const int32_t> entries, int32_t most_phones) {
    for (const int32_t entry : entries) {
      const Span<const int32_t> word = lexicon.letters.row(entry), said = lexicon.phones.row(entry);
      const int32_t letters = length(word), phones = length(said), width = phones + 1;
      if (phones > letters * most_phones) continue;
      for (int32_t i = 0; i < letters; ++i) {
        const int32_t root = trie.number(-1, word[i]);
        const auto [first, last] = phones_after(i, letters, phones, most_phones);
        const int32_t least = phones_after(i + 1, letters, phones, most_phones).first;
        for (int32_t j = first; j <= last; ++j) {
          for (int32_t end = j, node = root;; node = trie.number(node, said[end++])) {
            if (end >= least)
              arcs_.values.push_back(
                  {uint16_t(i * width + j), uint16_t((i + 1) * width + end), node});
            if (end == std::min(j + most_phones, phones)) break;
          }
        }
      }
      arcs_.end_row();
      finals_.push_back(letters * width + phones);
    }
  }

  // How often each node of the trie is expected to be used. Arcs of weight 0 are gone afterwards.
  std::vector<double> expected_counts(const std::vector<double>& weights) {
    std::vector<double> counts(weights.size()), forward, backward;
    Arc *const arcs = arcs_.values.data(), *kept = arcs;
    const Arc* next = arcs;
    for (int32_t entry = 0; entry < arcs_.rows(); ++entry) {
      const int32_t final = finals_[entry];
      forward.assign(final + 1, 0), backward.assign(final + 1, 0);
      forward[0] = 1;
      const Arc* const first = kept;
      for (const Arc* const last = arcs + arcs_.begin[entry + 1]; next != last; ++next) {
        const double reached = forward[next->from] * weights[next->node];
        forward[next->to] += reached;
        *kept = *next;
        kept += reached > 0;
      }
      arcs_.begin[entry + 1] = static_cast<int32_t>(kept - arcs);
      if (!std::isnormal(forward[final])) continue;
      backward[final] = 1 / forward[final];
      for (const Arc* arc = kept; arc-- != first;) {
        const double rest = weights[arc->node] * backward[arc->to];
        backward[arc->from] += rest;
        counts[arc->node] += forward[arc->from] * rest;
      }
    }
    return counts;
  }

  PairTable trie;  // As in Graphones.

 private:
  struct Arc {
    uint16_t from, to;
    int32_t node;
  };
  Ragged<Arc> arcs_;
  std::vector<int32_t> finals_;
};

}  // namespace

SpelledLexicon::SpelledLexicon(Ragged<int32_t> words, Ragged<int32_t> said)
    : letters(std::move(words)), phones(std::move(said)) {
  require(letters.rows() == phones.rows(), "each entry needs letters and phones");
  for (const int32_t letter : letters.values) {
    require(letter >= 0 && letter < INT32_MAX, "a letter is out of range");
    num_letters = std::max(num_letters, letter + 1);
  }
}

void SpelledLexicon::check(Span<const int32_t> entries) const {
  for (const int32_t entry : entries)
    require(entry >= 0 && entry < letters.rows() && !letters.row(entry).empty() &&
                length(letters.row(entry)) <= kMostLetters,
            "entry ", entry, " is not a word of 1 to ", kMostLetters, " letters");
}

Buffer<int32_t> SpelledLexicon::shuffled(Span<const int32_t> entries) const {
  check(entries);
  // Two entries with one 64-bit hash are taken for the same.
  std::vector<std::pair<uint64_t, int32_t>> keyed;
  keyed.reserve(entries.size());
  for (const int32_t entry : entries) {
    uint64_t hash = 0;
    const auto mix = [&](uint64_t value) {
      hash = (hash + value + 1) * 0x9e3779b97f4a7c15;
      hash ^= hash >> 29;
    };
    for (const int32_t letter : letters.row(entry)) mix(letter);
    mix(uint64_t{1} << 40);
    for (const int32_t phone : phones.row(entry)) mix(phone);
    keyed.emplace_back(hash, entry);
  }
  std::sort(keyed.begin(), keyed.end(), [](auto a, auto b) { return a.first < b.first; });
  Buffer<int32_t> result;
  for (size_t i = 0; i < keyed.size(); ++i) {
    if (i == 0 || keyed[i].first != keyed[i - 1].first) result.push_back(keyed[i].second);
  }
  return result;
}

Buffer<int32_t> SpelledLexicon::sample(Span<const int32_t> entries, int32_t enough) const {
  check(entries);
  std::vector<int32_t> taken(num_letters);
  Buffer<int32_t> result;
  for (const int32_t entry : entries) {
    const Span<const int32_t> word = letters.row(entry);
    if (std::all_of(word.begin(), word.end(), [&](int32_t c) { return taken[c] >= enough; }))
      continue;
    for (const int32_t letter : word) ++taken[letter];
    result.push_back(entry);
  }
  return result;
}

Graphones::Graphones(const SpelledLexicon& lexicon, Span<const int32_t> entries,
                     const GraphoneSettings& settings)
    : most_phones_(length(settings.weights) - 1) {
  lexicon.check(entries);
  // That bound lets a graph's states be numbered in 16 bits.
  require(most_phones_ >= 1 && most_phones_ <= 15, "a letter must have room for 1 to 15 phones");
  AlignmentGraphs graphs(lexicon, entries, most_phones_);
  const std::vector<PairTable::Pair>& pairs = graphs.trie.pairs;
  const int32_t size = length(pairs);
  std::vector<int32_t> letter_of(size), depth(size);
  for (int32_t node = 0; node < size; ++node) {
    const auto [parent, label] = pairs[node];
    letter_of[node] = parent < 0 ? label : letter_of[parent];
    depth[node] = parent < 0 ? 0 : depth[parent] + 1;
  }
  std::vector<double> shares(size, 1), weights(size), totals;
  for (int32_t iteration = 0; iteration < settings.iterations; ++iteration) {
    for (int32_t n = 0; n < size; ++n) weights[n] = shares[n] * settings.weights[depth[n]];
    shares = graphs.expected_counts(weights);
    totals.assign(lexicon.num_letters, 0);
    for (int32_t n = 0; n < size; ++n) totals[letter_of[n]] += shares[n];
    for (int32_t n = 0; n < size; ++n) {
      const double total = totals[letter_of[n]];
      shares[n] = shares[n] > settings.least * total ? shares[n] / total : 0;
    }
  }

  std::vector<std::tuple<int32_t, std::vector<int32_t>, double>> kept;
  for (int32_t node = 0; node < size; ++node) {
    if (shares[node] == 0) continue;
    std::vector<int32_t> said(depth[node]);
    for (int32_t n = node; depth[n] > 0; n = pairs[n].first) said[depth[n] - 1] = pairs[n].second;
    kept.emplace_back(letter_of[node], std::move(said), shares[node]);
  }
  std::sort(kept.begin(), kept.end());
  letters = {-2, -1}, probabilities = {1, 1}, phones.begin = {0, 0, 0};
  for (const auto& [letter, said, share] : kept) {
    int32_t node = trie_.number(-1, letter);
    for (const int32_t phone : said) node = trie_.number(node, phone);
    nodes_.resize(trie_.pairs.size());
    const double cost = -std::log(std::max(share * settings.weights[said.size()], 1e-300));
    nodes_[node] = {length(letters), static_cast<int32_t>(std::lround(1000 * cost))};
    letters.push_back(letter), probabilities.push_back(share);
    phones.values.insert(phones.values.end(), said.begin(), said.end());
    phones.end_row();
  }
}

Buffer<int32_t> Graphones::align(const SpelledLexicon& lexicon, Span<const int32_t> entries) const {
  lexicon.check(entries);
  Buffer<int32_t> tokens;
  std::vector<Node> best;  // At (letters, phones): the least cost, and the last graphone.
  for (const int32_t entry : entries) {
    const Span<const int32_t> word = lexicon.letters.row(entry), said = lexicon.phones.row(entry);
    const int32_t count = length(word), total = length(said), width = total + 1;
    if (total > count * most_phones_) continue;
    best.assign((count + 1) * width, {-1, INT32_MAX});
    best[0].cost = 0;
    for (int32_t i = 0; i < count; ++i) {
      const int32_t root = trie_.find(-1, word[i]);
      const auto [first, last] = phones_after(i, count, total, most_phones_);
      for (int32_t j = first; j <= last; ++j) {
        const int32_t before = best[i * width + j].cost;
        if (before == INT32_MAX) continue;
        for (int32_t end = j, node = root; node >= 0; node = trie_.find(node, said[end++])) {
          const Node& step = nodes_[node];
          Node& to = best[(i + 1) * width + end];
          if (step.graphone >= 0 && before + step.cost <= to.cost)
            to = {step.graphone, before + step.cost};
          if (end == std::min(j + most_phones_, total)) break;
        }
      }
    }
    if (best.back().graphone < 0) continue;
    const size_t start = tokens.size();
    tokens.resize(start + count + 2);
    tokens[start] = kBegin, tokens.back() = kEnd;
    for (int32_t i = count, j = total; i > 0; --i) {
      const int32_t graphone = tokens[start + i] = best[i * width + j].graphone;
      j -= length(phones.row(graphone));
    }
  }
  return tokens;
}

}  // namespace kx
