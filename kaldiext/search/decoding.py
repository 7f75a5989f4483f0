"""The lattice decoder. It knows a model only by its log-likelihoods."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Annotated, Any

from kaldiext import _core
from kaldiext._core import Decoded
from kaldiext.base import Array
from kaldiext.models.mixtures import Mixtures
from kaldiext.runtime.options import NOT_NEGATIVE, POSITIVE, NoEffect, Options, Range
from kaldiext.runtime.parallel import check_cancelled
from kaldiext.system.model import SearchDefaults
from kaldiext.system.system import System

LARGEST = 2**31 - 1
BLOCK_FRAMES = 384  # Scored together, and then searched.
PIECE_FRAMES = 6000  # A longer utterance's lattice is made in pieces.

Acwt = Annotated[float, "acoustic scale; it affects only pruning", POSITIVE]
Beam = Annotated[float, "search beam", POSITIVE]
LatticeBeam = Annotated[float, "lattice beam", POSITIVE]
MaxActive = Annotated[int, "most states active on a frame", Range(2, LARGEST)]
MinActive = Annotated[int, "the beam widens to keep this many states active", Range(0, LARGEST)]
MaxMem = Annotated[
    int, "bytes for determinising a lattice, past which its beam narrows", Range(-1, 2**62)
]
Delta = Annotated[float, "determinisation merges states whose costs differ by less", NOT_NEGATIVE]
Minimize = Annotated[bool, "", NoEffect("it would change no path or cost", lambda o: o.minimize)]
_TUNING = NoEffect("it tunes Kaldi's data structures")


@dataclass(frozen=True, kw_only=True)
class SearchOptions(Options):
    """Options for lattice decoding, with the names and defaults of Kaldi's decoding programs."""

    acoustic_scale: Annotated[float, "scale of the log-likelihoods, for pruning", POSITIVE] = 0.1
    beam: Beam = 16.0
    max_active: MaxActive = LARGEST
    min_active: MinActive = 200
    beam_delta: Annotated[
        float, "added to the beam that --max-active or --min-active sets", POSITIVE
    ] = 0.5
    lattice_beam: LatticeBeam = 10.0
    allow_partial: Annotated[bool, "keep an utterance that reaches no final state"] = False
    determinize_lattice: Annotated[bool, "if false, write state-level lattices"] = True
    word_determinize: Annotated[bool, "if false, keep every alignment within the beam"] = True
    max_mem: MaxMem = 50_000_000
    delta: Delta = 1 / 1024
    minimize: Minimize = False
    phone_determinize: Annotated[bool, "", _TUNING] = True
    prune_interval: Annotated[int, "", _TUNING] = 25
    hash_ratio: Annotated[float, "", _TUNING] = 2.0
    memory_pool_tokens_block_size: Annotated[int, "", _TUNING] = 256
    memory_pool_links_block_size: Annotated[int, "", _TUNING] = 256


def decoding_options(defaults: SearchDefaults, system: System, **chosen: Any) -> SearchOptions:
    """Return the options for decoding with a system: those `chosen`, unless None, or its defaults.

    The defaults are Kaldi's beams. A system with a transform does best at an LM weight of 16 or
    more, where those lose a point of WER, so it gets wider ones at its own weight.
    """
    usual: dict[str, Any] = {"acoustic_scale": 0.083333, "beam": 13.0, "max_active": 7000}
    if system.transform:
        scale = 1 / defaults.lm_weight(system)
        usual = {"acoustic_scale": scale, "beam": 15.0, "max_active": 10000}
    usual |= {"lattice_beam": 6.0, "allow_partial": True}
    return SearchOptions(**usual | {name: v for name, v in chosen.items() if v is not None})


def in_blocks(rows: Array) -> Iterator[Array]:
    """Yield the rows in consecutive blocks of at most BLOCK_FRAMES."""
    return (rows[t : t + BLOCK_FRAMES] for t in range(0, len(rows), BLOCK_FRAMES))


def scored(gmm: Mixtures, y: Array, may_round: bool = False) -> Iterator[Array]:
    """Yield the pdfs' log-likelihoods in blocks of frames, so that few are in memory at once."""
    rounded = gmm.rounded_scorer if may_round else None
    return map(rounded.all_loglikes if rounded else gmm.loglikes, in_blocks(y))


class Search:
    """Decodes log-likelihoods into lattices, with one graph. Threads may share it."""

    def __init__(self, graph: _core.SearchGraph, options: SearchOptions) -> None:
        self.graph, self.options = graph, options
        self._idle: list[_core.Decoder] = []  # They keep their memory between utterances.

    def run(self, loglikes: Iterable[Array]) -> Decoded:
        """Decode one utterance from consecutive blocks of log-likelihoods, each (frames, pdfs).

        Raises BadUtterance if no path is left.
        """
        options = self.options
        try:
            decoder = self._idle.pop()
        except IndexError:
            decoder = _core.Decoder(self.graph)
        try:
            decoder.start(
                beam=options.beam,
                max_active=options.max_active,
                min_active=min(options.min_active, options.max_active),
                beam_delta=options.beam_delta,
                acoustic_scale=options.acoustic_scale,
                lattice_beam=options.lattice_beam,
                delta=options.delta,
                max_mem=options.max_mem,
                determinize=options.determinize_lattice and options.word_determinize,
                allow_partial=options.allow_partial,
                piece_frames=PIECE_FRAMES,
            )
            for block in loglikes:
                check_cancelled()
                decoder.advance(block)
            return decoder.finish()
        except MemoryError:
            decoder = _core.Decoder(self.graph)  # The other may have stopped half-way.
            raise
        finally:
            self._idle.append(decoder)

    def troubles(self, decoded: Decoded) -> list[str]:
        """Return warnings about a decoded utterance: a partial lattice, or a narrowed beam."""
        found = [] if decoded.reached_final else [PARTIAL]
        if decoded.lattice_beam < self.options.lattice_beam:
            found.append(narrowed(decoded.lattice_beam, self.options.lattice_beam))
        return found


PARTIAL = "the search reached no final state, so the lattice is partial"


def narrowed(beam: float, wanted: float) -> str:
    """Return the warning that determinisation narrowed a lattice's beam from `wanted` to `beam`."""
    return f"determinisation met its limit, so the lattice's beam is {beam:.2f} and not {wanted:g}"
