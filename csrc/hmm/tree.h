// Kaldi's decision tree, which gives the pdf for a state of a phone in its context.
#pragma once

#include <bitset>

#include "io/streams/writer.h"

namespace kx {

constexpr int32_t kMaxContextWidth = 7, kMaxTreeDepth = 2000;

class Tree {
 public:
  // A leaf gives `value`. A table or a split asks about place `value` of the window, or about the
  // pdf class if that is -1.
  struct Node {
    enum Kind { kLeaf, kTable, kSplit } kind;
    int32_t value;
    std::vector<int32_t> children = {};  // -1 for none. A split's are "yes" and "no".
    std::vector<int32_t> yes = {};
    std::bitset<512> low_yes = {};  // The same for small values, which is quicker.
  };

  explicit Tree(Reader& reader);
  Tree(int32_t width, int32_t centre, std::vector<Node> nodes, int32_t root);
  void write(Writer& writer) const;

  int32_t context_width() const { return width_; }
  int32_t central_position() const { return centre_; }
  int32_t num_pdfs() const { return num_pdfs_; }
  // `window` holds context_width() phones, with 0 past the utterance's ends. The result is -1 if
  // the tree has no answer.
  int32_t pdf(const int32_t* window, int32_t pdf_class) const;
  // Every pdf that some context gives to this class of the phone, in order.
  std::vector<int32_t> pdfs_of(int32_t phone, int32_t pdf_class) const;

 private:
  void add(Node node);
  static int32_t child(const Node& node, int32_t asked);
  int32_t read_node(Reader& reader, int32_t depth);
  void write_node(Writer& writer, int32_t index) const;

  int32_t width_, centre_, root_, num_pdfs_ = 0;
  std::vector<Node> nodes_;
};

}  // namespace kx
