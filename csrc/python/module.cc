// kaldiext._core: validates, converts and releases the GIL. kaldiext/_core.pyi describes it.
#include "io/lattice.h"
#include "io/streams/stream.h"
#include "python/convert.h"
#include "runtime/simd/dispatch.h"

#ifdef __GLIBC__
#include <malloc.h>
#endif

namespace {

PyObject *error_type = nullptr, *bad_utterance_type = nullptr, *own_format_type = nullptr,
         *closed_output_type = nullptr;

void set_error(PyObject* type, const kx::Error& error) {
  PyErr_SetObject(type, py::cast(kx::python::Text{error.what()}).ptr());
}

// Passes free and allocate the same large blocks for every shard. By default glibc gives them back
// to the system each time, and the page faults then cost as much as the arithmetic.
void keep_freed_memory() {
#ifdef __GLIBC__
  mallopt(M_MMAP_THRESHOLD, 32 << 20);
  mallopt(M_TRIM_THRESHOLD, 128 << 20);
  mallopt(M_TOP_PAD, 64 << 20);
#endif
}

void return_freed_memory() {
#ifdef __GLIBC__
  malloc_trim(0);
#endif
}

}  // namespace

PYBIND11_MODULE(_core, module) {
  using namespace kx;
  using namespace py::literals;
  error_type = PyErr_NewExceptionWithDoc(
      "kaldiext.KaldiError", "Bad input. The message names the file, the key and the cause.",
      PyExc_ValueError, nullptr);
  bad_utterance_type = PyErr_NewException("kaldiext._core.BadUtterance", error_type, nullptr);
  own_format_type = PyErr_NewException("kaldiext._core.OwnFormat", error_type, nullptr);
  const py::tuple bases = py::make_tuple(py::handle(PyExc_BrokenPipeError), py::handle(error_type));
  closed_output_type = PyErr_NewException("kaldiext._core.ClosedOutput", bases.ptr(), nullptr);
  module.attr("ClosedOutput") = py::handle(closed_output_type);
  module.attr("OwnFormat") = py::handle(own_format_type);
  module.attr("KaldiError") = py::handle(error_type);
  module.attr("BadUtterance") = py::handle(bad_utterance_type);
  py::register_local_exception_translator([](std::exception_ptr thrown) {
    try {
      if (thrown) std::rethrow_exception(thrown);
    } catch (const python::OwnFormat& found) {
      const python::Text message{found.source + ": expected Kaldi's format, found kaldiext's own"};
      const py::object error = py::handle(own_format_type)(message);
      error.attr("data") = py::bytes(found.data);
      PyErr_SetObject(own_format_type, error.ptr());
    } catch (const ClosedOutput&) {
      PyErr_SetString(closed_output_type, "the reader of the output has closed the pipe");
    } catch (const BadUtterance& error) {
      set_error(bad_utterance_type, error);
    } catch (const Error& error) {
      set_error(error_type, error);
    }
  });

  module.def("instruction_sets", [] {
    std::vector<std::string> names;
    for (const Kernels* each : available_kernels()) names.push_back(each->name);
    return names;
  });
  module.def("instruction_set", [] { return std::string(kernels().name); });
  module.def("has_short_products", [] { return short_kernels() != nullptr; });
  module.def("use_instruction_set", &use_kernels, "name"_a);
  module.def("keep_freed_memory", &keep_freed_memory);
  module.def("return_freed_memory", &return_freed_memory, python::NoGil());
  module.def(
      "zeros", [](uint32_t rows, uint32_t cols) { return Matrix<float>(rows, cols, 0.0f); },
      python::NoGil(), "rows"_a, "cols"_a);

  python::this_module = module;

  python::install_stream_hooks(module);
  python::bind_models(module);
  python::bind_lattices(module);
  python::bind_search(module);
  python::bind_training(module);
  python::bind_language_models(module);
  python::bind_tables(module);
  python::bind_features(module);
  python::bind_transcripts(module);
}
