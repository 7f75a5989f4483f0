// A POSIX file descriptor, and the shell command at its other end if it is a pipe.
#pragma once

#include <sys/types.h>

#include <string>

namespace kx {

class Descriptor {
 public:
  // Throws the cause in errno if `fd` is negative.
  explicit Descriptor(int fd);
  Descriptor(const std::string& command, bool writing);
  Descriptor(const Descriptor&) = delete;
  Descriptor& operator=(const Descriptor&) = delete;
  ~Descriptor();

  int fd() const { return fd_; }
  size_t read(char* data, size_t size);
  void write(const char* data, size_t size);
  // Throws if closing fails, or if the command did.
  void close();

 private:
  int wait_for_command();

  int fd_ = -1;
  pid_t command_ = -1;
};

[[noreturn]] void fail_with_errno();

}  // namespace kx
