#include "hmm/transition_model.h"

#include <cmath>

#include "io/matrix_io.h"

namespace kx {

TransitionModel::TransitionModel(Reader& reader) {
  reader.expect("<TransitionModel>");
  topology_ = read_topology(reader);
  const std::string kind = reader.token();
  if (kind != "<Triples>" && kind != "<Tuples>") Reader::unexpected("<Triples> or <Tuples>", kind);
  for (int32_t left = reader.count("transition states", 15); left > 0; --left) {
    Tuple tuple{reader.int32(), reader.int32(), reader.int32(), 0};
    tuple.loop_pdf = kind == "<Tuples>" ? reader.int32() : tuple.forward_pdf;
    add(tuple);
  }
  reader.expect("</" + kind.substr(1));
  reader.expect("<LogProbs>");
  log_probs_ = read_vector<float>(reader);
  require(log_probs_.size() == transitions_.size(), "the model has ", num_ids(),
          " transition-ids, but ", length(log_probs_) - 1, " probabilities");
  reader.expect("</LogProbs>");
  reader.expect("</TransitionModel>");
  finish();
}

TransitionModel::TransitionModel(const Topology& topology, const Tree& tree)
    : topology_(topology), log_probs_(1, 0.0f) {
  for (int32_t phone = 1; phone < phone_limit(); ++phone) {
    if (topology.hmm_of_phone[phone] < 0) continue;
    const Topology::Hmm& states = hmm(phone);
    require(states.back().forward_class < 0 && states.back().transitions.empty(), "phone ", phone,
            " must end in a state with no pdf class and no transitions");
    for (int32_t s = 0; s + 1 < length(states); ++s) {
      const Topology::State& state = states[s];
      require(!state.transitions.empty(), "state ", s, " of phone ", phone, " has no transitions");
      for (const auto& [next, probability] : state.transitions)
        require(probability > 0 && probability <= 1, "a transition's probability is ", probability);
      if (state.forward_class < 0) continue;
      const std::vector<int32_t> loops = tree.pdfs_of(phone, state.loop_class);
      require(!loops.empty(), "the tree has no pdf for state ", s, " of phone ", phone);
      for (const int32_t pdf : tree.pdfs_of(phone, state.forward_class)) {
        for (const int32_t loop : loops) {
          if (state.loop_class == state.forward_class && loop != pdf) continue;
          add({phone, s, pdf, loop});
          for (const auto& [next, probability] : state.transitions)
            log_probs_.push_back(std::log(probability));
        }
      }
    }
  }
  finish();
}

TransitionModel TransitionModel::with_log_probs(Span<const float> log_probs) const {
  require(length(log_probs) == num_ids(), "each transition-id needs one probability");
  TransitionModel result = *this;
  std::copy(log_probs.begin(), log_probs.end(), result.log_probs_.begin() + 1);
  result.finish();
  return result;
}

void TransitionModel::finish() {
  for (Tuple& tuple : tuples_) {
    const double staying = tuple.loop_id ? std::exp(double{log_probs_[tuple.loop_id]}) : 0;
    tuple.log_leaving = static_cast<float>(std::log(std::max(1 - staying, 1e-10)));
  }
  sorted_ = tuples_;
  std::sort(sorted_.begin(), sorted_.end(), [](auto& a, auto& b) { return a.key() < b.key(); });
}

const Topology::Hmm& TransitionModel::hmm(int32_t phone) const {
  require(phone > 0 && phone < phone_limit() && topology_.hmm_of_phone[phone] >= 0 &&
              topology_.hmms[topology_.hmm_of_phone[phone]].size() >= 2,
          "phone ", phone, " has no topology in the model");
  return topology_.hmms[topology_.hmm_of_phone[phone]];
}

int32_t TransitionModel::first_id(int32_t phone, int32_t hmm_state, int32_t forward_pdf,
                                  int32_t loop_pdf) const {
  const Tuple wanted{phone, hmm_state, forward_pdf, loop_pdf};
  const auto found = std::partition_point(
      sorted_.begin(), sorted_.end(), [&](const Tuple& each) { return each.key() < wanted.key(); });
  return found != sorted_.end() && found->key() == wanted.key() ? found->first_id : 0;
}

void TransitionModel::add(Tuple tuple) {
  const Topology::Hmm& hmm = this->hmm(tuple.phone);
  tuple.first_id = num_ids() + 1;
  require(tuple.hmm_state >= 0 && tuple.hmm_state < length(hmm), "phone ", tuple.phone,
          " has no HMM state ", tuple.hmm_state);
  for (const int32_t pdf : {tuple.forward_pdf, tuple.loop_pdf}) {
    require(pdf >= 0 && pdf < kMaxPdfs, "pdf ", pdf, " is outside 0 to ", kMaxPdfs - 1);
    num_pdfs_ = std::max(num_pdfs_, pdf + 1);
  }
  for (const auto& [next, probability] : hmm[tuple.hmm_state].transitions) {
    require(num_ids() < kMaxTransitionIds, "there are over ", kMaxTransitionIds, " transition-ids");
    const bool loop = next == tuple.hmm_state;
    transitions_.push_back({loop ? tuple.loop_pdf : tuple.forward_pdf, tuple.phone, length(tuples_),
                            tuple.hmm_state, next, loop, next + 1 == length(hmm)});
    if (loop) tuple.loop_id = num_ids();
    has_one_state_phones_ |= tuple.hmm_state == 0 && transitions_.back().final;
  }
  tuples_.push_back(tuple);
}

void TransitionModel::write(Writer& writer) const {
  const auto line = [&](std::string_view token) {
    writer.token(token);
    writer.newline();
  };
  const bool triples = topology_.shares_loop_pdfs();
  line("<TransitionModel>");
  write_topology(writer, topology_);
  writer.token(triples ? "<Triples>" : "<Tuples>");
  writer.number(length(tuples_));
  writer.newline();
  for (const Tuple& tuple : tuples_) {
    for (const int32_t value : {tuple.phone, tuple.hmm_state, tuple.forward_pdf})
      writer.number(value);
    if (!triples) writer.number(tuple.loop_pdf);
    writer.newline();
  }
  line(triples ? "</Triples>" : "</Tuples>");
  line("<LogProbs>");
  write_vector<float>(writer, log_probs_);
  line("</LogProbs>");
  line("</TransitionModel>");
}

void TransitionModel::check_ids(Span<const int32_t> ids) const {
  const uint32_t limit = num_ids();
  const auto outside = [limit](int32_t id) { return static_cast<uint32_t>(id) - 1 >= limit; };
  int any = 0;  // No early exit, so that the loop vectorises.
  for (const int32_t id : ids) any |= outside(id);
  if (any) {
    fail("transition-id ", *std::find_if(ids.begin(), ids.end(), outside),
         " is not among the model's ", num_ids(), ": it comes from another system");
  }
}

}  // namespace kx
