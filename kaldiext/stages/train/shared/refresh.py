"""The options of the training step that generates fresh denominator lattices."""

from dataclasses import dataclass
from typing import Annotated

from kaldiext.base import KaldiError
from kaldiext.criteria.criterion import Criterion
from kaldiext.experiment.training.discriminative import DiscriminativeRun
from kaldiext.experiment.training.graphs import graph_files
from kaldiext.runtime.options import POSITIVE, Options, ignore, names_of
from kaldiext.training.steps.lattices import RefreshStep

DENSE = 2.5  # Pdfs on a frame. Denser lattices have gained nothing from fresh ones.


@dataclass(frozen=True, kw_only=True)
class RefreshOptions(Options):
    """The options for generating fresh denominator lattices during training."""

    lattice_beam: Annotated[float, "of fresh lattices", POSITIVE] = 6.5
    merge_lattices: Annotated[bool, "keep the paths of <denlat-dir> beside the fresh ones"] = True

    def make_refresh_step(
        self, run: DiscriminativeRun, criterion: Criterion, optional: bool = False
    ) -> RefreshStep | None:
        """Return the step that generates fresh denominator lattices.

        If it is `optional`, return None when the lattices are dense or the step cannot be made.
        """
        if not optional:
            return self._step(run, criterion)
        shards, journal = run.corpus.part(), run.space.journal
        density = sum(shard.pairs for shard in shards) / run.corpus.frames()
        if density >= DENSE:
            journal.say(f"The lattices have {density:.1f} pdfs on a frame, so none are made afresh")
        else:
            try:
                return self._step(run, criterion)
            except KaldiError as error:
                journal.warn(f"the lattices are narrow, but fresh ones cannot be made: {error}")
        ignore(self, "no fresh lattices are made", *names_of(RefreshOptions))
        run.corpus.cache.release(".given")
        return None

    def _step(self, run: DiscriminativeRun, criterion: Criterion) -> RefreshStep:
        graphs, lang = run.graphs, run.inputs.lang
        run.files += graph_files(run.inputs)
        return RefreshStep(
            graphs=graphs,
            criterion=criterion,
            lexicon=lang.lexicon() if criterion.accuracy == "word" else None,
            beam=self.lattice_beam,
            merge=self.merge_lattices,
        )
