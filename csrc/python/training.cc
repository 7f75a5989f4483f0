#include "python/gmm_arrays.h"
#include "training/chain_posteriors.h"
#include "training/first_alignments.h"
#include "training/tree_builder.h"
#include "training/tree_stats.h"

namespace kx::python {
namespace {

using Events = MatrixView<const int32_t>;
using Sums = MatrixView<const double>;

template <class T>
py::array_t<T> borrow_rows(MatrixView<const T> view, py::handle owner) {
  return py::array_t<T>({view.rows, view.cols}, view.data, owner);
}

void bind_hmms(py::module_& module) {
  define_result("TransitionArrays", "states log_probs");
  define_result("ChainPosteriors", "of_labels best");
  module.def(
      "chain_posteriors",
      [](Span<const int32_t> labels, Span<const float> pauses, double phone_loop, double pause_loop,
         double jump, MatrixView<const float> likelihoods, Span<const int32_t> firsts,
         int32_t width) {
        ChainPosteriors found = chain_posteriors({labels, pauses, phone_loop, pause_loop, jump},
                                                 likelihoods, firsts, width);
        return named("ChainPosteriors", std::move(found.of_labels), std::move(found.best));
      },
      NoGil(), "labels"_a, "pauses"_a, "phone_loop"_a, "pause_loop"_a, "jump"_a, "likelihoods"_a,
      "firsts"_a, "width"_a);
  py::class_<Topology>(module, "Topology")
      .def(py::init([](const Name& name) { return read_file(name.input(), read_topology); }),
           "source"_a)
      .def("num_classes", &Topology::num_classes)
      .def(
          "transitions_for",
          [](const Topology& self, const Tree& tree) { return TransitionModel(self, tree); },
          NoGil(), "tree"_a);
  module.def(
      "transition_arrays",
      [](const TransitionModel& model) {
        Buffer<int32_t> states;
        Buffer<float> log_probs;
        for (int32_t id = 1; id <= model.num_ids(); ++id)
          states.push_back(model[id].state), log_probs.push_back(model.log_prob(id));
        return named("TransitionArrays", std::move(states), std::move(log_probs));
      },
      "model"_a);
  module.def("with_log_probs", &TransitionModel::with_log_probs, NoGil(), "model"_a, "log_probs"_a);
  module.def("equal_alignment", &equal_alignment, NoGil(), "graph"_a, "frames"_a, "seed"_a);
  py::class_<AlignmentConverter>(module, "AlignmentConverter")
      .def(py::init<const TransitionModel&, const Tree&, const TransitionModel&,
                    std::vector<int32_t>>(),
           py::keep_alive<1, 2>(), py::keep_alive<1, 3>(), py::keep_alive<1, 4>(), "old"_a,
           "tree"_a, "new"_a, "phone_map"_a)
      .def("convert", &AlignmentConverter::convert, NoGil(), "ids"_a);
}

void bind_trees(py::module_& module) {
  py::class_<TreeStats>(module, "TreeStats")
      .def(py::init<int32_t, int32_t>(), "width"_a, "dim"_a)
      .def("add", &TreeStats::add, NoGil(), "model"_a, "ids"_a, "x"_a, "centre"_a, "independent"_a)
      .def("merge", &TreeStats::merge, NoGil(), "events"_a, "sums"_a)
      .def("arrays", [](py::object self) {
        const TreeStats& stats = self.cast<TreeStats&>();
        return py::make_tuple(borrow_rows(stats.events(), self), borrow_rows(stats.sums(), self));
      });
  module.def("own_loglikes", &own_loglikes, "sums"_a, "variance_floor"_a);
  module.def(
      "build_tree",
      [](Events events, Sums sums,
         const std::vector<std::tuple<std::vector<int32_t>, int32_t, bool>>& listed,
         const std::vector<std::vector<int32_t>>& questions, int32_t centre, int32_t most_leaves,
         double least_gain, double most_loss, int32_t multiple, double variance_floor) {
        std::vector<Root> roots;
        for (const auto& [phones, classes, split] : listed)
          roots.push_back({phones, classes, split});
        return build_tree(events, sums, roots, questions,
                          {centre, most_leaves, least_gain, most_loss, multiple, variance_floor});
      },
      NoGil(), "events"_a, "sums"_a, "roots"_a, "questions"_a, "centre"_a, "most_leaves"_a,
      "least_gain"_a, "most_loss"_a, "multiple"_a, "variance_floor"_a);
}

}  // namespace

void bind_training(py::module_& module) {
  bind_hmms(module);
  bind_trees(module);
}

}  // namespace kx::python
