// Lends the core gzip, from the zlib-ng package, and Python's signal handlers. That way a build
// needs no system library. Also lets Python see the files that the core reads and replaces.
#include <atomic>

#include "io/streams/stream.h"
#include "python/convert.h"
#include "runtime/error.h"

namespace kx::python {
namespace {

constexpr int kGzipFormat = 31;

// A Python object that may be dropped without the GIL.
struct Held {
  py::object object;
  ~Held() {
    const py::gil_scoped_acquire gil;
    object = py::object();
  }
};

py::module_ zlib() { return py::module_::import("zlib_ng.zlib_ng"); }

class Gunzip : public Source {
 public:
  explicit Gunzip(std::unique_ptr<Source> source) : source_(std::move(source)) {}

  size_t read(char* data, size_t size) override {
    for (;;) {
      if (input_.empty() && !more_output_) {
        input_.resize(1 << 16);
        input_.resize(source_->read(input_.data(), input_.size()));
        require(!input_.empty() || !member_.object,
                "the gzip data ends too soon (is it truncated?)");
        if (input_.empty()) return 0;
      }
      if (const size_t count = inflate(data, size)) return count;
    }
  }
  bool checks_at_end() const override { return true; }

 private:
  size_t inflate(char* data, size_t size) {
    if (!member_.object) input_.erase(0, input_.find_first_not_of('\0'));  // Padding.
    if (!member_.object && input_.empty()) return 0;
    const py::gil_scoped_acquire gil;
    try {
      if (!member_.object) member_.object = zlib().attr("decompressobj")(kGzipFormat);
      const py::bytes output = member_.object.attr("decompress")(py::bytes(input_), size);
      const bool ended = member_.object.attr("eof").cast<bool>();
      input_ = member_.object.attr(ended ? "unused_data" : "unconsumed_tail").cast<py::bytes>();
      if (ended) member_.object = py::object();
      const size_t count = std::string_view(output).copy(data, size);
      more_output_ = !ended && count == size;
      return count;
    } catch (py::error_already_set& error) {
      if (!error.matches(zlib().attr("error"))) throw;
      fail("the gzip data is corrupt (", std::string(py::str(error.value())), ")");
    }
  }

  std::unique_ptr<Source> source_;
  std::string input_;
  Held member_;  // The decompressor, while a member of the file is under way.
  bool more_output_ = false;
};

class Gzip : public Sink {
 public:
  explicit Gzip(std::unique_ptr<Sink> sink) : sink_(std::move(sink)) {
    constexpr int kLevel = 3, kDeflated = 8;
    const py::gil_scoped_acquire gil;
    compressor_.object = zlib().attr("compressobj")(kLevel, kDeflated, kGzipFormat);
  }
  void write(const char* data, size_t size) override {
    pass_on([&] {
      return compressor_.object.attr("compress")(
          py::memoryview::from_memory(data, static_cast<py::ssize_t>(size)));
    });
  }
  void commit() override {
    pass_on([&] { return compressor_.object.attr("flush")(); });
    sink_->commit();
  }

 private:
  template <class Call>
  void pass_on(Call call) {
    std::string output;
    {
      const py::gil_scoped_acquire gil;
      output = py::bytes(call());
    }
    sink_->write(output.data(), output.size());
  }

  std::unique_ptr<Sink> sink_;
  Held compressor_;
};

// A Python function that any thread may call. It is never freed, because it outlives Python.
class Callback {
 public:
  void set(const py::object& function) {
    *function_ = function;
    is_set_ = !function.is_none();
  }
  // Says whether there was a function to call.
  template <class... Paths>
  bool operator()(const Paths&... paths) const {
    if (!is_set_) return false;
    const py::gil_scoped_acquire gil;
    const py::object function = *function_;
    if (!function.is_none()) function(py::bytes(paths)...);
    return !function.is_none();
  }

 private:
  py::object* function_ = new py::object();
  std::atomic<bool> is_set_{false};
};

Callback install_callback, read_callback;

}  // namespace

void install_stream_hooks(py::module_& module) {
  StreamHooks& hooks = stream_hooks();
  hooks.gunzip = [](std::unique_ptr<Source> source) {
    return std::make_unique<Gunzip>(std::move(source));
  };
  hooks.gzip = [](std::unique_ptr<Sink> sink) { return std::make_unique<Gzip>(std::move(sink)); };
  hooks.install = std::cref(install_callback);
  hooks.on_read = [](const std::string& path) { read_callback(path); };
  module.def("set_install_hook", [](const py::object& hook) { install_callback.set(hook); });
  module.def("set_read_hook", [](const py::object& hook) { read_callback.set(hook); });
  hooks.on_signal = [] {
    const py::gil_scoped_acquire gil;
    if (PyErr_CheckSignals() != 0) throw py::error_already_set();
  };
}

}  // namespace kx::python
