#include "io/streams/descriptor.h"

#include <fcntl.h>
#include <signal.h>
#include <spawn.h>
#include <sys/wait.h>
#include <unistd.h>

#include <cerrno>
#include <mutex>
#include <system_error>
#include <utility>

#include "io/streams/stream.h"
#include "runtime/error.h"

extern char** environ;

namespace kx {
namespace {

template <class Call>
size_t retry_on_signal(Call call) {
  for (;;) {
    const ssize_t result = call();
    if (result >= 0) return static_cast<size_t>(result);
    if (errno != EINTR) fail_with_errno();
    if (stream_hooks().on_signal) stream_hooks().on_signal();
  }
}

}  // namespace

StreamHooks& stream_hooks() {
  static StreamHooks hooks;
  return hooks;
}

void fail_with_errno() { fail(std::generic_category().message(errno)); }

Descriptor::Descriptor(int fd) : fd_(fd) {
  if (fd < 0) fail_with_errno();
}

Descriptor::Descriptor(const std::string& command, bool writing) {
  // No other thread's command may start before both ends are marked, or it would hold them open.
  static std::mutex starting;
  const std::lock_guard<std::mutex> lock(starting);
  int ends[2];
  if (pipe(ends) != 0) fail_with_errno();
  for (const int end : ends) fcntl(end, F_SETFD, FD_CLOEXEC);
  const int ours = ends[writing ? 1 : 0], theirs = ends[writing ? 0 : 1];

  posix_spawn_file_actions_t actions;
  posix_spawn_file_actions_init(&actions);
  posix_spawn_file_actions_adddup2(&actions, theirs, writing ? STDIN_FILENO : STDOUT_FILENO);
  // Python ignores SIGPIPE, but shell pipelines rely on it to end.
  posix_spawnattr_t attributes;
  posix_spawnattr_init(&attributes);
  sigset_t restored;
  sigemptyset(&restored);
  sigaddset(&restored, SIGPIPE);
  posix_spawnattr_setsigdefault(&attributes, &restored);
  posix_spawnattr_setflags(&attributes, POSIX_SPAWN_SETSIGDEF);
  // With pipefail, "gunzip -c missing.gz | copy-feats ..." fails instead of giving an empty table.
  const char* bash[] = {"bash", "-o", "pipefail", "-c", command.c_str(), nullptr};
  const char* sh[] = {"/bin/sh", "-c", command.c_str(), nullptr};
  int error = 0;
  for (const char** argv : {bash, sh}) {
    error =
        posix_spawnp(&command_, argv[0], &actions, &attributes, const_cast<char**>(argv), environ);
    if (error != ENOENT) break;
  }
  posix_spawnattr_destroy(&attributes);
  posix_spawn_file_actions_destroy(&actions);
  ::close(theirs);
  if (error != 0) {
    ::close(ours);
    errno = error;
    fail_with_errno();
  }
  fd_ = ours;
}

Descriptor::~Descriptor() {
  if (fd_ >= 0) ::close(fd_);
  wait_for_command();
}

size_t Descriptor::read(char* data, size_t size) {
  return retry_on_signal([&] { return ::read(fd_, data, size); });
}

void Descriptor::write(const char* data, size_t size) {
  for (size_t done = 0; done < size;) {
    done += retry_on_signal([&] {
      const ssize_t count = ::write(fd_, data + done, size - done);
      if (count < 0 && errno == EPIPE && command_ < 0) throw ClosedOutput();
      return count;
    });
  }
}

void Descriptor::close() {
  if (::close(std::exchange(fd_, -1)) != 0) fail_with_errno();
  const int status = wait_for_command();
  require(!WIFSIGNALED(status), "the command was ended by signal ", WTERMSIG(status));
  // The shell reports 128 + SIGPIPE when a stage such as head stopped reading on purpose.
  const int code = WEXITSTATUS(status);
  require(code == 0 || code == 128 + SIGPIPE, "the command failed with status ", code);
}

int Descriptor::wait_for_command() {
  int status = 0;
  while (command_ > 0 && waitpid(command_, &status, 0) < 0 && errno == EINTR) {
  }
  command_ = -1;
  return status;
}

}  // namespace kx
