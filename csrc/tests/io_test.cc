#include <doctest/doctest.h>
#include <unistd.h>

#include <filesystem>

#include "io/matrix_io.h"
#include "io/table.h"
#include "tests/support.h"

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

TEST_CASE("a binary matrix has kaldis bytes") {
  const Matrix<float> one(1, 1, 1.0f);
  const std::string bytes = written(true, [&](Writer& writer) { write_object(writer, one, {}); });
  CHECK(bytes == "\0BFM \4\1\0\0\0\4\1\0\0\0\0\0\x80\x3f"s);
}

TEST_CASE("text and binary lose nothing") {
  const Matrix<float> matrix = random_matrix(7, 5, 1);
  for (const bool binary : {true, false}) {
    CHECK(parse_matrix(written(binary, [&](Writer& w) { write_object(w, matrix, {}); })).values ==
          matrix.values);
  }
}

TEST_CASE("compression stays within its step") {
  const Matrix<float> matrix = random_matrix(50, 4, 2);
  for (const auto& [method, step] :
       {std::pair(Compression::kSpeechFeature, 0.03), std::pair(Compression::kTwoByte, 1e-4),
        std::pair(Compression::kOneByte, 0.02)}) {
    const WriteOptions options{method};
    const Matrix<float> back =
        parse_matrix(written(true, [&](Writer& w) { write_object(w, matrix, options); }));
    for (size_t i = 0; i < matrix.values.size(); ++i)
      CHECK(distance(back.values[i], matrix.values[i]) <= step);
  }
}

TEST_CASE("bad matrices are refused with their cause") {
  CHECK_THROWS_WITH_AS(parse_matrix("[ 1 2\n 3 ]"), doctest::Contains("ragged"), Error);
  CHECK_THROWS_WITH_AS(parse_matrix("[ 1 2"), doctest::Contains("truncated"), Error);
  CHECK_THROWS_WITH_AS(parse_matrix("\0BFV \4\0\0\0\0"s), doctest::Contains("found a vector"),
                       Error);
  CHECK_THROWS_WITH_AS(parse_matrix("\0BFM \4\xff\xff\0\0\4\xff\x0f\0\0"s),
                       doctest::Contains("more than the rest of the file"), Error);
  CHECK_THROWS_WITH_AS(parse_matrix("\0BFM \4\xff\xff\xff\x0f\4\xff\xff\0\0"s),
                       doctest::Contains("outside the limits"), Error);
}

TEST_CASE("utf16 becomes utf8") {
  CHECK(reader_of("\xff\xfe\x61\0\xe9\0\x3d\xd8\x00\xde"s).rest() == "a\xc3\xa9\xf0\x9f\x98\x80");
  CHECK(reader_of("\0a\0b"s).rest() == "ab");
}

TEST_CASE("names and specifiers split into their parts") {
  const Location entry = Location::for_reading("my dir/a:b.ark:5000000000[0:9,2:4]");
  CHECK(
      (entry.target == "my dir/a:b.ark" && entry.offset == 5000000000 && entry.range == "0:9,2:4"));
  const ReadSpec spec = ReadSpec::parse("ark,s,cs:gunzip -c a.gz |");
  CHECK((spec.sorted && spec.called_sorted && spec.location.kind == Location::Kind::kPipe));
  CHECK_THROWS_WITH_AS(ReadSpec::parse("ark:"), doctest::Contains("names no file"), Error);
  CHECK_THROWS_WITH_AS(WriteSpec::parse("ark,scp:a.ark"), doctest::Contains("two files"), Error);
}

TEST_CASE("a table comes back by archive script and pipe") {
  const Scratch scratch;
  const std::string ark = scratch.path + "/a.ark", scp = scratch.path + "/a.scp";
  TableWriter writer(WriteSpec::parse("ark,scp:" + ark + "," + scp), {});
  for (int i = 1; i <= 3; ++i) writer.write(concat("key", i), random_matrix(i, 2, i));
  CHECK(!std::filesystem::exists(ark));
  writer.close();
  for (const std::string& name : {"ark:" + ark, "scp:" + scp, "ark:cat '" + ark + "' |"}) {
    TableIndex index(ReadSpec::parse(name), ObjectKind::kMatrix);
    CHECK(std::get<Matrix<float>>(*index.find("key2")).values == random_matrix(2, 2, 2).values);
    CHECK((!index.find("absent") && index.keys().size() == 3));
  }
  TableReader failing(ReadSpec::parse("ark:cat '" + ark + "'; exit 3 |"), ObjectKind::kMatrix);
  CHECK_THROWS_WITH_AS(
      [&] {
        while (failing.next()) {
        }
      }(),
      doctest::Contains("status 3"), Error);
}
