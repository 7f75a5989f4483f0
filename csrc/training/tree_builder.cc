#include "training/tree_builder.h"

#include <cmath>
#include <map>
#include <numeric>
#include <queue>

#include "hmm/topology.h"

namespace kx {
namespace {

using Sums = std::vector<double>;
using Phones = std::vector<int32_t>;

double own_loglike(const double* sums, int32_t size, double floor) {
  if (sums[0] <= 0) return 0;
  const int32_t dim = size / 2;
  const double scale = 1 / sums[0], per_floor = 1 / floor;
  double total = 0, product = 1;  // One logarithm serves many dimensions.
  for (int32_t d = 1; d <= dim; ++d) {
    const double mean = sums[d] * scale, variance = sums[dim + d] * scale - mean * mean;
    product *= std::max(variance, floor);
    total += std::min(variance * per_floor, 1.0);
    if (product > 1e200 || product < 1e-200) total += std::log(std::exchange(product, 1));
  }
  return -0.5 * sums[0] * (total + std::log(product));
}

void add_to(double* total, const double* part, size_t size) {
  for (size_t i = 0; i < size; ++i) total[i] += part[i];
}

class TreeBuilder {
 public:
  TreeBuilder(MatrixView<const int32_t> events, MatrixView<const double> sums,
              const std::vector<Phones>& questions, const TreeSettings& settings);

  int32_t plant(Span<const Root> roots, std::vector<int32_t> events);
  void grow();
  void merge();
  Tree finish(int32_t top);

 private:
  struct Leaf {
    int32_t node, group;  // Only the leaves of one group may merge.
    std::vector<int32_t> events;
    Sums sums = {};
    double loglike = 0;
    int32_t place = 0, question = 0;  // Of its best split.
    int32_t merged_into = -1, version = 0;
  };
  struct Question {
    Phones yes;
    std::vector<char> holds;
  };

  int32_t width() const { return events_.cols - 1; }
  double loglike(const Sums& sums) const {
    return own_loglike(sums.data(), sums_.cols, settings_.variance_floor);
  }
  const std::vector<Question>& questions_for(int32_t place) const {
    return place == width() ? class_questions_ : phone_questions_;
  }
  int32_t add_leaf(int32_t group, std::vector<int32_t> events, bool splits);
  double best_split(Leaf& leaf) const;
  template <class Test>
  std::vector<int32_t> take(std::vector<int32_t>& events, int32_t place, Test test) const;

