#include "lattice/forward_backward.h"
#include "lattice/lattice_io.h"
#include "lattice/search.h"
#include "tests/check.h"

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
  Comparison comparison;
  comparison.accuracy = accuracy;
  const Judge judge(model, comparison);
  BatchCompiler compiler(&model, &judge);
  compiler.add(lattice, reference, {}, -1);
  return forward_backward(compiler.finish(), {}, 1, 1);
}

// The reference, or phone 1 throughout, split inside a phone and ending on a final weight.
const char kTwoPaths[] = "0 1 7 0,0,2\n1 2 8 0,0,1_4_3\n1 3 9 1,0,1\n2\n3 0,0,1_1\n";
const double kRight = 1 / (1 + std::exp(-1.0));

}  // namespace

TEST(frame_accuracy_has_its_closed_form) {
  const LatticeStats stats = run(parse(kTwoPaths), {2, 1, 4, 3}, Accuracy::kPhoneFrame);
  CHECK_NEAR(stats.log_totals[0], -std::log(kRight), 1e-12);
  CHECK_NEAR(stats.accuracies[0], 4 * kRight + 2 * (1 - kRight), 1e-12);
  CHECK_NEAR(stats.slot_weights[2], 2 * kRight * (1 - kRight),
             1e-12);  // The reference's third frame.
}

TEST(phone_accuracy_follows_phones_across_arcs) {
  CHECK_NEAR(run(parse(kTwoPaths), {2, 1, 4, 3}, Accuracy::kPhone).accuracies[0],
             2 * kRight + (1 - kRight), 1e-6);
}

TEST(a_repeated_one_state_phone_splits_in_either_order) {
  CHECK_NEAR(run(parse("0 0,0,2_1_2_1\n"), {2, 1, 2, 1}, Accuracy::kPhone).accuracies[0], 2, 1e-6);
  CHECK_NEAR(run(parse("0 0,0,1_2_1_2\n"), {2, 1, 2, 1}, Accuracy::kPhone).accuracies[0], 2, 1e-6);
  CHECK_NEAR(run(parse("0 0,0,2_1_2_1\n"), {1, 2, 1, 2}, Accuracy::kPhone).accuracies[0], 2, 1e-6);
}

TEST(every_format_keeps_the_best_path) {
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

TEST(unusable_lattices_say_why) {
  CHECK_ERROR(run(parse(""), {2}, Accuracy::kNone), "empty");
  CHECK_ERROR(run(parse("0 1 0 0,0,2\n1 0 0\n1\n"), {2}, Accuracy::kNone), "cycle");
  CHECK_ERROR(run(parse("0 1 0 0,0,2\n"), {2}, Accuracy::kNone), "no complete path");
  CHECK_ERROR(run(parse("0 nan,0,2\n"), {2}, Accuracy::kNone), "NaN");
  CHECK_ERROR(run(parse("0 0,0,9\n"), {2}, Accuracy::kNone), "another system");
}

TEST(edit_distance_counts_each_kind) {
  const Edits edits =
      edit_distance(Buffer<int32_t>{1, 2, 3, 4, 5, 6}, Buffer<int32_t>{2, 3, 9, 5, 6, 7});
  CHECK(edits.insertions == 1 && edits.deletions == 1 && edits.substitutions == 1);
}
