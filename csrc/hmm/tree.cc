#include "hmm/tree.h"

#include "hmm/transition_model.h"

namespace kx {
namespace {

constexpr char kUnsignedSize = -4;  // How Kaldi marks a uint32.

std::vector<int32_t> read_question(Reader& reader) {
  Buffer<int32_t> values;
  if (reader.binary()) {
    require(reader.get() == 4, "expected a question's phones");
    reader.append(values, reader.raw<int32_t>(), "phones");
  } else {
    reader.expect("[");
    for (std::string word; (word = reader.token()) != "]";) {
      values.push_back(Reader::parse<int32_t>(word));
    }
  }
  return {values.begin(), values.end()};
}

void write_question(Writer& writer, const std::vector<int32_t>& values) {
  if (writer.binary()) {
    writer.raw<char>(4);
    writer.raw(length(values));
    return writer.write(values.data(), values.size() * sizeof(int32_t));
  }
  writer.token("[");
  for (const int32_t value : values) writer.number(value);
  writer.text("]\n");
}

}  // namespace

Tree::Tree(Reader& reader) {
  reader.expect("ContextDependency");
  width_ = reader.int32();
  centre_ = reader.int32();
  require(width_ >= 1 && width_ <= kMaxContextWidth, "the tree's context is ", width_,
          " phones wide, outside 1 to ", kMaxContextWidth);
  require(centre_ >= 0 && centre_ < width_, "the tree's central position, ", centre_,
          ", is outside its context");
  reader.expect("ToPdf");
  root_ = read_node(reader, 0);
  reader.expect("EndContextDependency");
}

Tree::Tree(int32_t width, int32_t centre, std::vector<Node> nodes, int32_t root)
    : width_(width), centre_(centre), root_(root) {
  for (Node& node : nodes) add(std::move(node));
}

void Tree::add(Node node) {
  if (node.kind == Node::kLeaf) num_pdfs_ = std::max(num_pdfs_, node.value + 1);
  std::sort(node.yes.begin(), node.yes.end());
  for (const uint32_t value : node.yes) {
    if (value < node.low_yes.size()) node.low_yes.set(value);
  }
  nodes_.push_back(std::move(node));
}

int32_t Tree::read_node(Reader& reader, int32_t depth) {
  require(depth < kMaxTreeDepth, "the tree is over ", kMaxTreeDepth, " questions deep");
  const std::string kind = reader.token();
  if (kind == "NULL") return -1;
  if (kind != "CE" && kind != "TE" && kind != "SE") Reader::unexpected("a node of a tree", kind);
  Node node{kind == "CE"   ? Node::kLeaf
            : kind == "TE" ? Node::kTable
                           : Node::kSplit,
            reader.int32()};
  if (node.kind == Node::kLeaf) {
    require(node.value >= 0 && node.value < kMaxPdfs, "pdf ", node.value, " is outside 0 to ",
            kMaxPdfs - 1);
  } else {
    require(node.value >= -1 && node.value < width_, "the tree asks about place ", node.value,
            ", outside its context");
    const bool table = node.kind == Node::kTable;
    int64_t size = 2;
    if (!table) {
      node.yes = read_question(reader);
    } else if (reader.binary()) {
      require(reader.raw<char>() == kUnsignedSize, "expected the size of a table");
      size = reader.raw<uint32_t>();
    } else {
      size = reader.int32();
    }
    reader.check_count(size, "branches", 4);
    reader.expect(table ? "(" : "{");
    for (; size > 0; --size) node.children.push_back(read_node(reader, depth + 1));
    reader.expect(table ? ")" : "}");
  }
  add(std::move(node));
  return length(nodes_) - 1;
}

void Tree::write(Writer& writer) const {
  writer.token("ContextDependency");
  writer.number(width_);
  writer.number(centre_);
  writer.token("ToPdf");
  write_node(writer, root_);
  writer.token("EndContextDependency");
}

void Tree::write_node(Writer& writer, int32_t index) const {
  if (index < 0) return writer.token("NULL");
  const Node& node = nodes_[index];
  const bool table = node.kind == Node::kTable;
  writer.token(node.kind == Node::kLeaf ? "CE" : table ? "TE" : "SE");
  writer.number(node.value);
  if (node.kind == Node::kLeaf) return;
  if (!table) {
    write_question(writer, node.yes);
  } else if (writer.binary()) {
    writer.raw(kUnsignedSize);
    writer.raw(length(node.children));
  } else {
    writer.number(length(node.children));
  }
  writer.token(table ? "(" : "{");
  for (const int32_t child : node.children) write_node(writer, child);
  writer.token(table ? ")" : "}");
  writer.newline();
}

int32_t Tree::child(const Node& node, int32_t asked) {
  if (node.kind == Node::kTable)
    return asked >= 0 && asked < length(node.children) ? node.children[asked] : -1;
  const bool low = uint32_t(asked) < node.low_yes.size();
  return node.children[!(low ? node.low_yes[asked]
                             : std::binary_search(node.yes.begin(), node.yes.end(), asked))];
}

int32_t Tree::pdf(const int32_t* window, int32_t pdf_class) const {
  for (int32_t index = root_; index >= 0;) {
    const Node& node = nodes_[index];
    if (node.kind == Node::kLeaf) return node.value;
    index = child(node, node.value < 0 ? pdf_class : window[node.value]);
  }
  return -1;
}

std::vector<int32_t> Tree::pdfs_of(int32_t phone, int32_t pdf_class) const {
  std::vector<int32_t> pdfs, pending{root_};
  while (!pending.empty()) {
    const int32_t index = pending.back();
    pending.pop_back();
    if (index < 0) continue;
    const Node& node = nodes_[index];
    if (node.kind == Node::kLeaf) {
      pdfs.push_back(node.value);
    } else if (node.value < 0 || node.value == centre_) {
      pending.push_back(child(node, node.value < 0 ? pdf_class : phone));
    } else {
      pending.insert(pending.end(), node.children.begin(), node.children.end());
    }
  }
  std::sort(pdfs.begin(), pdfs.end());
  pdfs.erase(std::unique(pdfs.begin(), pdfs.end()), pdfs.end());
  return pdfs;
}

}  // namespace kx
