#include "lm/const_arpa.h"

namespace kx {
namespace {

template <class To, class From>
To same_bits(From value) {
  To result;
  std::memcpy(&result, &value, sizeof result);
  return result;
}

int32_t bits_of(float log10) { return same_bits<int32_t>(static_cast<float>(kLn10 * log10)); }

template <class Count, class T>
void read_section(Reader& reader, const std::string& name, Buffer<T>& values) {
  reader.expect("<" + name + ">");
  require(reader.get() == sizeof(Count), "expected the size of <", name, ">");
  reader.append(values, reader.raw<Count>(), "entries");
  reader.expect("</" + name + ">");
}

template <class Count, class T>
void write_section(Writer& writer, const std::string& name, const Buffer<T>& values) {
  writer.token("<" + name + ">");
  writer.raw<char>(sizeof(Count));
  writer.raw(static_cast<Count>(values.size()));
  writer.write(values.data(), values.size() * sizeof(T));
  writer.token("</" + name + ">");
}

}  // namespace

ConstArpa::ConstArpa(Reader& reader) {
  require(!reader.binary() || reader.peek() != 4,
          "it has an old layout of Kaldi's; build it again with build_const_arpa_lm");
  reader.expect("<ConstArpaLm>");
  reader.expect("<LmInfo>");
  for (int32_t* value : {&begin_, &end_, &unknown_, &order_}) *value = reader.int32();
  reader.expect("</LmInfo>");
  read_section<int64_t>(reader, "LmStates", states_);
  read_section<int32_t>(reader, "LmUnigram", unigrams_);
  read_section<int32_t>(reader, "LmOverflow", far_);
  reader.expect("</ConstArpaLm>");
  require(order_ >= 1 && order_ <= kMaxOrder, "the order is given as ", order_);
  require(has(begin_) && has(end_), "the model has no <s> or no </s>");
}

ConstArpa::ConstArpa(const Ngrams& model, Span<const int32_t> labels, int32_t unknown)
    : unknown_(unknown), order_(model.order()) {
  require(length(labels) == model.num_words() && labels[kBegin] > 0 && labels[kEnd] > 0 &&
              *std::min_element(labels.begin(), labels.end()) >= 0,
          "each word needs a label");
  begin_ = labels[kBegin], end_ = labels[kEnd];
  unigrams_.assign(std::max(unknown, *std::max_element(labels.begin(), labels.end())) + size_t{1},
                   0);
  for (int32_t word = 0; word < model.num_words(); ++word) {
    if (labels[word] == 0) continue;
    require(unigrams_[labels[word]] == 0, "the word ", quote(model.words[word]), " appears twice");
    unigrams_[labels[word]] = static_cast<int64_t>(states_.size()) + 1;
    add_state(model, labels, 1, word);
  }
}

void ConstArpa::add_state(const Ngrams& model, Span<const int32_t> labels, int32_t order,
                          int32_t node) {
  model.arena->tick();
  const Ngrams::Level& level = model.levels[order];
  const size_t address = states_.size();
  states_.insert(states_.end(), {bits_of(level.log_probs[node]), 0, 0});
  if (order == order_) return;
  const Ngrams::Level& next = model.levels[order + 1];
  std::vector<std::pair<int32_t, int32_t>> children;
  for (int32_t i = level.children[node]; i < level.children[node + 1]; ++i) {
    if (labels[next.words[i]] != 0) children.emplace_back(labels[next.words[i]], i);
  }
  std::sort(children.begin(), children.end());
  states_[address + 1] = bits_of(level.backoffs[node]);
  states_[address + 2] = length(children);
  size_t slot = states_.size();
  states_.resize(slot + 2 * children.size());
  for (const auto& [label, i] : children) {
    int32_t code = bits_of(next.log_probs[i]) & ~1;
    if (order + 1 < order_ && (next.backoffs[i] != 0 || next.children[i] < next.children[i + 1])) {
      if (const size_t distance = states_.size() - address; distance < 1 << 30) {
        code = static_cast<int32_t>(2 * distance + 1);
      } else {
        code = -(2 * length(far_) + 1);
        far_.push_back(static_cast<int64_t>(states_.size()) + 1);
      }
      add_state(model, labels, order + 1, i);
    }
    states_[slot++] = label;
    states_[slot++] = code;
  }
}

void ConstArpa::write(Writer& writer) const {
  writer.write_header();
  writer.token("<ConstArpaLm>");
  writer.token("<LmInfo>");
  for (const int32_t value : {begin_, end_, unknown_, order_}) writer.number(value);
  writer.token("</LmInfo>");
  write_section<int64_t>(writer, "LmStates", states_);
  write_section<int32_t>(writer, "LmUnigram", unigrams_);
  write_section<int32_t>(writer, "LmOverflow", far_);
  writer.token("</ConstArpaLm>");
}

float ConstArpa::real_at(int64_t address) const { return same_bits<float>(states_[address]); }

// A state is checked when it is reached, so a large model opens at the speed of reading it.
ConstArpa::Node ConstArpa::node_at(int64_t address) const {
  const auto size = static_cast<int64_t>(states_.size());
  require(address >= 0 && address <= size - 3 && states_[address + 2] >= 0 &&
              states_[address + 2] <= (size - 3 - address) / 2,
          "the G.carpa model is damaged");
  return {real_at(address), address};
}

bool ConstArpa::find(int64_t address, int32_t word, Node& node) const {
  if (address < 0) return node = node_at(std::max<int64_t>(unigrams_[word], 0) - 1), true;
  const int32_t* pairs = states_.data() + address + 3;
  int64_t low = 0, high = states_[address + 2];
  while (low < high) {
    const int64_t middle = (low + high) / 2;
    pairs[2 * middle] < word ? low = middle + 1 : high = middle;
  }
  if (low == states_[address + 2] || pairs[2 * low] != word) return false;
  const int32_t code = pairs[2 * low + 1];
  if (code % 2 == 0) return node = {same_bits<float>(code), -1}, true;
  const int64_t far = code < 0 && -(code / 2) < length(far_) ? far_[-(code / 2)] : 0;
  node = node_at(code > 1 ? address + code / 2 : std::max<int64_t>(far, 0) - 1);
  return true;
}

}  // namespace kx
