"""The base classes of recognition passes, and running a list of passes on the threads.

A pass takes a stream of speakers' batches, and gives a stream of new ones in the same order. So
the passes of a list work at the same time, and only a few batches are in memory.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import groupby
from typing import ClassVar

from kaldiext.adaptation.fmllr import MIN_FRAMES
from kaldiext.base import Parameters
from kaldiext.recognition.batch import Segment, SpeakerBatch
from kaldiext.runtime.parallel import stream
from kaldiext.system.model import TrainedModel

Batches = Iterable[SpeakerBatch]


@dataclass(eq=False)
class RecognitionPass(Parameters, ABC):
    """One step of recognition, such as decoding or fMLLR. Threads and cluster jobs may share it."""

    model: TrainedModel
    #: Which batches it works on. The others go through unchanged.
    when: Callable[[SpeakerBatch], bool] | None = field(default=None, kw_only=True)
    #: Whether a batch must have all of its speaker's utterances.
    needs_whole_speakers: ClassVar[bool] = False

    def takes(self, batch: SpeakerBatch) -> bool:
        """Say whether this pass works on the batch, or else lets it through unchanged."""
        return self.when is None or self.when(batch)

    @abstractmethod
    def __call__(self, source: Batches) -> Batches: ...


class SpeakerPass(RecognitionPass):
    """A pass that works on a whole batch at once. Each thread takes one."""

    @abstractmethod
    def apply(self, batch: SpeakerBatch) -> SpeakerBatch:
        """Return the batch after this pass."""

    def __call__(self, source: Batches) -> Batches:
        def task(batch: SpeakerBatch) -> Callable[[], SpeakerBatch]:
            if self.takes(batch) and not batch.is_large:
                return partial(self.apply, batch)
            # On this thread, `apply` can spread a large batch over all the others.
            done = self.apply(batch) if self.takes(batch) else batch
            return lambda: done

        return stream(lambda call: call(), map(task, source))


class SegmentPass(RecognitionPass):
    """A pass that works on each segment alone, so that threads share even one speaker."""

    chunk: ClassVar[int] = 1  #: The segments that a thread takes at a time.

    @abstractmethod
    def apply(self, batch: SpeakerBatch, segment: Segment) -> Segment:
        """Return a segment of the batch after this pass. BadUtterance fails that segment alone."""

    def begin(self, batch: SpeakerBatch) -> SpeakerBatch:
        """Return the batch whose segments `apply` is to be given."""
        return batch

    def __call__(self, source: Batches) -> Batches:
        def work(task: tuple[SpeakerBatch, bool, int]) -> tuple[SpeakerBatch, list[Segment]]:
            batch, taken, first = task
            own = batch.segments[first : first + self.chunk]
            return batch, [s.attempt(partial(self.apply, batch)) if taken else s for s in own]

        begun = ((self.begin(b), True) if self.takes(b) else (b, False) for b in source)
        tasks = ((*b, first) for b in begun for first in range(0, len(b[0].segments), self.chunk))
        done = stream(work, tasks, ahead=8)
        for batch, parts in groupby(done, lambda part: part[0]):
            yield replace(batch, segments=[segment for _, own in parts for segment in own])


def run_passes(passes: Sequence[RecognitionPass], source: Batches) -> Iterator[SpeakerBatch]:
    """Put each batch through all the passes, in their order."""
    for one in passes:
        source = one(source)
    return iter(source)


def has_enough_speech(batch: SpeakerBatch) -> bool:
    """Say whether the batch has as many frames as a speaker's transform needs."""
    return batch.num_frames >= MIN_FRAMES


def has_fmllr(batch: SpeakerBatch) -> bool:
    """Say whether an Fmllr pass has found a transform for the speaker."""
    return batch.fmllr is not None
