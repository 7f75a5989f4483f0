"""Writing a trained system's features, for one share of a data folder."""

from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path

from kaldiext.base import Array, Ints, Name
from kaldiext.experiment.splits import split_exactly
from kaldiext.io.tables import TableWriter
from kaldiext.parallel import batches, checkpoint, stream
from kaldiext.skips import Skips
from kaldiext.training.system import System
from kaldiext.transforms.base import Frames
from kaldiext.transforms.fmpe import Fmpe
from kaldiext.transforms.frontend import Features


@dataclass(frozen=True)
class Share:
    keys: list[str]
    target: Name
    script: Path | None
    gselect: Path  #: Written as Kaldi's scripts write it, for a transform in Kaldi's format.


@dataclass(frozen=True)
class FeatureJob:
    features: Features
    system: System
    loglikes: bool = False  #: Write each pdf's log-likelihood, in place of the features.

    def split(self, jobs: int) -> list[list[str]]:
        """Utterances with no speaker go to the last job, which says why it skips them."""
        features = self.features
        shares = split_exactly(features.speakers, jobs, features._data)
        shares[-1] += (key for key in features if key not in features.speakers)
        return shares

    def __call__(self, share: Share) -> dict[str, str]:
        """Why each skipped utterance was skipped."""
        features, skips = self.features, Skips(warn=None)

        def read() -> Iterator[tuple[str, Array]]:
            for key in share.keys:
                checkpoint()
                x = None
                with skips.utterance(features._data / "feats.scp", key):
                    x = features._compute(key)
                    self.system.gmm._check_dim(x)
                if x is not None:
                    yield key, x

        with ExitStack() as stack:
            writer = stack.enter_context(TableWriter(share.target, script=share.script))
            selections = (
                stack.enter_context(TableWriter(share.gselect, "gselect")) if self._fmpe else None
            )
            for done in stream(self._transform, batches(read(), lambda item: len(item[1]), 8192)):
                for key, y, selection in done:
                    writer.write(key, self.system.gmm.loglikes(y) if self.loglikes else y)
                    if selections:
                        selections.write(key, selection)
        return skips.reasons

    @property
    def _fmpe(self) -> Fmpe | None:
        transform = self.system.transform
        return transform if isinstance(transform, Fmpe) and transform._fits_kaldi else None

    def _transform(self, batch: list[tuple[str, Array]]) -> list[tuple[str, Array, Ints]]:
        keys, xs = zip(*batch, strict=True)
        frames, transform = Frames.join(xs), self.system.transform
        y = transform._apply(frames) if transform else frames.x
        selection = self._fmpe._selector.select(frames)[0] if self._fmpe else y[:, :0]
        return list(zip(keys, frames.split(y), frames.split(selection), strict=True))
