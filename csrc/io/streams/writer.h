// Buffered output, and the tokens and numbers that Kaldi's formats are made of.
#pragma once

#include <memory>
#include <string>
#include <string_view>

#include "io/streams/reader.h"

namespace kx {

class Writer {
 public:
  Writer(std::unique_ptr<Sink> sink, bool binary) : sink_(std::move(sink)), binary_(binary) {}

  bool binary() const { return binary_; }
  int64_t position() const { return flushed_ + static_cast<int64_t>(buffer_.size()); }
  // Starts an object: marks it if it is binary.
  void write_header() {
    if (binary_) text({"\0B", 2});
  }

  void write(const void* data, size_t size) {
    if (buffer_.size() + size > kBufferSize) flush();
    if (size > kBufferSize) {
      sink_->write(static_cast<const char*>(data), size);
      flushed_ += static_cast<int64_t>(size);
    } else if (size > 0) {
      buffer_.append(static_cast<const char*>(data), size);
    }
  }
  template <class T>
  void raw(T value) {
    write(&value, sizeof value);
  }
  void text(std::string_view characters) { write(characters.data(), characters.size()); }
  void token(std::string_view name) {
    text(name);
    text(" ");
  }
  // Ends a line of the text form; the binary form has none.
  void newline() {
    if (!binary_) text("\n");
  }
  template <class T>
  void number(T value) {
    if (!binary_) return token(format_number(value));
    raw<char>(sizeof value);
    raw(value);
  }

  void flush() {
    if (!buffer_.empty()) sink_->write(buffer_.data(), buffer_.size());
    flushed_ += static_cast<int64_t>(buffer_.size());
    buffer_.clear();
  }
  void commit() {
    flush();
    sink_->commit();
  }

 private:
  static constexpr size_t kBufferSize = 1 << 18;

  std::unique_ptr<Sink> sink_;
  bool binary_;
  std::string buffer_;
  int64_t flushed_ = 0;
};

// Writes a file whole or not at all. `print` writes the header too, if the object has one.
template <class Print>
void write_file(const Location& location, bool binary, Print print) {
  in_context([&] { return location.describe(); },
             [&] {
               Writer writer(open_sink(location), binary);
               print(writer);
               writer.commit();
             });
}

}  // namespace kx
