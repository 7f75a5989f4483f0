// Unbuffered byte streams: files, pipes, the standard streams and memory.
//
// Errors give the cause alone; Reader and Writer add the name of the stream.
#pragma once

#include <cstdint>
#include <exception>
#include <functional>
#include <memory>
#include <string>

#include "io/streams/location.h"

namespace kx {

// The reader of our output has left, as `head` does. This is no fault of the input, so it is not an
// Error. A command that we started ourselves and that stops reading is an Error.
struct ClosedOutput : std::exception {};

class Source {
 public:
  virtual ~Source() = default;
  // Reads 1 to `size` bytes, or returns 0 at the end. A pipe whose command failed throws there.
  virtual size_t read(char* data, size_t size) = 0;
  // The bytes still to come, or -1 if that is unknown.
  virtual int64_t remaining() const { return -1; }
  // Passes over `size` bytes without reading them, if the source can. It says whether it did.
  virtual bool seek_ahead(int64_t /*size*/) { return false; }
  // Whether an error can still come at the end: a command's status, or a checksum.
  virtual bool checks_at_end() const { return false; }
};

class Sink {
 public:
  // Without commit(), a file is left as it was before.
  virtual ~Sink() = default;
  virtual void write(const char* data, size_t size) = 0;
  virtual void commit() = 0;
};

// What the core borrows from the program around it, so that it links to no library. Set once,
// before any stream is opened.
struct StreamHooks {
  std::function<std::unique_ptr<Source>(std::unique_ptr<Source>)> gunzip;
  std::function<std::unique_ptr<Sink>(std::unique_ptr<Sink>)> gzip;
  std::function<void()> on_signal;  // Called when a signal breaks a wait; it may throw.
  // Renames a whole new file to its place, in place of rename(). It says whether it did.
  std::function<bool(const std::string& from, const std::string& to)> install;
  std::function<void(const std::string& path)> on_read;  // Called for each file that is opened.
};
StreamHooks& stream_hooks();

// The bytes as they are stored.
std::unique_ptr<Source> open_raw_source(const Location& location);
std::unique_ptr<Source> memory_source(std::string bytes);
// Undoes what the first bytes show: gzip, UTF-16 and byte-order marks.
std::unique_ptr<Source> decode(std::unique_ptr<Source> source);

// A regular file is written beside its place and renamed on commit. A name in .gz is compressed.
std::unique_ptr<Sink> open_sink(const Location& location);
// The same, but it never compresses.
std::unique_ptr<Sink> open_raw_sink(const Location& location);
std::unique_ptr<Sink> memory_sink(std::string& bytes);

}  // namespace kx