  MatrixView<const int32_t> events_;
  MatrixView<const double> sums_;
  TreeSettings settings_;
  int32_t values_ = 1;  // All of the events' values are below this.
  std::vector<Question> phone_questions_, class_questions_;
  std::vector<Tree::Node> nodes_;
  std::vector<Leaf> leaves_;  // One that has been split keeps its place, without its events.
  std::priority_queue<std::pair<double, int32_t>> splits_;
  int32_t groups_ = 0, size_ = 0;
  double smallest_gain_ = 0;
};

TreeBuilder::TreeBuilder(MatrixView<const int32_t> events, MatrixView<const double> sums,
                         const std::vector<Phones>& questions, const TreeSettings& settings)
    : events_(events), sums_(sums), settings_(settings) {
  require(events.rows == sums.rows && sums.cols % 2 == 1 && settings.centre >= 0 &&
              settings.centre < width() && width() <= kMaxContextWidth && settings.multiple > 0 &&
              settings.variance_floor > 0,
          "the statistics do not fit the tree's settings");
  int32_t last_class = 0;
  for (int32_t i = 0; i < events.rows; ++i) {
    values_ = std::max(values_, 1 + *std::max_element(events.row(i), events.row(i + 1)));
    last_class = std::max(last_class, events.row(i)[width()]);
  }
  const auto add = [&](std::vector<Question>& list, const Phones& yes) {
    list.push_back({yes, std::vector<char>(values_)});
    for (const int32_t value : yes) {
      if (value >= 0 && value < values_) list.back().holds[value] = true;
    }
  };
  for (const Phones& yes : questions) add(phone_questions_, yes);
  for (Phones low{0}; low.back() < last_class; low.push_back(low.back() + 1))
    add(class_questions_, low);
}

// Moves out the events whose value at `place` passes the test.
template <class Test>
std::vector<int32_t> TreeBuilder::take(std::vector<int32_t>& events, int32_t place,
                                       Test test) const {
  const auto first = std::stable_partition(events.begin(), events.end(),
                                           [&](int32_t e) { return !test(events_.row(e)[place]); });
  std::vector<int32_t> taken(first, events.end());
  events.erase(first, events.end());
  return taken;
}

// Returns its node.
int32_t TreeBuilder::add_leaf(int32_t group, std::vector<int32_t> events, bool splits) {
  Leaf leaf{length(nodes_), group, std::move(events), Sums(sums_.cols)};
  for (const int32_t e : leaf.events) add_to(leaf.sums.data(), sums_.row(e), sums_.cols);
  leaf.loglike = loglike(leaf.sums);
  if (splits) splits_.emplace(best_split(leaf), length(leaves_));
  nodes_.push_back({Tree::Node::kLeaf, length(leaves_)});
  leaves_.push_back(std::move(leaf));
  ++size_;
  return length(nodes_) - 1;
}

// Halves the roots by questions about the central phone, and returns the top node.
int32_t TreeBuilder::plant(Span<const Root> roots, std::vector<int32_t> events) {
  const size_t half = (roots.size() + 1) / 2;
  Phones phones;
  for (size_t i = 0; i < half; ++i)
    phones.insert(phones.end(), roots[i].phones.begin(), roots[i].phones.end());
  std::sort(phones.begin(), phones.end());
  std::vector<int32_t> own = take(events, settings_.centre, [&](int32_t phone) {
    return std::binary_search(phones.begin(), phones.end(), phone);
  });
  Tree::Node node{Tree::Node::kTable, -1};
  if (roots.size() > 1) {
    node = {Tree::Node::kSplit, settings_.centre, {}, phones};
    node.children.push_back(plant({roots.data(), half}, std::move(own)));
    node.children.push_back(plant({roots.data() + half, roots.size() - half}, std::move(events)));
  } else if (roots[0].classes == 0) {
    return add_leaf(groups_++, std::move(own), roots[0].split);
  }
  for (int32_t i = 0; roots.size() == 1 && i < roots[0].classes; ++i) {
    const auto same = [i](int32_t pdf_class) { return pdf_class == i; };
    node.children.push_back(add_leaf(groups_++, take(own, width(), same), roots[0].split));
  }
  nodes_.push_back(std::move(node));
  return length(nodes_) - 1;
}

// Notes the leaf's best question, and returns its gain.
double TreeBuilder::best_split(Leaf& leaf) const {
  const size_t size = sums_.cols;
  double best = 0;
  Sums by_value, yes(size), no(size);
  for (int32_t place = 0; place <= width(); ++place) {
    std::vector<int32_t> row_of(values_, -1), present;
    by_value.clear();
    const auto known = [&](int32_t e) { return events_.row(e)[place] >= 0; };
    if (!std::all_of(leaf.events.begin(), leaf.events.end(), known)) continue;
    for (const int32_t e : leaf.events) {
      int32_t& row = row_of[events_.row(e)[place]];
      if (row < 0) {
        row = length(present);
        present.push_back(events_.row(e)[place]);
        by_value.resize(present.size() * size);
      }
      add_to(&by_value[row * size], sums_.row(e), size);
    }
    const std::vector<Question>& questions = questions_for(place);
    for (int32_t q = 0; present.size() > 1 && q < length(questions); ++q) {
      const auto holds = [&](int32_t value) { return questions[q].holds[value]; };
      const size_t count = std::count_if(present.begin(), present.end(), holds);
      if (count == 0 || count == present.size()) continue;
      std::fill(yes.begin(), yes.end(), 0.0);
      for (size_t i = 0; i < present.size(); ++i) {
        if (holds(present[i])) add_to(yes.data(), &by_value[i * size], size);
      }
      for (size_t i = 0; i < size; ++i) no[i] = leaf.sums[i] - yes[i];
      // A later question must do clearly better, so that rounding never decides between equals.
      const double gain = loglike(yes) + loglike(no) - leaf.loglike;
      if (gain > best * (1 + 1e-6)) best = gain, leaf.place = place, leaf.question = q;
    }
  }
  return best;
}

void TreeBuilder::grow() {
  while (!splits_.empty() && size_ < settings_.most_leaves &&
         splits_.top().first > std::max(settings_.least_gain, 0.0)) {
    const auto [gain, index] = splits_.top();
    splits_.pop();
    smallest_gain_ = smallest_gain_ == 0 ? gain : std::min(smallest_gain_, gain);
    Leaf leaf = std::move(leaves_[index]);
    const Question& question = questions_for(leaf.place)[leaf.question];
    const auto holds = [&](int32_t value) { return question.holds[value]; };
    const int32_t yes = add_leaf(leaf.group, take(leaf.events, leaf.place, holds), true);
    const int32_t no = add_leaf(leaf.group, std::move(leaf.events), true);
    const int32_t asked = leaf.place == width() ? -1 : leaf.place;
    nodes_[leaf.node] = {Tree::Node::kSplit, asked, {yes, no}, question.yes};
    --size_;
  }
}

void TreeBuilder::merge() {
  // Minus the loss, two leaves, and the sum of their versions when the loss was found.
  std::priority_queue<std::tuple<double, int32_t, int32_t, int32_t>> merges;
  std::vector<std::vector<int32_t>> groups(groups_);
  const auto offer = [&](int32_t a) {
    Sums both;
    for (const int32_t b : groups[leaves_[a].group]) {
      if (a == b || leaves_[b].merged_into >= 0) continue;
      both = leaves_[a].sums;
      add_to(both.data(), leaves_[b].sums.data(), both.size());
      merges.emplace(loglike(both) - leaves_[a].loglike - leaves_[b].loglike, std::min(a, b),
                     std::max(a, b), leaves_[a].version + leaves_[b].version);
    }
  };
  for (int32_t i = 0; i < length(leaves_); ++i) {
    if (leaves_[i].events.empty()) continue;
    offer(i);
    groups[leaves_[i].group].push_back(i);
  }
  const auto merge_while = [&](auto wanted) {
    while (!merges.empty()) {
      const auto [change, a, b, version] = merges.top();
      const bool current = version == leaves_[a].version + leaves_[b].version;
      if (current && !wanted(-change)) return;
      merges.pop();
      if (!current) continue;
      add_to(leaves_[a].sums.data(), leaves_[b].sums.data(), sums_.cols);
      leaves_[a].loglike = loglike(leaves_[a].sums);
      leaves_[b].merged_into = a;
      ++leaves_[a].version, ++leaves_[b].version, --size_;
      offer(a);
    }
  };
  const double limit = settings_.most_loss < 0 ? smallest_gain_ * (1 - 1e-6) : settings_.most_loss;
  merge_while([&](double loss) { return loss < limit; });
  const int32_t rounded = size_ / settings_.multiple * settings_.multiple;
  merge_while([&](double) { return rounded >= groups_ && size_ > rounded; });
}

Tree TreeBuilder::finish(int32_t top) {
  std::map<int32_t, int32_t> pdfs;
  for (Tree::Node& node : nodes_) {
    if (node.kind != Tree::Node::kLeaf) continue;
    while (leaves_[node.value].merged_into >= 0) node.value = leaves_[node.value].merged_into;
    node.value = pdfs.emplace(node.value, length(pdfs)).first->second;
  }
  return Tree(width(), settings_.centre, std::move(nodes_), top);
}

}  // namespace

Tree build_tree(MatrixView<const int32_t> events, MatrixView<const double> sums,
                const std::vector<Root>& roots, const std::vector<Phones>& questions,
                const TreeSettings& settings) {
  require(!roots.empty(), "a tree needs a root");
  TreeBuilder builder(events, sums, questions, settings);
  std::vector<int32_t> all(events.rows);
  std::iota(all.begin(), all.end(), 0);
  const int32_t top = builder.plant(roots, std::move(all));
  builder.grow();
  builder.merge();
  return builder.finish(top);
}

Buffer<double> own_loglikes(MatrixView<const double> sums, double variance_floor) {
  require(sums.cols % 2 == 1, "a row holds a count, and two sums for each dimension");
  Buffer<double> result(sums.rows);
  for (int32_t i = 0; i < sums.rows; ++i)
    result[i] = own_loglike(sums.row(i), sums.cols, variance_floor);
  return result;
}

}  // namespace kx
