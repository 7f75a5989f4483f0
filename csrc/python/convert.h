// Conversions between Python objects and the core's types.
//
// Arguments that are only read accept anything array-like, and are copied if their type or layout
// differs. Arguments that are written to must match exactly. Results give their memory to NumPy.
#pragma once

#include <pybind11/numpy.h>
#include <pybind11/pybind11.h>
#include <pybind11/stl.h>

#include "io/streams/location.h"
#include "runtime/array.h"

namespace py = pybind11;

namespace kx::python {

using namespace py::literals;
using NoGil = py::call_guard<py::gil_scoped_release>;

// A str whose bytes need not be UTF-8: others pass through as lone surrogates.
struct Text {
  std::string bytes;
};

// A str is one of Kaldi's extended file names. A path object is taken literally.
struct Name {
  std::string bytes;
  bool literal = false;

  Location input() const { return literal ? Location::file(bytes) : Location::for_reading(bytes); }
  Location output() const { return literal ? Location::file(bytes) : Location::for_writing(bytes); }
};

// Thrown when a model or a transform turns out to be in our own format, which Python parses. A
// pipe cannot be opened again, so its bytes go along.
struct OwnFormat {
  std::string source, data;
};

template <class T>
py::array_t<T> to_numpy(Buffer<T>&& values, std::vector<py::ssize_t> shape) {
  auto owned = std::make_unique<Buffer<T>>(std::move(values));
  const py::capsule owner(owned.get(), [](void* p) { delete static_cast<Buffer<T>*>(p); });
  return py::array_t<T>(std::move(shape), owned.release()->data(), owner);
}

// A read-only array on memory that `owner` keeps alive.
template <class T>
py::array_t<T> borrow(const Buffer<T>& values, py::handle owner) {
  py::array_t<T> array(static_cast<py::ssize_t>(values.size()), values.data(), owner);
  array.attr("setflags")(false);
  return array;
}

template <class T>
Matrix<T> copy(MatrixView<const T> view) {
  Matrix<T> matrix(view.rows, view.cols);
  std::copy_n(view.data, view.size(), matrix.values.data());
  return matrix;
}

template <class T>
Buffer<T> copy(Span<const T> span) {
  return Buffer<T>(span.begin(), span.end());
}

// Holds the array behind a Span or a MatrixView for the length of a call.
template <class T>
struct Borrowed {
  using Array = py::array_t<std::remove_const_t<T>, py::array::c_style | py::array::forcecast>;
  py::object array;
  T* data = nullptr;
  int32_t shape[2] = {0, 0};

  bool load(py::handle source, int rank) {
    if (!std::is_const_v<T> && !Array::check_(source)) return false;
    Array loaded = Array::ensure(source);
    if (!loaded || loaded.ndim() != rank) return false;
    for (int i = 0; i < rank; ++i) {
      if (loaded.shape(i) > INT32_MAX) return false;
      shape[i] = static_cast<int32_t>(loaded.shape(i));
    }
    if constexpr (std::is_const_v<T>) {
      data = loaded.data();
    } else {
      data = loaded.mutable_data();
    }
    array = std::move(loaded);
    return true;
  }
};

// A result that Python gets as one of the named tuples that define_result has made.
template <class... Fields>
struct Named {
  const char* type;
  std::tuple<Fields...> fields;
};

template <class... Fields>
Named<Fields...> named(const char* type, Fields... fields) {
  return {type, {std::move(fields)...}};
}

inline py::handle this_module;

inline void define_result(const char* type, const char* fields) {
  this_module.attr(type) = py::module_::import("collections")
                               .attr("namedtuple")(type, fields, "module"_a = "kaldiext._core");
}

void install_stream_hooks(py::module_& module);
void bind_tables(py::module_& module);
void bind_models(py::module_& module);
void bind_lattices(py::module_& module);
void bind_features(py::module_& module);
void bind_search(py::module_& module);
void bind_training(py::module_& module);
void bind_language_models(py::module_& module);
void bind_transcripts(py::module_& module);

}  // namespace kx::python

namespace pybind11::detail {

template <class View, class T, int kRank>
struct view_caster {
  PYBIND11_TYPE_CASTER(View, const_name("numpy.ndarray"));
  kx::python::Borrowed<T> held;

  bool load(handle source, bool) {
    if (!held.load(source, kRank)) return false;
    if constexpr (kRank == 1) {
      value = {held.data, static_cast<size_t>(held.shape[0])};
    } else {
      value = {held.data, held.shape[0], held.shape[1]};
    }
    return true;
  }
};

template <class T>
struct type_caster<kx::Span<T>> : view_caster<kx::Span<T>, T, 1> {};
template <class T>
struct type_caster<kx::MatrixView<T>> : view_caster<kx::MatrixView<T>, T, 2> {};

template <class... Fields>
struct type_caster<kx::python::Named<Fields...>> {
  static constexpr auto name = const_name("tuple");
  static handle cast(kx::python::Named<Fields...> result, return_value_policy, handle) {
    const object fields = pybind11::cast(std::move(result.fields));
    return kx::python::this_module.attr(result.type)(*fields).release();
  }
};

template <class T>
struct type_caster<std::vector<T, kx::RawAllocator<T>>> {
  static constexpr auto name = const_name("numpy.ndarray");
  static handle cast(kx::Buffer<T> values, return_value_policy, handle) {
    const auto size = static_cast<ssize_t>(values.size());
    return kx::python::to_numpy(std::move(values), {size}).release();
  }
};

template <class T>
struct type_caster<kx::Matrix<T>> {
  static constexpr auto name = const_name("numpy.ndarray");
  static handle cast(kx::Matrix<T> matrix, return_value_policy, handle) {
    return kx::python::to_numpy(std::move(matrix.values), {matrix.rows, matrix.cols}).release();
  }
};

template <>
struct type_caster<kx::python::Text> {
  PYBIND11_TYPE_CASTER(kx::python::Text, const_name("str"));

  bool load(handle source, bool) {
    if (!PyUnicode_Check(source.ptr())) return false;
    value.bytes = source.attr("encode")("utf-8", "surrogateescape").cast<bytes>();
    return true;
  }
  static handle cast(const kx::python::Text& text, return_value_policy, handle) {
    return PyUnicode_DecodeUTF8(text.bytes.data(), static_cast<ssize_t>(text.bytes.size()),
                                "surrogateescape");
  }
};

template <>
struct type_caster<kx::python::Name> {
  PYBIND11_TYPE_CASTER(kx::python::Name, const_name("str | os.PathLike[str]"));

  bool load(handle source, bool) {
    value.literal = !PyUnicode_Check(source.ptr());
    if (value.literal && !hasattr(source, "__fspath__")) return false;
    value.bytes = module_::import("os").attr("fsencode")(source).cast<bytes>();
    return true;
  }
};

}  // namespace pybind11::detail
