// Kaldi's decision tree, which gives the pdf for a state of a phone in its context.
#pragma once

#include <bitset>

#include "io/streams/writer.h"

namespace kx {

constexpr int32_t kMaxContextWidth = 7, kMaxTreeDepth = 2000;

class Tree {
 public:
  explicit Tree(Reader& reader);
  void write(Writer& writer) const;

  int32_t context_width() const { return width_; }
  int32_t central_position() const { return centre_; }
  int32_t num_pdfs() const { return num_pdfs_; }
  // `window` holds context_width() phones, with 0 past the utterance's ends. The result is -1 if
  // the tree has no answer.
  int32_t pdf(const int32_t* window, int32_t pdf_class) const;

 private:
  // A leaf gives `value`. A table or a split asks about place `value` of the window, or about the
  // pdf class if that is -1.
  struct Node {
    enum Kind { kLeaf, kTable, kSplit } kind;
    int32_t value;
    std::vector<int32_t> children;  // -1 for none. A split's are "yes" and "no".
    std::vector<int32_t> yes;       // Sorted.
    std::bitset<512> low_yes;       // The same for small values, which is quicker.
  };
  int32_t read_node(Reader& reader, int32_t depth);
  void write_node(Writer& writer, int32_t index) const;

  int32_t width_, centre_, root_, num_pdfs_ = 0;
  std::vector<Node> nodes_;
};

}  // namespace kx
