#include <doctest/doctest.h>

#include "criteria/forward_backward.h"
#include "io/lattice_io.h"
#include "scoring/best_path.h"
#include "tests/support.h"

using namespace kx;
using namespace kx::test;

namespace {

// Two phones of one state. Ids 1 and 2 are phone 1's loop and exit; 3 and 4 are phone 2's.
TransitionModel two_phones() {
  Reader reader = reader_of(
      "<TransitionModel> <Topology> <TopologyEntry> <ForPhones> 1 2 </ForPhones> "
      "<State> 0 <PdfClass> 0 <Transition> 0 0.5 <Transition> 1 0.5 </State> <State> 1 </State> "
      "</TopologyEntry> </Topology> <Triples> 2 1 0 0 2 0 1 </Triples> "
      "<LogProbs> [ 0 -0.7 -0.7 -0.7 -0.7 ] </LogProbs> </TransitionModel>");
  return TransitionModel(reader);
}

Lattice parse(const std::string& lines) {
  Reader reader = reader_of("\n" + lines);
  return read_lattice(reader);
}

LatticeStats run(Lattice lattice, const Buffer<int32_t>& reference, Accuracy accuracy) {
  const TransitionModel model = two_phones();
  AccuracyOptions options;
  options.accuracy = accuracy;
  const AccuracyMeasure metric(model, options);
  BatchCompiler compiler(&model, &metric);
  compiler.add(lattice, reference, {}, -1);
  return forward_backward(compiler.finish(), {}, 1, 1);
}

// The reference, or phone 1 throughout, split inside a phone and ending on a final weight.
const char kTwoPaths[] = "0 1 7 0,0,2\n1 2 8 0,0,1_4_3\n1 3 9 1,0,1\n2\n3 0,0,1_1\n";
const double kRight = 1 / (1 + std::exp(-1.0));

}  // namespace

TEST_CASE("frame accuracy has its closed form") {
  const LatticeStats stats = run(parse(kTwoPaths), {2, 1, 4, 3}, Accuracy::kPhoneFrame);
  CHECK(distance(stats.log_totals[0], -std::log(kRight)) <= 1e-12);
  CHECK(distance(stats.accuracies[0], 4 * kRight + 2 * (1 - kRight)) <= 1e-12);
  CHECK(distance(stats.slot_weights[2], 2 * kRight * (1 - kRight)) <=
        1e-12);  // The reference's third frame.
}

TEST_CASE("phone accuracy follows phones across arcs") {
  CHECK(distance(run(parse(kTwoPaths), {2, 1, 4, 3}, Accuracy::kPhone).accuracies[0],
                 2 * kRight + (1 - kRight)) <= 1e-6);
}

TEST_CASE("a repeated one state phone splits in either order") {
  CHECK(distance(run(parse("0 0,0,2_1_2_1\n"), {2, 1, 2, 1}, Accuracy::kPhone).accuracies[0], 2) <=
        1e-6);
  CHECK(distance(run(parse("0 0,0,1_2_1_2\n"), {2, 1, 2, 1}, Accuracy::kPhone).accuracies[0], 2) <=
        1e-6);
  CHECK(distance(run(parse("0 0,0,2_1_2_1\n"), {1, 2, 1, 2}, Accuracy::kPhone).accuracies[0], 2) <=
        1e-6);
}

TEST_CASE("every format keeps the best path") {
  for (const bool binary : {true, false}) {
    for (const bool compact : {true, false}) {
      Reader reader = reader_of(
          written(binary, [&](Writer& w) { write_lattice(w, parse(kTwoPaths), compact); }));
      Lattice lattice = read_lattice(reader);
      trim_and_sort(lattice);
      CHECK((best_path(lattice, 1, 1).ids == Buffer<int32_t>{2, 1, 4, 3}));
      CHECK((best_path(lattice, -1, 1).words == Buffer<int32_t>{7, 9}));
    }
  }
}

TEST_CASE("unusable lattices say why") {
  CHECK_THROWS_WITH_AS(run(parse(""), {2}, Accuracy::kNone), doctest::Contains("empty"), Error);
  CHECK_THROWS_WITH_AS(run(parse("0 1 0 0,0,2\n1 0 0\n1\n"), {2}, Accuracy::kNone),
                       doctest::Contains("cycle"), Error);
  CHECK_THROWS_WITH_AS(run(parse("0 1 0 0,0,2\n"), {2}, Accuracy::kNone),
                       doctest::Contains("no complete path"), Error);
  CHECK_THROWS_WITH_AS(run(parse("0 nan,0,2\n"), {2}, Accuracy::kNone), doctest::Contains("NaN"),
                       Error);
  CHECK_THROWS_WITH_AS(run(parse("0 0,0,9\n"), {2}, Accuracy::kNone),
                       doctest::Contains("another system"), Error);
}

TEST_CASE("edit distance counts each kind") {
  const Edits edits =
      edit_distance(Buffer<int32_t>{1, 2, 3, 4, 5, 6}, Buffer<int32_t>{2, 3, 9, 5, 6, 7});
  CHECK((edits.insertions == 1 && edits.deletions == 1 && edits.substitutions == 1));
}
