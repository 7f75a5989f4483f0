#include "transcripts/guessing.h"

#include <map>
#include <numeric>

namespace kx {
namespace {

// A trie of the words' substrings of up to `size` letters, which include <s> and </s>.
PairTable substrings_of(const Graphones& graphones, const Ragged<int32_t>& words, int32_t size,
                        bool backward) {
  PairTable trie;
  trie.number(-1, -1);  // The root.
  std::vector<int32_t> padded;
  for (int32_t w = 0; w < words.rows(); ++w) {
    padded.assign(1, graphones.letters[kBegin]);
    padded.insert(padded.end(), words.row(w).begin(), words.row(w).end());
    if (backward) std::reverse(padded.begin() + 1, padded.end());
    for (int32_t first = 0; first < length(padded); ++first) {
      for (int32_t i = first, node = 0; i < std::min(first + size, length(padded)); ++i)
        node = trie.number(node, padded[i]);
    }
  }
  return trie;
}

// Sets scores[i] to the log-probability of word `first + i` after the history.
void score_range(const Ngrams& model, const Ngrams::History& history, int32_t first,
                 std::vector<float>& scores) {
  std::copy_n(&model.levels[1].log_probs[first], scores.size(), scores.begin());
  for (int32_t size = 1; size <= history.size && history.nodes[size] >= 0; ++size) {
    const Ngrams::Level &parents = model.levels[size], &level = model.levels[size + 1];
    const int32_t node = history.nodes[size], *words = level.words.data();
    for (float& score : scores) score += parents.backoffs[node];
    const int32_t* end = words + parents.children[node + 1];
    for (const int32_t* word = std::lower_bound(words + parents.children[node], end, first);
         word != end && *word < first + length(scores); ++word)
      scores[*word - first] = level.log_probs[word - words];
  }
}

struct GraphoneStep {
  float score;
  int32_t from, graphone;  // `from` is a step of the letter before.
};

// For each letter, from the last, the steps that the beam keeps. `ends` is their final histories.
std::vector<std::vector<GraphoneStep>> search_backward(const Graphones& graphones,
                                                       const Ngrams& model,
                                                       Span<const int32_t> word,
                                                       const GuessSettings& settings,
                                                       std::vector<Ngrams::History>& ends) {
  const auto better = [](const GraphoneStep& a, const GraphoneStep& b) {
    return std::tie(b.score, a.from, a.graphone) < std::tie(a.score, b.from, b.graphone);
  };
  const Buffer<int32_t>& letters = graphones.letters;
  std::vector<std::vector<GraphoneStep>> columns(word.size());
  std::vector<Ngrams::History> next;
  std::vector<GraphoneStep> steps;
  std::vector<float> scores;
  ends.assign(1, model.after({}, kBegin));
  for (int32_t i = length(word); i-- > 0;) {
    const auto [low, high] = std::equal_range(letters.begin() + 2, letters.end(), word[i]);
    const int32_t first = static_cast<int32_t>(low - letters.begin());
    if (low == high) return ends.clear(), columns;
    scores.resize(high - low), steps.clear(), next.clear();
    double floor = -INFINITY;
    for (int32_t from = 0; from < length(ends); ++from) {
      const float before = i + 1 < length(word) ? columns[i + 1][from].score : 0;
      if (before < floor) break;
      score_range(model, ends[from], first, scores);
      for (int32_t n = 0; n < length(scores); ++n) {
        const float score = before + scores[n];
        floor = std::max(floor, score - settings.beam);
        if (score >= floor) steps.push_back({score, from, first + n});
      }
    }
    const auto last = steps.begin() + std::min(settings.paths, length(steps));
    std::nth_element(steps.begin(), last, steps.end(), better);
    std::sort(steps.begin(), last, better);
    for (auto step = steps.begin(); step != last && step->score >= floor; ++step) {
      columns[i].push_back(*step);
      next.push_back(model.after(ends[step->from], step->graphone));
    }
    ends.swap(next);
  }
  return columns;
}

}  // namespace

Ngrams count_graphones(const Graphones& graphones, Span<const int32_t> tokens,
                       const Ragged<int32_t>& words, int32_t order, bool backward) {
  const int32_t size = graphones.size();
  require(order >= 2 && order <= kMaxOrder, "the order must be from 2 to ", kMaxOrder);
  require(!tokens.empty() && tokens[0] == kBegin && tokens.end()[-1] == kEnd &&
              std::all_of(tokens.begin(), tokens.end(),
                          [&](int32_t token) { return token >= 0 && token < size; }),
          "the tokens are not whole entries");
  Buffer<int32_t> text(tokens.begin(), tokens.end());
  if (backward) {
    std::reverse(text.begin(), text.end());
    for (int32_t& token : text) token = token > kEnd ? token : kBegin + kEnd - token;
  }
  const PairTable wanted = substrings_of(graphones, words, order - 1, backward);

  // The places where an n-gram starts are [first, last) of `places`. Sorting those by the next
  // token gives the n-grams that have it as their history.
  struct Gram {
    int32_t word, count, first, last;
    int32_t substring;  // Its node of `wanted`, or -1.
  };
  Buffer<int32_t> places(text.size()), sorted(text.size());
  std::iota(places.begin(), places.end(), 0);
  std::vector<std::vector<Gram>> grams(order + 1);
  std::vector<std::vector<int32_t>> children(order, {0});
  grams[0].push_back({0, 0, 0, length(text), 0});
  std::vector<int32_t> ends(size), found;
  std::vector<int64_t> last_after(size, -1), sizes;  // The last n-gram that followed each token.
  int64_t serial = 0;
  for (int32_t n = 0; n < order; ++n) {
    for (const Gram& history : grams[n]) {
      found.clear();
      if (history.substring >= 0) {
        for (int32_t i = history.first; i < history.last; ++i) {
          const int32_t word = text[places[i] + n];
          if (ends[word]++ == 0) found.push_back(word);
        }
        std::sort(found.begin(), found.end());
        if (n == 0) found.resize(size), std::iota(found.begin(), found.end(), 0);
        int32_t start = history.first;
        for (const int32_t word : found) start += std::exchange(ends[word], start);
        for (int32_t i = history.first; i < history.last; ++i)
          sorted[ends[text[places[i] + n]]++] = places[i];
      }
      int32_t first = history.first;
      for (const int32_t word : found) {
        const int32_t last = std::exchange(ends[word], 0);
        int32_t count = n == 0 && word == kBegin ? 0 : last - first;
        if (count > 1 && n + 1 < order && text[sorted[first]] != kBegin) {
          count = 0, ++serial;
          for (int32_t i = first; i < last; ++i)
            count += std::exchange(last_after[text[sorted[i] - 1]], serial) != serial;
        }
        const int32_t substring =
            word == kEnd ? -1 : wanted.find(history.substring, graphones.letters[word]);
        grams[n + 1].push_back({word, count, std::exchange(first, last), last, substring});
      }
      children[n].push_back(length(grams[n + 1]));
    }
    places.swap(sorted);
    sizes.push_back(length(grams[n + 1]));
  }

  Ngrams model(sizes, std::make_unique<Arena>());
  model.has_suffixes = true;
  for (int32_t n = 1; n <= order; ++n) {
    Ngrams::Level& level = model.levels[n];
    for (int32_t i = 0; i < length(grams[n]); ++i)
      level.words[i] = grams[n][i].word, level.log_probs[i] = static_cast<float>(grams[n][i].count);
    if (n < order) std::copy(children[n].begin(), children[n].end(), level.children.begin());
  }
  return model;
}

std::vector<Guess> guess_phones(const Graphones& graphones, const Ngrams& forward,
                                const Ngrams& backward, Span<const int32_t> word,
                                const GuessSettings& settings) {
  require(forward.num_words() == graphones.size() && backward.num_words() == graphones.size(),
          "the models are of other graphones");
  require(!word.empty() && length(word) <= kMostLetters && settings.paths > 0 && settings.most > 0,
          "the word or the search's size is out of range");
  std::vector<Ngrams::History> ends;
  const auto columns = search_backward(graphones, backward, word, settings, ends);
  std::map<std::vector<int32_t>, double> sums;
  std::vector<int32_t> phones;
  double reference = NAN;  // The first score. Long words' probabilities would underflow.
  for (int32_t path = 0; path < length(ends); ++path) {
    double score = columns[0][path].score + backward.log_prob(ends[path], kEnd, ends[path].size);
    Ngrams::History history = forward.after({}, kBegin);
    phones.clear();
    for (int32_t i = 0, at = path; i < length(word); at = columns[i++][at].from) {
      const int32_t graphone = columns[i][at].graphone;
      score += forward.log_prob(history, graphone, history.size);
      history = forward.after(history, graphone);
      for (const int32_t phone : graphones.phones.row(graphone)) phones.push_back(phone);
    }
    score += forward.log_prob(history, kEnd, history.size);
    if (phones.empty()) continue;
    if (sums.empty()) reference = score;
    sums[phones] += from_log10((score - reference) / 2);
  }
  std::vector<Guess> guesses;
  for (const auto& [said, sum] : sums) guesses.push_back({said, sum});
  std::stable_sort(guesses.begin(), guesses.end(),
                   [](const Guess& a, const Guess& b) { return a.probability > b.probability; });
  guesses.resize(std::min(settings.most, length(guesses)));
  for (size_t i = guesses.size(); i-- > 0;) {
    guesses[i].probability /= guesses[0].probability;
    if (guesses[i].probability < settings.least) guesses.pop_back();
  }
  return guesses;
}

}  // namespace kx
