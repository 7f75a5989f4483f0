#include "lm/arpa.h"

#include <cmath>
#include <unordered_map>

namespace kx {
namespace {

class ArpaReader {
 public:
  explicit ArpaReader(Reader& reader) : reader_(reader) {}

  int64_t line_number() const { return number_; }
  Arpa read();

 private:
  // Moves to the next line that has any fields, and says whether there is one.
  bool next_line();
  void need_line() { require(next_line(), "the file ends before \\end\\, so it is cut short"); }
  bool line_is(std::string_view text) const { return fields_.size() == 1 && fields_[0] == text; }
  std::vector<int32_t> read_counts();
  void read_gram(size_t order);

  Reader& reader_;
  int64_t number_ = 0;
  std::string line_;
  std::vector<std::string_view> fields_;
  std::unordered_map<std::string, int32_t> places_;
  Arpa arpa_;
};

bool ArpaReader::next_line() {
  for (fields_.clear(); fields_.empty() && reader_.peek() != -1;) {
    ++number_;
    line_ = reader_.line();
    for (std::string_view rest = trim(line_); !rest.empty();) {
      const size_t size = std::find_if(rest.begin(), rest.end(), is_space) - rest.begin();
      fields_.push_back(rest.substr(0, size));
      rest = trim(rest.substr(size));
    }
  }
  return !fields_.empty();
}

std::vector<int32_t> ArpaReader::read_counts() {
  while (!line_is("\\data\\"))
    require(next_line(), "there is no \\data\\ line, so it is not an ARPA model");
  std::vector<int32_t> counts;
  for (need_line(); fields_[0] == "ngram"; need_line()) {
    std::string text;
    for (size_t i = 1; i < fields_.size(); ++i) text += fields_[i];
    const std::string start = std::to_string(counts.size() + 1) + "=";
    require(text.rfind(start, 0) == 0, "expected ngram ", start, "<count>");
    require(length(counts) < kMaxOrder, "the order is above ", kMaxOrder);
    counts.push_back(Reader::parse<int32_t>(text.substr(start.size())));
  }
  require(!counts.empty(), "expected ngram 1=<count>");
  return counts;
}

void ArpaReader::read_gram(size_t order) {
  require(fields_.size() == order + 1 || fields_.size() == order + 2, "expected a probability, ",
          order, " words and perhaps a back-off weight, but found ", fields_.size(), " fields");
  const auto logarithm = [](std::string_view text) {
    const float value = Reader::parse<float>(text);
    if (!(value < 1e30f)) Reader::unexpected("a logarithm", text);
    return value;
  };
  Arpa::Grams& grams = arpa_.orders.back();
  grams.log_probs.push_back(logarithm(fields_[0]));
  grams.backoffs.push_back(fields_.size() == order + 2 ? logarithm(fields_.back()) : 0);
  for (size_t i = 1; i <= order; ++i) {
    const auto [found, added] = places_.try_emplace(std::string(fields_[i]), length(places_));
    if (added) arpa_.words.push_back(found->first);
    grams.words.push_back(found->second);
  }
}

Arpa ArpaReader::read() {
  for (const int32_t count : read_counts()) {
    const size_t order = arpa_.orders.size() + 1;
    arpa_.orders.emplace_back();
    const std::string title = "\\" + std::to_string(order) + "-grams:";
    if (count == 0 && !line_is(title)) continue;
    require(line_is(title), "expected ", title);
    for (need_line(); fields_[0][0] != '\\'; need_line()) read_gram(order);
    const int32_t found = length(arpa_.orders.back().log_probs);
    require(found == count, "the header promises ", count, " ", order, "-grams, but there are ",
            found);
  }
  require(line_is("\\end\\"), "expected \\end\\, as the header has no higher order");
  return std::move(arpa_);
}

}  // namespace

Arpa read_arpa(Reader& reader) {
  ArpaReader parser(reader);
  return in_context([&] { return concat("line ", parser.line_number()); },
                    [&] { return parser.read(); });
}

}  // namespace kx
