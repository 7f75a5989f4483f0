#include <fcntl.h>
#include <sys/stat.h>
#include <unistd.h>

#include <atomic>
#include <cstdio>
#include <cstdlib>

#include "io/streams/descriptor.h"
#include "io/streams/stream.h"
#include "runtime/error.h"

namespace kx {
namespace {

class DirectSink : public Sink {
 public:
  explicit DirectSink(int fd) : out_(fd) {}
  explicit DirectSink(const std::string& command) : out_(command, true) {}
  void write(const char* data, size_t size) override { out_.write(data, size); }
  void commit() override { out_.close(); }

 private:
  Descriptor out_;
};

class AtomicFileSink : public Sink {
 public:
  explicit AtomicFileSink(const std::string& path)
      : path_(path),
        partial_(partial_name(path)),
        out_(open(partial_.c_str(), O_WRONLY | O_CREAT | O_TRUNC | O_CLOEXEC, 0666)) {}
  ~AtomicFileSink() override {
    if (!partial_.empty()) unlink(partial_.c_str());
  }
  void write(const char* data, size_t size) override { out_.write(data, size); }
  void commit() override {
    out_.close();
    const bool installed = stream_hooks().install && stream_hooks().install(partial_, path_);
    if (!installed && std::rename(partial_.c_str(), path_.c_str()) != 0) fail_with_errno();
    partial_.clear();
  }

 private:
  // Hidden, so that a pattern such as lat.*.gz never matches it.
  static std::string partial_name(const std::string& path) {
    static std::atomic<int> count{0};
    const size_t name = path.rfind('/') + 1;
    return concat(path.substr(0, name), ".", path.substr(name, 200), ".", getpid(), "-", count++,
                  ".partial");
  }

  std::string path_, partial_;
  Descriptor out_;
};

class MemorySink : public Sink {
 public:
  explicit MemorySink(std::string& bytes) : bytes_(bytes) {}
  void write(const char* data, size_t size) override { bytes_.append(data, size); }
  void commit() override {}

 private:
  std::string& bytes_;
};

std::unique_ptr<Sink> open_file(const std::string& path) {
  struct stat status;
  const bool special = stat(path.c_str(), &status) == 0 && !S_ISREG(status.st_mode);
  // /dev/stdout and /dev/fd/N can lead to a regular file that the shell already holds open.
  if (special || path.rfind("/dev/std", 0) == 0 || path.rfind("/dev/fd/", 0) == 0) {
    return std::make_unique<DirectSink>(open(path.c_str(), O_WRONLY | O_APPEND | O_CLOEXEC));
  }
  // Recipes spread archives over disks by making links before the files exist: write through
  // those. A link to an existing file is replaced, so that the file it shares stays as it is.
  char target[4096];
  const ssize_t size = readlink(path.c_str(), target, sizeof target);
  if (size > 0 && access(path.c_str(), F_OK) != 0) {
    const std::string folder = target[0] == '/' ? "" : path.substr(0, path.rfind('/') + 1);
    return std::make_unique<AtomicFileSink>(folder + std::string(target, size));
  }
  return std::make_unique<AtomicFileSink>(path);
}

}  // namespace

std::unique_ptr<Sink> open_raw_sink(const Location& location) {
  require(location.target.find('\0') == std::string::npos, "the name holds a zero byte");
  if (location.kind == Location::Kind::kPipe) return std::make_unique<DirectSink>(location.target);
  if (location.kind == Location::Kind::kStandard) {
    return std::make_unique<DirectSink>(fcntl(STDOUT_FILENO, F_DUPFD_CLOEXEC, 0));
  }
  return open_file(location.target);
}

std::unique_ptr<Sink> open_sink(const Location& location) {
  if (location.kind != Location::Kind::kFile || !ends_with(location.target, ".gz"))
    return open_raw_sink(location);
  require(bool(stream_hooks().gzip), "the name ends in .gz, and no compressor is set");
  return stream_hooks().gzip(open_raw_sink(location));
}

std::unique_ptr<Sink> memory_sink(std::string& bytes) {
  return std::make_unique<MemorySink>(bytes);
}

}  // namespace kx
