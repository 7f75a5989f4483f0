"""Making the lattices of some jobs' utterances."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Annotated

from kaldiext import _core
from kaldiext.base import Array, Parameters
from kaldiext.experiment.genders import GenderModels
from kaldiext.experiment.graphs import open_graph
from kaldiext.experiment.workspace import StageOptions
from kaldiext.features.pipeline import Features
from kaldiext.runtime.launcher import is_local
from kaldiext.runtime.limits import available_cores
from kaldiext.runtime.options import NOT_NEGATIVE, POSITIVE, NoEffect
from kaldiext.runtime.parallel import threads
from kaldiext.search.decoding import Search, SearchOptions, scored
from kaldiext.stages.decode.shares import Done, Share, adapted, write_results
from kaldiext.stages.decode.speaker_systems import SpeakerSystems
from kaldiext.training.system import System

JobThreads = Annotated[int, "threads for each of the --nj jobs; 0 is every core", NOT_NEGATIVE]
Acwt = Annotated[float, "acoustic scale; it affects only pruning", POSITIVE]
ParallelOpts = Annotated[str, "", NoEffect("Kaldi's script ignores it too")]


@contextmanager
def job_threads(options: StageOptions, jobs: int) -> Iterator[None]:
    """Kaldi's decoding scripts count --num-threads for each job, and run the jobs side by side."""
    each = options.num_threads if is_local(options.cmd) else 0
    with threads(max(each, min(each * jobs, available_cores()))):
        yield


@dataclass(eq=False)
class GraphSource(Parameters):
    """A graph folder, which each process loads once."""

    folder: Path
    transitions: _core.TransitionModel
    model: Path

    def __post_init__(self) -> None:
        self.graph  # noqa: B018  A graph that does not fit is refused before any job starts.

    @cached_property
    def graph(self) -> _core.SearchGraph:
        return open_graph(self.folder, self.transitions, self.model)


@dataclass(frozen=True, eq=False)
class SearchJob:
    """Writes lat.N.gz in `target`."""

    source: GraphSource
    features: Features
    system: System
    options: SearchOptions
    target: Path
    transforms: Mapping[str, Array] = field(default_factory=dict)  #: For speakers, before fMPE.
    #: Models and transforms for speakers, after fMPE.
    speakers: SpeakerSystems | GenderModels | None = None

    def __call__(self, shares: list[Share]) -> Done:
        search, scale = Search(self.source.graph, self.options), self.options.acoustic_scale
        transform, speakers = self.system.transform, self.speakers

        def decode(key: str, done: Done) -> _core.Lattice:
            gmm, y = self.system.gmm, adapted(self.features, key, self.transforms)
            self.system.check_dim(y)
            y = transform.apply(y) if transform else y
            if speakers:
                gmm, y = speakers.for_group(speakers.group(key), y)
            decoded = search.run(scored(gmm, y))
            best = decoded.lattice.best_path(1.0, scale)
            done.warnings += (f"utterance {key!r}: {text}" for text in search.troubles(decoded))
            done.frames += len(y)
            done.loglike -= best.graph_cost / scale + best.acoustic_cost
            done.partial += not decoded.reached_final
            return decoded.lattice

        lattices, origin = self.target / "lat.{}.gz", self.features.data / "feats.scp"
        compact = self.options.determinize_lattice
        return write_results("decode", shares, lattices, "lattice", decode, origin, compact=compact)
