#include "tests/parsers.h"

#include "criteria/forward_backward.h"
#include "fmpe/fmpe_io.h"
#include "fmpe/projection.h"
#include "io/fst_io.h"
#include "io/matrix_io.h"
#include "io/object.h"
#include "io/range.h"
#include "io/script.h"
#include "lm/arpa.h"
#include "lm/estimation.h"
#include "lm/grammar.h"
#include "lm/word_models.h"
#include "scoring/best_path.h"
#include "search/aligner.h"
#include "search/decoder.h"
#include "search/fst_operations.h"
#include "search/training_graph.h"
#include "tests/support.h"

namespace kx::test {
namespace {

template <class Print>
void write_both_ways(Print print) {
  written(true, print);
  written(false, print);
}

Reader object_reader(const std::string& bytes) {
  Reader reader = reader_of(bytes);
  reader.read_header();
  return reader;
}

// Tries the bytes as each kind. It throws only if none fits.
void objects(const std::string& bytes, std::initializer_list<ObjectKind> kinds) {
  bool any = false;
  for (const ObjectKind kind : kinds) {
    any |= "no error" == error_of([&] {
             Reader reader = reader_of(bytes);
             const Object object = read_object(reader, kind);
             write_both_ways([&](Writer& writer) { write_object(writer, object, {}); });
             if (const auto* matrix = std::get_if<Matrix<float>>(&object)) {
               written(true, [&](Writer& writer) {
                 write_compressed(writer, matrix->view(), Compression::kAutomatic);
               });
             }
           });
  }
  require(any, "no kind fits");
}

void arrays(const std::string& bytes) {
  objects(bytes,
          {ObjectKind::kMatrix, ObjectKind::kDoubleMatrix, ObjectKind::kVector,
           ObjectKind::kDoubleVector, ObjectKind::kHtkMatrix, ObjectKind::kSphinxMatrix,
           ObjectKind::kIntVector, ObjectKind::kIntRows, ObjectKind::kPosterior,
           ObjectKind::kTokens, ObjectKind::kInt, ObjectKind::kFloat, ObjectKind::kIntPairs});
}

void lattice(const std::string& bytes) {
  Reader reader = reader_of(bytes);
  Lattice parsed = std::get<Lattice>(read_object(reader, ObjectKind::kLattice));
  for (const bool compact : {true, false}) {
    write_both_ways(
        [&](Writer& writer) { write_object(writer, parsed, {Compression::kNone, compact}); });
  }
  for (int32_t& id : parsed.ids) id %= 4096;  // Large ids are legal, and slow to make room for.
  BatchCompiler compiler(nullptr, nullptr);
  compiler.add(parsed, {}, {}, -1);
  forward_backward(compiler.finish(), {}, 0.1, 1);
  best_path(parsed, 1, 0.1);
  determinize(parsed, {0.1, 5, 1e-3, 1 << 16});
}

void model(const std::string& bytes) {
  Reader reader = object_reader(bytes);
  const TransitionModel transitions(reader);
  const DiagGmms gmms = read_pdfs(reader);
  write_both_ways([&](Writer& writer) {
    transitions.write(writer);
    write_pdfs(writer, gmms);
  });
}

void stats(const std::string& bytes) {
  Reader reader = object_reader(bytes);
  const GmmStats parsed = read_gmm_stats(reader);
  write_both_ways([&](Writer& writer) { write_gmm_stats(writer, parsed); });
}

void fmpe(const std::string& bytes) {
  Reader reader = object_reader(bytes);
  if (error_of([&] { read_fmpe_stats(reader); }) == "no error") return;
  reader = object_reader(bytes);
  const FmpeFile parsed = read_fmpe(reader);
  write_both_ways([&](Writer& writer) { write_fmpe(writer, parsed); });
}

// Two phones of one state each.
const TransitionModel& two_phones() {
  static Reader reader = reader_of(
      "<TransitionModel> <Topology> <TopologyEntry> <ForPhones> 1 2 </ForPhones> <State> 0 "
      "<PdfClass> 0 <Transition> 0 0.5 <Transition> 1 0.5 </State> <State> 1 </State> "
      "</TopologyEntry> </Topology> <Triples> 2 1 0 0 2 0 1 </Triples> "
      "<LogProbs> [ 0 -0.7 -0.7 -0.7 -0.7 ] </LogProbs> </TransitionModel>");
  static const TransitionModel model(reader);
  return model;
}

// What parses is then searched and transformed, with its input labels folded into the model's.
void fst(const std::string& bytes) {
  Reader reader = object_reader(bytes);
  Fst parsed = read_fst(reader);
  write_both_ways([&](Writer& writer) { write_fst(writer, parsed, true); });
  for (FstArc& arc : parsed.arcs.values) arc.input %= 5;
  const Matrix<float> scores = random_matrix(9, 2, 1);
  error_of([&] {
    const SearchGraph graph(parsed, two_phones(), kLoopsOfRealGraph);
    Decoder decoder(graph);
    decoder.start({{9, 4, 2, 0.5, 1}, {1, 5, 1e-3, 1 << 16}, true, true, 4});
    decoder.advance(scores.view());
    decoder.finish();
  });
  error_of([&] {
    const std::vector<int32_t> offsets{0, 1, 2};
    const BlockScorer scorer(Scorer(offsets, std::vector<float>(2), scores.view().slice(0, 2)));
    align(parsed, two_phones(), scorer, {scores.view(), Products::kNone}, {}, {1, 9, 1, true});
  });
  push_evenly(parsed);
  add_self_loops(remove_local_epsilons(parsed, 3), two_phones(), 0.1f, true);
}

void tree(const std::string& bytes) {
  Reader reader = object_reader(bytes);
  const Tree parsed(reader);
  write_both_ways([&](Writer& writer) { parsed.write(writer); });
  parsed.pdfs_of(1, 0);
  Reader lexicon = reader_of("\n0 1 1 1\n1 0 2 0\n0 0 2 2\n0\n");
  error_of([&] {
    TrainingGraphCompiler(parsed, two_phones(), read_fst(lexicon), {})
        .compile(std::vector<int32_t>{1, 2}, 1, 1, true);
  });
}

// Follows a few words, and their end.
void walk(const WordModel& model) {
  const std::unique_ptr<Walker> walker = model.walker();
  int32_t state = walker->start();
  for (const int32_t word : {4, 5, 4, 4, 9, 5, kSentenceEnd}) state = walker->next(state, word).to;
}

void arpa(const std::string& bytes) {
  Reader reader = reader_of(bytes);
  Ngrams model = read_arpa(reader).model;
  std::vector<int32_t> labels(model.words.size());
  for (int32_t i = 0; i < length(labels); ++i) labels[i] = i == 5 ? 0 : i + 2;
  walk(ngram_model(std::make_shared<ConstArpa>(model, labels, -1)));
  for (const bool exact : {false, true})
    walk(grammar_model(make_grammar(model, labels, 1).fst, exact));
  prune(model, 0.01);
  for (int32_t n = 1; n <= model.order(); ++n)
    arpa_lines(model, n, 0, length(model.levels[n].words));
}

void carpa(const std::string& bytes) {
  Reader reader = reader_of(bytes);
  reader.read_header();
  walk(ngram_model(std::make_shared<ConstArpa>(reader)));
}

// Scripts, and the names and specifiers on their lines. Nothing that they name is opened.
void script(const std::string& bytes) {
  Reader reader = reader_of(bytes);
  const Matrix<float> matrix(5, 4, 0.0f);
  while (const auto line = read_script_line(reader)) {
    error_of([&] { ReadSpec::parse(line->second); });
    error_of([&] { WriteSpec::parse(line->second); });
    error_of([&] {
      Range(Location::for_reading(line->second).range, matrix.rows, matrix.cols).of(matrix);
    });
  }
}

}  // namespace

const std::map<std::string, void (*)(const std::string&)>& parsers() {
  static const std::map<std::string, void (*)(const std::string&)> all = {
      {"arrays", arrays}, {"lattice", lattice}, {"model", model}, {"stats", stats},
      {"fmpe", fmpe},     {"script", script},   {"fst", fst},     {"tree", tree},
      {"arpa", arpa},     {"carpa", carpa}};
  return all;
}

}  // namespace kx::test
