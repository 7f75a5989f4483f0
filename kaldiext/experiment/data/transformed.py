"""Writing a trained system's features, for one share of a data folder."""

from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path

from kaldiext.base import Array, Ints
from kaldiext.experiment.jobs import JobResult
from kaldiext.experiment.splits import split_exactly
from kaldiext.features.pipeline import Features
from kaldiext.features.transform import Frames
from kaldiext.fmpe.transform import Fmpe
from kaldiext.io.tables import TableWriter
from kaldiext.runtime.additive import Keyed, add_up
from kaldiext.runtime.parallel import batches, check_cancelled, stream
from kaldiext.runtime.skips import SkipLog
from kaldiext.system.system import System


@dataclass(frozen=True)
class JobShare:
    """The utterances of one job, and the archive and script to write their features to."""

    keys: list[str]
    target: Path
    script: Path
    gselect: Path  #: Written as Kaldi's scripts write it, for a transform in Kaldi's format.


@dataclass(frozen=True)
class TransformJob:
    """Writes archives of features that have had a system's transform."""

    features: Features
    system: System

    def split(self, jobs: int) -> list[list[str]]:
        """Return each job's keys. Those with no speaker go to the last, which reports them."""
        features = self.features
        shares = split_exactly(features.speakers, jobs, features.data)
        shares[-1] += (key for key in features if key not in features.speakers)
        return shares

    def __call__(self, shares: Sequence[JobShare]) -> JobResult:
        return add_up(map(self._write, shares))

    def _write(self, share: JobShare) -> JobResult:
        features, skips = self.features, SkipLog(warn=None)

        def read() -> Iterator[tuple[str, Array]]:
            for key in share.keys:
                check_cancelled()
                x = None
                with skips.utterance(features.data / "feats.scp", key):
                    x = features.compute(key)
                    self.system.check_dim(x)
                if x is not None:
                    yield key, x

        with ExitStack() as stack:
            writer = stack.enter_context(TableWriter(share.target, script=share.script))
            selections = (
                stack.enter_context(TableWriter(share.gselect, "gselect")) if self.fmpe else None
            )
            for done in stream(self._transform, batches(read(), lambda item: len(item[1]), 8192)):
                for key, y, selection in done:
                    writer.write(key, y)
                    if selections:
                        selections.write(key, selection)
        return JobResult([k for k in share.keys if k not in skips.reasons], Keyed(skips.reasons))

    @property
    def fmpe(self) -> Fmpe | None:
        """The system's transform if it is fMPE in Kaldi's format, or else None."""
        transform = self.system.transform
        return transform if isinstance(transform, Fmpe) and transform.fits_kaldi else None

    def _transform(self, batch: list[tuple[str, Array]]) -> list[tuple[str, Array, Ints]]:
        keys, xs = zip(*batch, strict=True)
        frames, transform = Frames.join(xs), self.system.transform
        y = transform.forward(frames) if transform else frames.x
        selection = self.fmpe.selector.select(frames)[0] if self.fmpe else y[:, :0]
        return list(zip(keys, frames.split(y), frames.split(selection), strict=True))
