#include <unistd.h>

#include <filesystem>

#include "io/matrix_io.h"
#include "io/table.h"
#include "tests/check.h"

using namespace kx;
using namespace kx::test;
using namespace std::string_literals;

namespace {

Matrix<float> parse_matrix(const std::string& bytes) {
  Reader reader = reader_of(bytes);
  return std::get<Matrix<float>>(read_object(reader, ObjectKind::kMatrix));
}

struct Scratch {
  const std::string path =
      std::filesystem::temp_directory_path() / concat("kaldiext-test-", getpid());
  Scratch() { std::filesystem::create_directories(path); }
  ~Scratch() { std::filesystem::remove_all(path); }
};

}  // namespace

TEST(a_binary_matrix_has_kaldis_bytes) {
  const Matrix<float> one(1, 1, 1.0f);
  const std::string bytes = written(true, [&](Writer& writer) { write_object(writer, one, {}); });
  CHECK(bytes == "\0BFM \4\1\0\0\0\4\1\0\0\0\0\0\x80\x3f"s);
}

TEST(text_and_binary_lose_nothing) {
  const Matrix<float> matrix = random_matrix(7, 5, 1);
  for (const bool binary : {true, false}) {
    CHECK(parse_matrix(written(binary, [&](Writer& w) { write_object(w, matrix, {}); })).values ==
          matrix.values);
  }
}

TEST(compression_stays_within_its_step) {
  const Matrix<float> matrix = random_matrix(50, 4, 2);
  for (const auto& [method, step] :
       {std::pair(Compression::kSpeechFeature, 0.03), std::pair(Compression::kTwoByte, 1e-4),
        std::pair(Compression::kOneByte, 0.02)}) {
    const WriteOptions options{method};
    const Matrix<float> back =
        parse_matrix(written(true, [&](Writer& w) { write_object(w, matrix, options); }));
    for (size_t i = 0; i < matrix.values.size(); ++i)
      CHECK_NEAR(back.values[i], matrix.values[i], step);
  }
}

TEST(bad_matrices_are_refused_with_their_cause) {
  CHECK_ERROR(parse_matrix("[ 1 2\n 3 ]"), "ragged");
  CHECK_ERROR(parse_matrix("[ 1 2"), "truncated");
  CHECK_ERROR(parse_matrix("\0BFV \4\0\0\0\0"s), "found a vector");
  CHECK_ERROR(parse_matrix("\0BFM \4\xff\xff\0\0\4\xff\x0f\0\0"s),
              "more than the rest of the file");
  CHECK_ERROR(parse_matrix("\0BFM \4\xff\xff\xff\x0f\4\xff\xff\0\0"s), "outside the limits");
}

TEST(utf16_becomes_utf8) {
  CHECK(reader_of("\xff\xfe\x61\0\xe9\0\x3d\xd8\x00\xde"s).rest() == "a\xc3\xa9\xf0\x9f\x98\x80");
  CHECK(reader_of("\0a\0b"s).rest() == "ab");
}

TEST(names_and_specifiers_split_into_their_parts) {
  const Location entry = Location::for_reading("my dir/a:b.ark:5000000000[0:9,2:4]");
  CHECK(entry.target == "my dir/a:b.ark" && entry.offset == 5000000000 && entry.range == "0:9,2:4");
  const ReadSpec spec = ReadSpec::parse("ark,s,cs:gunzip -c a.gz |");
  CHECK(spec.sorted && spec.called_sorted && spec.location.kind == Location::Kind::kPipe);
  CHECK_ERROR(ReadSpec::parse("ark:"), "names no file");
  CHECK_ERROR(WriteSpec::parse("ark,scp:a.ark"), "two files");
}

TEST(a_table_comes_back_by_archive_script_and_pipe) {
  const Scratch scratch;
  const std::string ark = scratch.path + "/a.ark", scp = scratch.path + "/a.scp";
  TableWriter writer(WriteSpec::parse("ark,scp:" + ark + "," + scp), {});
  for (int i = 1; i <= 3; ++i) writer.write(concat("key", i), random_matrix(i, 2, i));
  CHECK(!std::filesystem::exists(ark));
  writer.close();
  for (const std::string& name : {"ark:" + ark, "scp:" + scp, "ark:cat '" + ark + "' |"}) {
    TableIndex index(ReadSpec::parse(name), ObjectKind::kMatrix);
    CHECK(std::get<Matrix<float>>(*index.find("key2")).values == random_matrix(2, 2, 2).values);
    CHECK(!index.find("absent") && index.keys().size() == 3);
  }
  TableReader failing(ReadSpec::parse("ark:cat '" + ark + "'; exit 3 |"), ObjectKind::kMatrix);
  CHECK_ERROR(while (failing.next()){}, "status 3");
}
