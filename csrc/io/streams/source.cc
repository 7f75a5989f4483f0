#include <fcntl.h>
#include <sys/stat.h>
#include <unistd.h>

#include <algorithm>

#include "io/streams/descriptor.h"
#include "io/streams/stream.h"
#include "runtime/error.h"

namespace kx {
namespace {

class FileSource : public Source {
 public:
  FileSource(int fd, int64_t offset) : file_(fd) {
    struct stat status;
    if (fstat(fd, &status) != 0) fail_with_errno();
    if (offset >= 0 && lseek(fd, offset, SEEK_SET) < 0) fail_with_errno();
    if (S_ISREG(status.st_mode) && status.st_size > 0) {
      remaining_ = status.st_size - lseek(fd, 0, SEEK_CUR);
      require(offset < status.st_size, "the offset is past the end of the file, which has ",
              status.st_size, " bytes");
    }
  }
  size_t read(char* data, size_t size) override {
    const size_t count = file_.read(data, size);
    remaining_ = std::max<int64_t>(remaining_ - static_cast<int64_t>(count), -1);
    return count;
  }
  int64_t remaining() const override { return remaining_; }
  bool seek_ahead(int64_t size) override {
    if (size > remaining_ || lseek(file_.fd(), size, SEEK_CUR) < 0) return false;
    remaining_ -= size;
    return true;
  }

 private:
  Descriptor file_;
  int64_t remaining_ = -1;
};

class PipeSource : public Source {
 public:
  explicit PipeSource(const std::string& command) : pipe_(command, false) {}
  size_t read(char* data, size_t size) override {
    if (pipe_.fd() < 0) return 0;
    const size_t count = pipe_.read(data, size);
    if (count == 0) pipe_.close();
    return count;
  }
  bool checks_at_end() const override { return true; }

 private:
  Descriptor pipe_;
};

// Some bytes, and then another source if there is one.
class PrefixedSource : public Source {
 public:
  PrefixedSource(std::string prefix, std::unique_ptr<Source> rest)
      : prefix_(std::move(prefix)), rest_(std::move(rest)) {}
  size_t read(char* data, size_t size) override {
    const size_t count = prefix_.copy(data, size, used_);
    used_ += count;
    return count > 0 || !rest_ ? count : rest_->read(data, size);
  }
  int64_t remaining() const override {
    const int64_t later = rest_ ? rest_->remaining() : 0;
    return later < 0 ? -1 : later + static_cast<int64_t>(prefix_.size() - used_);
  }
  bool seek_ahead(int64_t size) override {
    return used_ == prefix_.size() && rest_ && rest_->seek_ahead(size);
  }
  bool checks_at_end() const override { return rest_ && rest_->checks_at_end(); }

 private:
  std::string prefix_;
  size_t used_ = 0;
  std::unique_ptr<Source> rest_;
};

// Appends from `source` until `bytes` has `size` bytes or the source ends.
void top_up(Source& source, std::string& bytes, size_t size) {
  size_t have = bytes.size();
  bytes.resize(size);
  while (have < size) {
    const size_t count = source.read(&bytes[have], size - have);
    if (count == 0) break;
    have += count;
  }
  bytes.resize(have);
}

class Utf16Source : public Source {
 public:
  Utf16Source(std::unique_ptr<Source> source, bool big_endian)
      : source_(std::move(source)), big_endian_(big_endian) {}
  size_t read(char* data, size_t size) override {
    if (used_ == utf8_.size()) convert_block();
    const size_t count = utf8_.copy(data, size, used_);
    used_ += count;
    return count;
  }
  bool checks_at_end() const override { return source_->checks_at_end(); }

 private:
  void convert_block() {
    std::string block;
    top_up(*source_, block, 1 << 14);
    const auto unit = [&](size_t i) -> uint32_t {
      require(i + 1 < block.size(), "the UTF-16 text ends inside a character");
      const uint8_t first = block[i], second = block[i + 1];
      return big_endian_ ? first << 8 | second : second << 8 | first;
    };
    utf8_.clear();
    used_ = 0;
    for (size_t i = 0; i < block.size(); i += 2) {
      uint32_t code = unit(i);
      if (code >> 11 == 0x1b) {  // A surrogate pair.
        i += 2;
        if (i == block.size()) top_up(*source_, block, i + 2);
        require(code < 0xdc00 && unit(i) >> 10 == 0x37, "the UTF-16 text has a broken character");
        code = 0x10000 + ((code & 0x3ff) << 10 | (unit(i) & 0x3ff));
      }
      const int extra = (code >= 0x80) + (code >= 0x800) + (code >= 0x10000);
      constexpr uint32_t kLead[] = {0, 0xc0, 0xe0, 0xf0};
      utf8_ += static_cast<char>(kLead[extra] | code >> 6 * extra);
      for (int k = extra; k-- > 0;) utf8_ += static_cast<char>(0x80 | (code >> 6 * k & 0x3f));
    }
  }

  std::unique_ptr<Source> source_;
  bool big_endian_;
  std::string utf8_;
  size_t used_ = 0;
};

std::unique_ptr<Source> decode_text(std::string head, std::unique_ptr<Source> source) {
  const auto take = [&](std::string_view mark) {
    const bool found = head.compare(0, mark.size(), mark) == 0;
    if (found) head.erase(0, mark.size());
    return found;
  };
  // Unmarked UTF-16 has a zero in every other byte, which no Kaldi format starts with.
  const auto zeros_at = [&](int i) {
    return head.size() == 4 && !head[i] && !head[i + 2] && head[1 - i] && head[3 - i];
  };
  const bool little = take("\xff\xfe") || zeros_at(1);
  const bool big = !little && (take("\xfe\xff") || zeros_at(0));
  if (!little && !big) take("\xef\xbb\xbf");
  source = std::make_unique<PrefixedSource>(std::move(head), std::move(source));
  if (little || big) return std::make_unique<Utf16Source>(std::move(source), big);
  return source;
}

}  // namespace

std::unique_ptr<Source> open_raw_source(const Location& location) {
  require(location.target.find('\0') == std::string::npos, "the name holds a zero byte");
  if (location.kind == Location::Kind::kPipe) return std::make_unique<PipeSource>(location.target);
  const bool standard = location.kind == Location::Kind::kStandard;
  if (stream_hooks().on_read) stream_hooks().on_read(standard ? "/dev/stdin" : location.target);
  const int fd = standard ? fcntl(STDIN_FILENO, F_DUPFD_CLOEXEC, 0)
                          : open(location.target.c_str(), O_RDONLY | O_CLOEXEC);
  return std::make_unique<FileSource>(fd, location.offset);
}

std::unique_ptr<Source> memory_source(std::string bytes) {
  return std::make_unique<PrefixedSource>(std::move(bytes), nullptr);
}

std::unique_ptr<Source> decode(std::unique_ptr<Source> source) {
  std::string head;
  top_up(*source, head, 4);
  if (head.compare(0, 3, "\x1f\x8b\x08") == 0) {
    require(bool(stream_hooks().gunzip), "the data is gzipped, and no decompressor is set");
    source = stream_hooks().gunzip(std::make_unique<PrefixedSource>(head, std::move(source)));
    head.clear();
    top_up(*source, head, 4);
  }
  return decode_text(std::move(head), std::move(source));
}

}  // namespace kx
