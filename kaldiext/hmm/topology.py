"""The usual HMM topologies, as a lang folder's `topo` has them."""

from collections.abc import Iterable

#: For each emitting state, the states that it leads to, with their probabilities.
Hmm = list[dict[int, float]]


def chain(states: int) -> Hmm:
    """Return a left-to-right HMM in which each state has a self-loop."""
    return [{state: 0.75, state + 1: 0.25} for state in range(states)]


def silence(states: int) -> Hmm:
    """Return Kaldi's silence HMM: between the first and last, any state may follow any other."""
    hmm = chain(states)
    for state in range(states - 1):
        following = range(1, states) if state else range(states - 1)
        hmm[state] = dict.fromkeys(following, 1 / (states - 1))
    return hmm


def format_topology(entries: Iterable[tuple[Iterable[int], Hmm]]) -> str:
    """Return the text of a `topo` file. Each entry is some phones and the HMM that they share."""
    lines = ["<Topology>"]
    for phones, hmm in entries:
        lines += ["<TopologyEntry>", "<ForPhones>", " ".join(map(str, phones)), "</ForPhones>"]
        for state, arcs in enumerate(hmm):
            transitions = "".join(f"<Transition> {to} {p:.15g} " for to, p in arcs.items())
            lines.append(f"<State> {state} <PdfClass> {state} {transitions}</State>")
        lines += [f"<State> {len(hmm)} </State>", "</TopologyEntry>"]
    return "\n".join([*lines, "</Topology>\n"])
