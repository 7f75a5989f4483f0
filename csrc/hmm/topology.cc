#include "hmm/topology.h"

namespace kx {
namespace {

Buffer<int32_t> read_packed_ints(Reader& reader) {
  Buffer<int32_t> values;
  reader.append(values, reader.int32(), "phones");
  return values;
}

void write_packed_ints(Writer& writer, const Buffer<int32_t>& values) {
  writer.number(length(values));
  writer.write(values.data(), values.size() * sizeof(int32_t));
}

void read_transition(Reader& reader, Topology::State& state) {
  const int32_t next = reader.int32();
  state.transitions.emplace_back(next, static_cast<float>(reader.real()));
}

Topology read_binary(Reader& reader) {
  Topology topology;
  read_packed_ints(reader);  // The list of phones, which the next list implies.
  topology.hmm_of_phone = read_packed_ints(reader);
  int32_t count = reader.int32();
  const bool two_classes = count == -1;
  if (two_classes) count = reader.int32();
  reader.check_count(count, "HMMs", 5);
  for (; count > 0; --count) {
    Topology::Hmm& hmm = topology.hmms.emplace_back();
    for (int32_t states = reader.count("HMM states", 10); states > 0; --states) {
      Topology::State& state = hmm.emplace_back();
      state.forward_class = reader.int32();
      state.loop_class = two_classes ? reader.int32() : state.forward_class;
      for (int32_t n = reader.count("transitions", 10); n > 0; --n) read_transition(reader, state);
    }
  }
  reader.expect("</Topology>");
  return topology;
}

Topology::State read_text_state(Reader& reader) {
  Topology::State state;
  for (std::string token; (token = reader.token()) != "</State>";) {
    if (token == "<PdfClass>") {
      state.forward_class = state.loop_class = reader.int32();
    } else if (token == "<ForwardPdfClass>") {
      state.forward_class = reader.int32();
      reader.expect("<SelfLoopPdfClass>");
      state.loop_class = reader.int32();
    } else if (token == "<Transition>") {
      read_transition(reader, state);
    } else {
      Reader::unexpected("</State>", token);
    }
  }
  return state;
}

Topology read_text(Reader& reader) {
  Topology topology;
  for (std::string token; (token = reader.token()) != "</Topology>";) {
    if (token != "<TopologyEntry>") Reader::unexpected("<TopologyEntry>", token);
    reader.expect("<ForPhones>");
    while ((token = reader.token()) != "</ForPhones>") {
      const auto phone = Reader::parse<int32_t>(token);
      require(phone > 0 && phone <= kMaxPhone, "phone ", phone, " is outside 1 to ", kMaxPhone);
      if (phone >= length(topology.hmm_of_phone)) topology.hmm_of_phone.resize(phone + 1, -1);
      require(topology.hmm_of_phone[phone] == -1, "phone ", phone, " has two topologies");
      topology.hmm_of_phone[phone] = length(topology.hmms);
    }
    Topology::Hmm& hmm = topology.hmms.emplace_back();
    while ((token = reader.token()) != "</TopologyEntry>") {
      if (token != "<State>") Reader::unexpected("<State>", token);
      require(reader.int32() == length(hmm), "the HMM states are not numbered in order from 0");
      hmm.push_back(read_text_state(reader));
    }
  }
  return topology;
}

void write_binary(Writer& writer, const Topology& topology, bool two_classes) {
  Buffer<int32_t> phones;
  for (int32_t phone = 0; phone < length(topology.hmm_of_phone); ++phone) {
    if (topology.hmm_of_phone[phone] >= 0) phones.push_back(phone);
  }
  write_packed_ints(writer, phones);
  write_packed_ints(writer, topology.hmm_of_phone);
  if (two_classes) writer.number(-1);
  writer.number(length(topology.hmms));
  for (const Topology::Hmm& hmm : topology.hmms) {
    writer.number(length(hmm));
    for (const Topology::State& state : hmm) {
      writer.number(state.forward_class);
      if (two_classes) writer.number(state.loop_class);
      writer.number(length(state.transitions));
      for (const auto& [next, probability] : state.transitions) {
        writer.number(next);
        writer.number(probability);
      }
    }
  }
}

void write_text(Writer& writer, const Topology& topology, bool two_classes) {
  const auto field = [&](std::string_view name, int32_t value) {
    writer.token(name);
    writer.number(value);
  };
  for (int32_t i = 0; i < length(topology.hmms); ++i) {
    writer.text("<TopologyEntry> \n<ForPhones> \n");
    for (int32_t phone = 0; phone < length(topology.hmm_of_phone); ++phone) {
      if (topology.hmm_of_phone[phone] == i) writer.number(phone);
    }
    writer.text("\n</ForPhones> \n");
    int32_t index = 0;
    for (const Topology::State& state : topology.hmms[i]) {
      field("<State>", index++);
      if (state.forward_class != -1) {
        field(two_classes ? "<ForwardPdfClass>" : "<PdfClass>", state.forward_class);
        if (two_classes) field("<SelfLoopPdfClass>", state.loop_class);
      }
      for (const auto& [next, probability] : state.transitions) {
        field("<Transition>", next);
        writer.number(probability);
      }
      writer.text("</State> \n");
    }
    writer.text("</TopologyEntry> \n");
  }
}

}  // namespace

bool Topology::shares_loop_pdfs() const {
  for (const Hmm& hmm : hmms) {
    for (const State& state : hmm) {
      if (state.forward_class != state.loop_class) return false;
    }
  }
  return true;
}

Buffer<int32_t> Topology::num_classes() const {
  Buffer<int32_t> counts(hmm_of_phone.size(), 0);
  for (size_t phone = 0; phone < counts.size(); ++phone) {
    if (hmm_of_phone[phone] < 0) continue;
    for (const State& state : hmms[hmm_of_phone[phone]]) {
      const int32_t last = std::max(state.forward_class, state.loop_class);
      require(last < 1000, "phone ", phone, " has a pdf class above 999");
      counts[phone] = std::max(counts[phone], last + 1);
    }
  }
  return counts;
}

Topology read_topology(Reader& reader) {
  reader.expect("<Topology>");
  Topology topology = reader.binary() ? read_binary(reader) : read_text(reader);
  for (const int32_t hmm : topology.hmm_of_phone) {
    require(hmm >= -1 && hmm < length(topology.hmms), "a phone has no HMM ", hmm);
  }
  for (const Topology::Hmm& hmm : topology.hmms) {
    for (const Topology::State& state : hmm) {
      for (const auto& [next, probability] : state.transitions) {
        require(next >= 0 && next < length(hmm), "an HMM has no state ", next);
      }
    }
  }
  return topology;
}

void write_topology(Writer& writer, const Topology& topology) {
  writer.token("<Topology>");
  writer.newline();
  (writer.binary() ? write_binary : write_text)(writer, topology, !topology.shares_loop_pdfs());
  writer.token("</Topology>");
  writer.newline();
}

}  // namespace kx
