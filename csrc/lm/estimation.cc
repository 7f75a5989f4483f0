#include "lm/estimation.h"

#include "lm/builder.h"

namespace kx {
namespace {

using Family = Ngrams::Family;

// Closes the gaps that the n-grams of one order leave when only those marked stay.
void keep_marked(Ngrams& model, int32_t order, Span<const char> marks) {
  Ngrams::Level& level = model.levels[order];
  const bool highest = order == model.order();
  int32_t kept = 0, i = 0;
  for (int32_t& bound : model.levels[order - 1].children) {
    for (model.arena->tick(); i < bound; ++i) {
      model.arena->tick();
      if (!marks[i]) continue;
      level.words[kept] = level.words[i];
      level.log_probs[kept] = level.log_probs[i];
      if (!highest) level.children[kept + 1] = level.children[i + 1];
      ++kept;
    }
    bound = kept;
  }
  const auto cut = [](auto& span, size_t size) { span = {span.data(), size}; };
  cut(level.words, kept), cut(level.log_probs, kept);
  if (!highest) cut(level.backoffs, kept), cut(level.children, kept + 1);
}

}  // namespace

void smooth(Ngrams& model, int32_t order, Span<const double> discounts, bool interpolate,
            int32_t part, int32_t parts) {
  require(order >= 1 && order <= model.order() && !discounts.empty() && parts >= 1,
          "the model has no such n-grams to discount");
  const int32_t size = order - 1;
  Ngrams::Level& level = model.levels[order];
  const auto discount = [&](float count) {
    return discounts[static_cast<size_t>(std::min<float>(count, discounts.size() - 1))];
  };
  const auto estimate = [&](const Family& family) {
    float& backoff = model.levels[size].backoffs[family.history.nodes[size]];
    const int32_t first = family.first + (size == 0);  // <s> is never predicted.
    double total = backoff, left = backoff;
    int32_t unseen = 0;
    for (int32_t i = first; i < family.last; ++i) {
      total += level.log_probs[i];
      left += discount(level.log_probs[i]);
      unseen += level.log_probs[i] == 0;
    }
    if (left == 0) ++left, ++total;  // No word may be impossible.
    for (int32_t i = first; i < family.last; ++i) {
      const float count = level.log_probs[i];
      double share = 0;
      if (size > 0) {
        if (interpolate)
          share = from_log10(model.log_prob(family.history, level.words[i], size - 1));
      } else if (interpolate || unseen == 0) {
        share = 1.0 / (family.last - first);
      } else if (count == 0) {
        share = 1.0 / unseen;
      }
      level.log_probs[i] = to_log10((count - discount(count) + left * share) / total);
    }
    backoff = to_log10(left / total);
  };
  model.for_each_family(size, estimate, part, parts);
  if (order == 1) level.log_probs[kBegin] = kNever;
}

void prune(Ngrams& model, double threshold) {
  std::vector<Span<char>> marks;
  for (const Ngrams::Level& level : model.levels)
    marks.push_back(model.arena->zeros<char>(level.words.size()));
  const double least = std::log1p(threshold);
  std::vector<double> lower;
  for (int32_t size = model.order() - 1; size > 0; --size) {
    const Ngrams::Level& level = model.levels[size + 1];
    model.for_each_family(size, [&](const Family& family) {
      const int32_t node = family.history.nodes[size];
      double left = 1, below = 1;  // What this history, and the shorter one, give the other words.
      lower.clear();
      for (int32_t i = family.first; i < family.last; ++i) {
        lower.push_back(from_log10(model.log_prob(family.history, level.words[i], size - 1)));
        left -= from_log10(level.log_probs[i]), below -= lower.back();
      }
      left = std::max(left, 0.0), below = std::max(below, 0.0);
      const double chance = from_log10(family.log_prob),
                   old = kLn10 * model.levels[size].backoffs[node];
      for (int32_t i = family.first; i < family.last; ++i) {
        const double p = from_log10(level.log_probs[i]), q = lower[i - family.first];
        const double backoff = std::log((left + p) / (below + q));
        const double loss = -chance * (p * (std::log(q / p) + backoff) + left * (backoff - old));
        if (loss < least && !marks[size + 1][i]) continue;
        marks[size + 1][i] = marks[size][node] = true;
        const int32_t suffix = model.find(size - 1, family.history.nodes[size - 1], level.words[i]);
        if (suffix >= 0) marks[size][suffix] = true;
      }
    });
  }
  for (int32_t order = model.order(); order > 1; --order) keep_marked(model, order, marks[order]);
  model.normalise();
}

Ngrams mix(const std::vector<Component>& components, const std::vector<std::string>& words) {
  int32_t order = 1;
  for (const Component& each : components) order = std::max(order, each.model->order());
  NgramBuilder builder(order);
  for (int32_t i = 0; i < length(words); ++i)
    require(builder.number(words[i]) == i, "the mixture's words must differ");
  std::vector<std::vector<int32_t>> own_numbers;
  for (const Component& each : components) {
    const Ngrams& model = *each.model;
    require(length(each.numbers) == model.num_words() && each.unknown < model.num_words(),
            "each word needs a number");
    std::vector<int32_t>& own = own_numbers.emplace_back(words.size(), -1);
    for (int32_t word = 0; word < model.num_words(); ++word) own.at(each.numbers[word]) = word;
    for (int32_t size = 1; size < model.order(); ++size) {
      model.for_each_family(size, [&](const Family& family) {
        int32_t gram[kMaxOrder];
        for (int32_t n = 0; n < size; ++n) gram[n] = each.numbers[family.words[n]];
        for (int32_t i = family.first; i < family.last; ++i) {
          gram[size] = each.numbers[model.levels[size + 1].words[i]];
          builder.add(gram, size + 1, NAN, 0);
        }
      });
    }
  }
  Ngrams mixture = builder.finish();
  std::vector<double> sums;
  for (int32_t size = 0; size < order; ++size) {
    const Ngrams::Level& level = mixture.levels[size + 1];
    mixture.for_each_family(size, [&](const Family& family) {
      sums.assign(family.last - family.first, 0);
      for (size_t c = 0; c < components.size(); ++c) {
        const Ngrams& model = *components[c].model;
        Ngrams::History history;
        for (int32_t n = 0; n < size; ++n) {
          const int32_t word = own_numbers[c][family.words[n]];
          history = model.after(history, word < 0 ? components[c].unknown : word);
        }
        for (int32_t i = family.first; i < family.last; ++i) {
          const int32_t word = own_numbers[c][level.words[i]];
          if (word <= kBegin) continue;
          const double p = from_log10(model.log_prob(history, word, history.size));
          sums[i - family.first] += components[c].weight * p;
        }
      }
      std::transform(sums.begin(), sums.end(), &level.log_probs[family.first], to_log10);
    });
  }
  mixture.normalise();
  return mixture;
}

}  // namespace kx
