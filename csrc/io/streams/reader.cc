#include "io/streams/reader.h"

#include <utility>

namespace kx {
namespace {

constexpr char kTruncated[] = "the data ends too soon (is it truncated?)";

std::string_view object_starting_with(std::string_view token) {
  constexpr std::pair<std::string_view, std::string_view> kStarts[] = {
      {"FM", "a matrix"},
      {"DM", "a matrix"},
      {"CM", "a compressed matrix"},
      {"FV", "a vector"},
      {"DV", "a vector"},
      {"[", "a matrix, a vector or posteriors"},
      {"\x04", "integers: an alignment, posteriors or a Gaussian selection"},
      {"\xd6\xfd\xb2\x7e", "a lattice or another FST"},
      {"<TransitionModel>", "an acoustic model"},
      {"<DiagGMM>", "a single diagonal GMM (a UBM or an fMPE transform)"},
      {"<FullGMM>", "a full-covariance GMM"},
      {"<NUMPDFS>", "GMM statistics"},
      {"<Nnet", "a neural network"},
      {"<SGMM>", "a subspace GMM"},
      {"ContextDependency", "a decision tree"},
  };
  for (const auto& [start, object] : kStarts) {
    if (token.substr(0, start.size()) == start) return object;
  }
  return "";
}

}  // namespace

Reader::Reader(std::unique_ptr<Source> source, size_t buffer_size)
    : source_(std::move(source)), buffer_(buffer_size) {}

// An offset leads to one object among many: read little ahead, and take the bytes as they are.
// A range, too, wants only a little of what follows.
Reader::Reader(const Location& location)
    : Reader(location.offset > 0 ? open_raw_source(location) : decode(open_raw_source(location)),
             location.offset > 0 || !location.range.empty() ? 1 << 12 : 1 << 18) {}

bool Reader::fill() {
  const size_t count = source_->read(buffer_.data(), buffer_.size());
  next_ = buffer_.data();
  end_ = next_ + count;
  return count > 0;
}

void Reader::read_across(char* data, size_t size) {
  while (size > 0) {
    size_t count;
    if (next_ == end_ && size >= buffer_.size()) {
      count = source_->read(data, size);
      require(count > 0, kTruncated);
    } else {
      require(next_ < end_ || fill(), kTruncated);
      count = std::min<size_t>(size, end_ - next_);
      std::memcpy(data, next_, count);
      next_ += count;
    }
    data += count;
    size -= count;
  }
}

void Reader::skip(int64_t size) {
  while (size > end_ - next_) {
    size -= end_ - next_;
    next_ = end_;
    if (source_->seek_ahead(size)) return;
    require(fill(), kTruncated);
  }
  next_ += size;
}

void Reader::read_header() {
  binary_ = peek() == 0;
  if (!binary_) return;
  get();
  require(get() == 'B', "a zero byte stands where an object should start");
}

void Reader::skip_space() {
  while (is_space(peek())) get();
}

bool Reader::end_of_line() {
  for (int c; (c = peek()) != -1;) {
    if (!is_space(c)) return false;
    get();
    if (c == '\r' && peek() == '\n') get();
    if (c == '\n' || c == '\r') break;
  }
  return true;
}

std::string_view Reader::word(char stop) {
  skip_space();
  word_.clear();
  do {
    const char* start = next_;
    while (next_ < end_ && !is_space(*next_) && *next_ != stop) ++next_;
    word_.append(start, next_);
    require(word_.size() <= kMaxWordBytes, "a word is longer than ", kMaxWordBytes, " bytes");
  } while (next_ == end_ && fill());
  if (word_.empty() && peek() == stop) word_ = static_cast<char>(get());
  return word_;
}

std::string Reader::line() {
  std::string text;
  for (int c; (c = get()) != -1 && c != '\n';) {
    if (c == '\r') {
      if (peek() == '\n') get();
      break;
    }
    text += static_cast<char>(c);
    require(text.size() <= kMaxWordBytes, "a line is longer than ", kMaxWordBytes, " bytes");
  }
  return text;
}

std::string Reader::rest() {
  std::string text;
  for (; peek() != -1; next_ = end_) text.append(next_, end_);
  return text;
}

std::string_view Reader::some() {
  peek();
  const char* start = std::exchange(next_, end_);
  return {start, static_cast<size_t>(end_ - start)};
}

void Reader::finish() {
  while (source_->checks_at_end() && fill()) {
  }
}

std::string Reader::token() {
  std::string text(word());
  require(!text.empty(), kTruncated);
  if (binary_) get();  // The one space that ends it.
  return text;
}

void Reader::expect(std::string_view wanted) {
  const std::string found = token();
  if (found != wanted) unexpected(wanted, found);
}

int32_t Reader::int32() {
  if (!binary_) return parse<int32_t>(word());
  if (const int size = get(); size != 4) unexpected_binary("an integer", size);
  return raw<int32_t>();
}

double Reader::real() {
  if (!binary_) return parse<double>(word());
  const int size = get();
  if (size != 4 && size != 8) unexpected_binary("a number", size);
  return size == 4 ? raw<float>() : raw<double>();
}

int32_t Reader::count(const char* what, size_t item_bytes) {
  const int32_t value = int32();
  check_count(value, what, binary_ ? item_bytes : 1);
  return value;
}

void Reader::check_count(int64_t count, const char* what, size_t item_bytes) const {
  require(count >= 0 && count <= kMaxElements, "the number of ", what, " is given as ", count,
          ", outside the limits of 0 and ", kMaxElements);
  const int64_t needed = count * static_cast<int64_t>(item_bytes) - (end_ - next_);
  if (needed <= 0) return;
  const int64_t left = source_->remaining();
  require(left < 0 || needed <= left, "the number of ", what, " is given as ", count,
          ", more than the rest of the file holds (is it truncated?)");
}

void Reader::unexpected_binary(std::string_view wanted, int first) {
  require(first != -1, kTruncated);
  unexpected(wanted, static_cast<char>(first) + std::string(word()));
}

void Reader::unexpected(std::string_view wanted, std::string_view found) {
  require(!found.empty(), "expected ", wanted, ", but ", kTruncated);
  const std::string_view object = object_starting_with(found);
  fail("expected ", wanted, ", found ", object.empty() ? quote(found) : std::string(object));
}

}  // namespace kx
