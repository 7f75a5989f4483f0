#include "io/script.h"
#include "io/table.h"
#include "python/convert.h"

namespace kx::python {
namespace {

std::vector<Text> texts(const std::vector<std::string>& strings) {
  std::vector<Text> result;
  for (const std::string& each : strings) result.push_back({each});
  return result;
}

struct ToPython {
  py::object operator()(Ragged<int32_t>& x) {
    return py::make_tuple(std::move(x.begin), std::move(x.values));
  }
  py::object operator()(Posterior& x) {
    return py::make_tuple(std::move(x.ids.begin), std::move(x.ids.values), std::move(x.weights));
  }
  py::object operator()(Tokens& x) { return py::cast(texts(x)); }
  template <class T>
  py::object operator()(T& x) {
    return py::cast(std::move(x));
  }
};

template <class View>
auto copy_array(py::handle value) {
  py::detail::make_caster<View> caster;
  if (!caster.load(value, true)) throw py::type_error("the array has the wrong shape or type");
  return copy(static_cast<View&>(caster));
}

Ragged<int32_t> to_ragged(const py::tuple& parts) {
  Ragged<int32_t> rows{copy_array<Span<const int32_t>>(parts[0]),
                       copy_array<Span<const int32_t>>(parts[1])};
  check_offsets(rows.begin, rows.values.size(), "the frames' offsets");
  return rows;
}

Object from_python(const py::object& value, ObjectKind kind) {
  switch (kind) {
    case ObjectKind::kMatrix:
      return copy_array<MatrixView<const float>>(value);
    case ObjectKind::kDoubleMatrix:
      return copy_array<MatrixView<const double>>(value);
    case ObjectKind::kVector:
      return copy_array<Span<const float>>(value);
    case ObjectKind::kDoubleVector:
      return copy_array<Span<const double>>(value);
    case ObjectKind::kIntVector:
      return copy_array<Span<const int32_t>>(value);
    case ObjectKind::kIntRows:
      return to_ragged(value);
    case ObjectKind::kPosterior: {
      Posterior posterior{to_ragged(value), copy_array<Span<const float>>(py::tuple(value)[2])};
      require(posterior.weights.size() == posterior.ids.values.size(), "each id needs one weight");
      return posterior;
    }
    case ObjectKind::kLattice:
      return value.cast<Lattice>();
    case ObjectKind::kFst:
      return value.cast<Fst>();
    case ObjectKind::kIntPairs:
      return copy_array<MatrixView<const int32_t>>(value);
    case ObjectKind::kTokens: {
      Tokens tokens;
      for (Text& text : value.cast<std::vector<Text>>()) tokens.push_back(std::move(text.bytes));
      return tokens;
    }
    case ObjectKind::kInt:
      return value.cast<int32_t>();
    case ObjectKind::kFloat:
      return value.cast<float>();
    default:
      fail("this kind of object cannot be written");
  }
}

template <class Call>
auto without_gil(Call call) {
  const py::gil_scoped_release release;
  return call();
}

// A path object is a script if its name says so, and else an archive.
ReadSpec read_spec(const Name& name, bool allow_pipes) {
  ReadSpec spec = name.literal ? ReadSpec{name.input(), ends_with(name.bytes, ".scp")}
                               : ReadSpec::parse(name.bytes);
  spec.allow_pipes = allow_pipes;
  return spec;
}

WriteSpec write_spec(const Name& name, const std::optional<Name>& script) {
  require(name.literal || !script, "a script goes inside the specifier, as in ark,scp:a.ark,a.scp");
  if (!name.literal) return WriteSpec::parse(name.bytes);
  require(!script || !ends_with(name.bytes, ".gz"), name.bytes,
          ": a script cannot point into gzip data");
  return {name.output(), script ? script->output() : Location(), true, script.has_value()};
}

WriteOptions write_options(int compression, bool compact) {
  require(compression >= 0 && compression <= 7, "the compression method must be from 1 to 7");
  return {static_cast<Compression>(compression), compact};
}

void bind_readers(py::module_& module) {
  py::class_<TableReader>(module, "TableReader")
      .def(py::init([](const Name& name, ObjectKind kind, bool allow_pipes) {
             return without_gil(
                 [&] { return std::make_unique<TableReader>(read_spec(name, allow_pipes), kind); });
           }),
           "source"_a, "kind"_a, "allow_pipes"_a)
      .def("next",
           [](TableReader& self) -> py::object {
             std::optional<Entry> entry = without_gil([&] { return self.next(); });
             if (!entry) return py::none();
             return py::make_tuple(Text{entry->first}, std::visit(ToPython{}, entry->second));
           })
      .def("take_warnings", [](TableReader& self) { return texts(self.take_warnings()); });

  py::class_<TableIndex>(module, "TableIndex")
      .def(py::init([](const Name& name, ObjectKind kind, bool allow_pipes) {
             return without_gil(
                 [&] { return std::make_unique<TableIndex>(read_spec(name, allow_pipes), kind); });
           }),
           "source"_a, "kind"_a, "allow_pipes"_a)
      .def(
          "find",
          [](TableIndex& self, const Text& key) -> py::object {
            std::optional<Object> object = without_gil([&] { return self.find(key.bytes); });
            return object ? std::visit(ToPython{}, *object) : py::none();
          },
          "key"_a)
      .def(
          "contains", [](TableIndex& self, const Text& key) { return self.contains(key.bytes); },
          NoGil(), "key"_a)
      .def(
          "keys", [](TableIndex& self) { return texts(self.keys()); }, NoGil())
      .def(
          "take_warnings", [](TableIndex& self) { return texts(self.take_warnings()); }, NoGil())
      .def("finish", &TableIndex::finish, NoGil());

  module.def(
      "read_object",
      [](const Name& name, ObjectKind kind) {
        Object object = without_gil([&] { return ObjectLoader(kind).load(name.input()); });
        return std::visit(ToPython{}, object);
      },
      "source"_a, "kind"_a);
  module.def(
      "read_text",
      [](const Name& name) {
        const Location location = name.input();
        return Text{in_context([&] { return location.describe(); },
                               [&] { return Reader(location).rest(); })};
      },
      NoGil(), "source"_a);
}

// For formats that Python parses. Errors give the cause alone.
void bind_bytes(py::module_& module) {
  py::class_<Reader>(module, "ByteReader")
      .def(py::init([](const Name& name) {
             return without_gil([&] { return std::make_unique<Reader>(name.input()); });
           }),
           "source"_a)
      .def(
          "key",
          [](Reader& self) {
            Text key{read_key(self)};
            self.get();
            return key;
          },
          NoGil())
      .def(
          "read",
          [](Reader& self, int64_t size) {
            Buffer<uint8_t> bytes;
            self.append(bytes, size, "bytes");
            return bytes;
          },
          NoGil(), "size"_a)
      .def("some",
           [](Reader& self) { return py::bytes(without_gil([&] { return self.some(); })); });
  module.def(
      "read_script",
      [](const Name& name) {
        const Script script = without_gil([&] { return read_script(name.input()); });
        py::dict lines;
        for (const std::string& key : script.keys)
          lines[py::cast(Text{key})] = Text{script.names.at(key)};
        return lines;
      },
      "source"_a);
}

void bind_writers(py::module_& module) {
  py::class_<TableWriter>(module, "TableWriter")
      .def(py::init([](const Name& name, const std::optional<Name>& script, int compression,
                       bool compact) {
             return without_gil([&] {
               return std::make_unique<TableWriter>(write_spec(name, script),
                                                    write_options(compression, compact));
             });
           }),
           "target"_a, "script"_a, "compression"_a, "compact"_a)
      .def(
          "write",
          [](TableWriter& self, const Text& key, const py::object& value, ObjectKind kind) {
            const Object object = from_python(value, kind);
            without_gil([&] { self.write(key.bytes, object); });
          },
          "key"_a, "value"_a, "kind"_a)
      .def("close", &TableWriter::close, NoGil());

  module.def(
      "write_object",
      [](const Name& name, const py::object& value, ObjectKind kind, bool binary, int compression) {
        const Object object = from_python(value, kind);
        const py::gil_scoped_release release;
        write_file(name.output(), binary, [&](Writer& writer) {
          write_object(writer, object, write_options(compression, true));
        });
      },
      "target"_a, "value"_a, "kind"_a, "binary"_a, "compression"_a);
  module.def(
      "write_pieces",
      [](const Name& name, const py::iterable& pieces) {
        const Location location = name.output();
        const auto attempt = [&](auto action) {
          const py::gil_scoped_release release;
          return in_context([&] { return location.describe(); }, action);
        };
        const std::unique_ptr<Sink> sink = attempt([&] { return open_raw_sink(location); });
        for (const py::handle piece : pieces) {
          // A cast to string_view would keep every piece alive until this call ends.
          const std::string_view bytes = py::reinterpret_borrow<py::bytes>(piece);
          attempt([&] { sink->write(bytes.data(), bytes.size()); });
        }
        attempt([&] { sink->commit(); });
      },
      "target"_a, "pieces"_a);
  module.def(
      "write_bytes",
      [](const Name& name, std::string_view bytes) {
        write_file(name.output(), true, [&](Writer& writer) { writer.text(bytes); });
      },
      NoGil(), "target"_a, "data"_a);
}

}  // namespace

void bind_tables(py::module_& module) {
  py::enum_<ObjectKind>(module, "Kind")
      .value("MATRIX", ObjectKind::kMatrix)
      .value("DOUBLE_MATRIX", ObjectKind::kDoubleMatrix)
      .value("VECTOR", ObjectKind::kVector)
      .value("DOUBLE_VECTOR", ObjectKind::kDoubleVector)
      .value("INT_VECTOR", ObjectKind::kIntVector)
      .value("INT_ROWS", ObjectKind::kIntRows)
      .value("POSTERIOR", ObjectKind::kPosterior)
      .value("LATTICE", ObjectKind::kLattice)
      .value("TOKENS", ObjectKind::kTokens)
      .value("INT", ObjectKind::kInt)
      .value("FLOAT", ObjectKind::kFloat)
      .value("FST", ObjectKind::kFst)
      .value("INT_PAIRS", ObjectKind::kIntPairs)
      .value("HTK_MATRIX", ObjectKind::kHtkMatrix)
      .value("SPHINX_MATRIX", ObjectKind::kSphinxMatrix);
  bind_readers(module);
  bind_bytes(module);
  bind_writers(module);
}

}  // namespace kx::python
