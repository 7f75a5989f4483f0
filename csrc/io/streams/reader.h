// Buffered input, and the tokens and numbers that Kaldi's formats are made of.
//
// Errors give the cause alone: in_context() adds the file and the key.
#pragma once

#include <algorithm>
#include <cstring>
#include <memory>
#include <string>
#include <string_view>

#include "io/streams/numbers.h"
#include "io/streams/stream.h"
#include "runtime/array.h"
#include "runtime/error.h"

#if defined(__BYTE_ORDER__) && __BYTE_ORDER__ != __ORDER_LITTLE_ENDIAN__
#error "Kaldi's binary formats are little-endian"
#endif

namespace kx {

constexpr int64_t kMaxElements = 2'000'000'000;  // In one object.
constexpr size_t kMaxWordBytes = 1 << 24;        // A text lattice has an arc's frames in one word.

class Reader {
 public:
  explicit Reader(std::unique_ptr<Source> source, size_t buffer_size = 1 << 18);
  explicit Reader(const Location& location);

  bool binary() const { return binary_; }
  void set_binary(bool binary) { binary_ = binary; }
  // Starts an object: takes the "\0B" that marks a binary one, if it is there.
  void read_header();

  int peek() { return next_ < end_ || fill() ? static_cast<uint8_t>(*next_) : -1; }
  int get() { return next_ < end_ || fill() ? static_cast<uint8_t>(*next_++) : -1; }
  void skip_space();
  // Skips space within the line. At the end of the line or stream, takes it and returns true.
  bool end_of_line();
  // The next run of characters other than space and `stop`. Valid until the next call.
  std::string_view word(char stop = ' ');
  // The rest of the line, without its ending.
  std::string line();
  std::string rest();
  // Some more bytes, or none at the end. Valid until the next call.
  std::string_view some();
  // Reads on to the end if that may show a failed command or checksum.
  void finish();

  std::string token();
  void expect(std::string_view wanted);
  int32_t int32();
  double real();  // Stored as float or double.
  // Reads a count, and checks that so many items of `item_bytes` could follow.
  int32_t count(const char* what, size_t item_bytes = 1);
  void check_count(int64_t count, const char* what, size_t item_bytes) const;

  void read(void* data, size_t size) {
    if (size > static_cast<size_t>(end_ - next_))
      return read_across(static_cast<char*>(data), size);
    if (size > 0) std::memcpy(data, next_, size);
    next_ += size;
  }
  void skip(int64_t size);
  // Whether skip() is quick. It is for a plain file, and not for a pipe or gzip.
  bool seekable() const { return source_->remaining() >= 0; }
  template <class T>
  T raw() {
    T value;
    read(&value, sizeof value);
    return value;
  }
  // Memory grows only as the data arrives, so a false count in a pipe cannot exhaust it.
  template <class T>
  void append(Buffer<T>& values, int64_t count, const char* what) {
    check_count(count, what, sizeof(T));
    check_count(count + static_cast<int64_t>(values.size()), what, 0);
    const int64_t step = source_->remaining() >= 0 ? count : 1 << 20;
    for (int64_t done = 0; done < count; done += step) {
      const size_t start = values.size(), size = std::min(step, count - done);
      values.resize(start + size);
      read(values.data() + start, size * sizeof(T));
    }
  }
  template <class T>
  static T parse(std::string_view text) {
    T value;
    if (!parse_number(text, value))
      unexpected(std::is_integral_v<T> ? "an integer" : "a number", text);
    return value;
  }
  // Throws, and says what kind of object `found` starts if that is known.
  [[noreturn]] static void unexpected(std::string_view wanted, std::string_view found);

 private:
  bool fill();
  void read_across(char* data, size_t size);
  [[noreturn]] void unexpected_binary(std::string_view wanted, int first);

  std::unique_ptr<Source> source_;
  Buffer<char> buffer_;
  const char* next_ = nullptr;
  const char* end_ = nullptr;
  bool binary_ = false;
  std::string word_;
};

// Runs `action`, and puts `context()` before the message of any Error from it.
template <class Context, class Action>
auto in_context(Context context, Action action) -> decltype(action()) {
  try {
    return action();
  } catch (const Error& error) {
    fail(context(), ": ", error.what());
  }
}

// Reads a file that holds one object.
template <class Parse>
auto read_file(const Location& location, Parse parse) {
  return in_context([&] { return location.describe(); },
                    [&] {
                      Reader reader(location);
                      reader.read_header();
                      auto object = parse(reader);
                      reader.finish();
                      return object;
                    });
}

}  // namespace kx
