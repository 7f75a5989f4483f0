#include "lm/arpa.h"

#include "lm/builder.h"

namespace kx {
namespace {

class ArpaReader {
 public:
  explicit ArpaReader(Reader& reader) : reader_(reader) {}

  int64_t line_number() const { return number_; }
  NgramBuilder read();

 private:
  // Moves to the next line that has any fields, and says whether there is one.
  bool next_line();
  void need_line() { require(next_line(), "the file ends before \\end\\, so it is cut short"); }
  bool line_is(std::string_view text) const { return fields_.size() == 1 && fields_[0] == text; }
  // Each order's count, and the line that gives it.
  std::vector<std::pair<int32_t, int64_t>> read_counts();
  void read_gram(size_t order, NgramBuilder& builder);

  Reader& reader_;
  int64_t number_ = 0;
  std::string line_;
  std::vector<std::string_view> fields_;
};

bool ArpaReader::next_line() {
  for (fields_.clear(); fields_.empty() && reader_.peek() != -1;) {
    ++number_;
    for (line_.clear(); !reader_.end_of_line();) {
      (line_ += reader_.word()) += ' ';
      require(line_.size() <= kMaxWordBytes, "it is longer than ", kMaxWordBytes, " bytes");
    }
    for (size_t start = 0, end; start < line_.size(); start = end + 1) {
      end = line_.find(' ', start);
      fields_.emplace_back(line_.data() + start, end - start);
    }
  }
  return !fields_.empty();
}

std::vector<std::pair<int32_t, int64_t>> ArpaReader::read_counts() {
  while (!line_is("\\data\\"))
    require(next_line(), "there is no \\data\\ line, so it is not an ARPA model");
  std::vector<std::pair<int32_t, int64_t>> counts;
  for (need_line(); fields_[0] == "ngram"; need_line()) {
    std::string text;
    for (size_t i = 1; i < fields_.size(); ++i) text += fields_[i];
    const std::string start = std::to_string(counts.size() + 1) + "=";
    require(text.rfind(start, 0) == 0, "expected ngram ", start, "<count>");
    require(length(counts) < kMaxOrder, "the order is above ", kMaxOrder);
    counts.emplace_back(Reader::parse<int32_t>(text.substr(start.size())), number_);
  }
  require(!counts.empty(), "expected ngram 1=<count>");
  return counts;
}

void ArpaReader::read_gram(size_t order, NgramBuilder& builder) {
  require(fields_.size() == order + 1 || fields_.size() == order + 2, "expected a probability, ",
          order, " words and perhaps a back-off weight, but found ", fields_.size(), " fields");
  const auto logarithm = [](std::string_view text) {
    const float value = Reader::parse<float>(text);
    if (!(value < 1000)) Reader::unexpected("a logarithm", text);
    return std::max(value, kNever);
  };
  int32_t words[kMaxOrder];
  for (size_t i = 0; i < order; ++i) words[i] = builder.number(fields_[i + 1]);
  const float log_prob = logarithm(fields_[0]);
  constexpr float kRounding = 1e-3f;  // Some toolkits write a probability of 1 as slightly more.
  if (log_prob > kRounding) Reader::unexpected("a log-probability of at most 0", fields_[0]);
  builder.add(words, static_cast<int32_t>(order), log_prob,
              fields_.size() == order + 2 ? logarithm(fields_.back()) : 0);
}

NgramBuilder ArpaReader::read() {
  const auto counts = read_counts();
  NgramBuilder builder(length(counts));
  for (size_t order = 1; order <= counts.size(); ++order) {
    const auto [count, line] = counts[order - 1];
    const std::string title = "\\" + std::to_string(order) + "-grams:";
    if (count == 0 && !line_is(title)) continue;
    require(line_is(title), "expected ", title);
    int64_t found = 0;
    for (need_line(); fields_[0][0] != '\\'; need_line()) {
      read_gram(order, builder);
      if (++found % 65536 == 0 && stream_hooks().on_signal) stream_hooks().on_signal();
    }
    require(found == count, "the header promises ", count, " ", order, "-grams on line ", line,
            ", but there are ", found);
  }
  require(line_is("\\end\\"), "expected \\end\\, as the header has no higher order");
  return builder;
}

int64_t fill_gaps(Ngrams& model) {
  const auto is_gap = [](float value) { return std::isnan(value); };
  int64_t added = 0;
  for (int32_t size = 0; size < model.order(); ++size) {
    const Ngrams::Level& level = model.levels[size + 1];
    if (std::none_of(level.log_probs.begin(), level.log_probs.end(), is_gap)) continue;
    model.for_each_family(size, [&](const Ngrams::Family& family) {
      const float backoff = model.levels[size].backoffs[family.history.nodes[size]];
      for (int32_t i = family.first; i < family.last; ++i) {
        if (!is_gap(level.log_probs[i])) continue;
        const double below =
            size == 0 ? kNever : model.log_prob(family.history, level.words[i], size - 1);
        level.log_probs[i] = std::max(static_cast<float>(backoff + below), kNever);
        ++added;
      }
    });
  }
  return added;
}

// To six decimal places, without the zeros at the end.
void append_number(std::string& text, float value) {
  char digits[32], *end = digits + sizeof digits, *start = end;
  const int64_t whole = static_cast<int64_t>(std::fmin(std::abs(double{value}), 1e6) * 1e6 + 0.5);
  int64_t rest = whole;
  for (int32_t place = 0; place < 7 || rest > 0; ++place, rest /= 10) {
    if (place == 6) *--start = '.';
    *--start = static_cast<char>('0' + rest % 10);
  }
  if (value < 0 && whole > 0) *--start = '-';
  while (end[-1] == '0') --end;
  text.append(start, end - start - (end[-1] == '.'));
}

}  // namespace

Arpa read_arpa(Reader& reader) {
  ArpaReader parser(reader);
  Ngrams model = in_context([&] { return concat("line ", parser.line_number()); },
                            [&] { return parser.read(); })
                     .finish();
  for (const int32_t word : {kBegin, kEnd})
    require(!std::isnan(model.levels[1].log_probs[word]), "the model has no ", model.words[word]);
  const int64_t added = fill_gaps(model);
  return {std::move(model), added};
}

std::string arpa_lines(const Ngrams& model, int32_t order, int32_t first, int32_t last) {
  require(order >= 1 && order <= model.order() && first >= 0 &&
              last <= length(model.levels[order].words) && length(model.words) == model.num_words(),
          "the model has no such n-grams");
  const Ngrams::Level& level = model.levels[order];
  int32_t nodes[kMaxOrder + 1];
  nodes[order] = first;
  for (int32_t n = order - 1; n > 0; --n) {
    const Span<int32_t> children = model.levels[n].children;
    const int32_t* past = std::upper_bound(children.begin(), children.end(), nodes[n + 1]);
    nodes[n] = static_cast<int32_t>(past - children.begin()) - 1;
  }
  std::string text;
  for (int32_t& i = nodes[order]; i < last; ++i) {
    for (int32_t n = order - 1; n > 0; --n) {
      while (model.levels[n].children[nodes[n] + 1] <= nodes[n + 1]) ++nodes[n];
    }
    append_number(text, std::min(level.log_probs[i], 0.0f));
    for (int32_t n = 1; n <= order; ++n)
      (text += n == 1 ? '\t' : ' ') += model.words[model.levels[n].words[nodes[n]]];
    if (order < model.order() &&
        (level.backoffs[i] != 0 || level.children[i] < level.children[i + 1]))
      append_number(text += '\t', level.backoffs[i]);
    text += '\n';
  }
  model.arena->relieve();
  return text;
}

}  // namespace kx
