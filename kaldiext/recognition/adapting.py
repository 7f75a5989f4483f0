"""The passes that fit a model to a speaker: the choice of gender, fMLLR and MLLR."""

import importlib
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from kaldiext.adaptation.fmllr import MIN_FRAMES
from kaldiext.adaptation.speakers import compose
from kaldiext.adaptation.unsupervised import (
    AdaptationSettings,
    Adapter,
    Blocks,
    SpeakerAdaptation,
    Supervision,
)
from kaldiext.base import Array, Deferred, Ints
from kaldiext.features.pipeline import Features
from kaldiext.features.speakers import read_genders
from kaldiext.models.mixtures import Mixtures
from kaldiext.models.spam import SpamGmm
from kaldiext.recognition.batch import Segment, SpeakerBatch
from kaldiext.recognition.passes import Batches, RecognitionPass, SpeakerPass
from kaldiext.recognition.searching import SCORED_TOGETHER, compile_lattices, in_frame_blocks
from kaldiext.runtime.parallel import batches, one_blas_thread
from kaldiext.system.lang import Lang
from kaldiext.system.model import TrainedModel
from kaldiext.system.system import System

_MOST_FRAMES = 1000  # Of a speaker, that choose between the genders' models.


def likeliest_gender(models: Mapping[str, Mixtures], y: Array) -> str:
    """Return the gender whose best pdfs fit a sample of these frames better."""
    sample = y[:: -(-len(y) // _MOST_FRAMES)]
    return max(models, key=lambda gender: models[gender].loglikes(sample).max(axis=1).sum())


@dataclass(eq=False)
class ChooseGender(SpeakerPass):
    """Gives a batch the systems for its speaker's gender: the `known` one, or else the likelier."""

    known: Mapping[str, str]  #: By speaker.

    def apply(self, batch: SpeakerBatch) -> SpeakerBatch:
        choices = self.model.by_gender
        if (gender := self.known.get(batch.speaker, "")) not in choices:
            y = np.concatenate([batch.features(segment) for segment in batch.segments])
            gender = likeliest_gender({g: own.unadapted().gmm for g, own in choices.items()}, y)
        return replace(batch, systems=choices[gender])


def gender_passes(
    model: TrainedModel, known: Mapping[str, str] | Features
) -> list[RecognitionPass]:
    """Return a ChooseGender pass, if the model needs one. A data folder must have spk2gender."""
    if not model.by_gender:
        return []
    if isinstance(known, Features):
        known = read_genders(known.data, known.speakers.values(), model.by_gender)
    return [ChooseGender(model, known)]


def _supervision(batch: SpeakerBatch) -> Blocks:
    """Return the batch's alignments or lattices. Segments at fault are left for a later pass."""

    def of_lattices(segments: list[Segment]) -> Supervision | None:
        _, compiled = compile_lattices(batch, segments)
        return compiled and Supervision.of_lattices(*compiled)

    def of_alignments(parts: list[tuple[Segment, Ints, slice]]) -> Supervision:
        x = np.concatenate([batch.searched_features(own)[rows] for own, _, rows in parts])
        ids = np.concatenate([ids[rows] for _, ids, rows in parts])
        x, ids = (x, ids) if ids.all() else (x[ids > 0], ids[ids > 0])  # Gaps are left out.
        return Supervision.of_alignment(batch.system.model.transitions, x, ids)

    usable = [segment for segment in batch.segments if not segment.failure]
    parts = [
        (segment, ids, slice(first, first + SCORED_TOGETHER))
        for segment in usable
        if (ids := segment.alignment) is not None
        for first in range(0, len(ids), SCORED_TOGETHER)
        if ids[first : first + SCORED_TOGETHER].any()
    ]
    groups = batches(parts, lambda part: len(part[1][part[2]]), SCORED_TOGETHER)
    blocks: Blocks = [partial(of_alignments, group) for group in groups] or [
        partial(of_lattices, group) for group in in_frame_blocks([s for s in usable if s.lattice])
    ]
    return blocks if batch.is_large else [Deferred(block) for block in blocks]


@dataclass(eq=False)
class _AdaptationPass(SpeakerPass):
    """Estimates a speaker's transforms from the batch's last search."""

    settings: AdaptationSettings
    lang: Deferred[Lang]  #: The lang folder, which tells which phones are silence.
    needs_whole_speakers = True

    @cached_property
    def _adapters(self) -> dict[tuple[System, System], Deferred[Adapter]]:
        return {}

    def estimate(
        self, batch: SpeakerBatch, target: System
    ) -> tuple[SpeakerBatch, Adapter, SpeakerAdaptation]:
        """Estimate the speaker's transforms for `target`. Return the batch, adapter and estimate.

        The batch comes back with a warning if it has too little speech.
        """
        weights = self.lang().id_weights(target.model.transitions, self.settings.silence_weight)
        made = Deferred(Adapter, target.gmm, batch.system.gmm, target.dim, weights, self.settings)
        adapter = self._adapters.setdefault((target, batch.system), made)()
        blocks = _supervision(batch)
        found = adapter.estimate(blocks) if blocks else SpeakerAdaptation()
        if blocks and found.features is None and found.means is None:
            warning = (
                f"speaker {batch.speaker!r} is not adapted to: {found.frames:.0f} frames of speech "
                f"are too few (a transform needs {MIN_FRAMES})"
            )
            batch = replace(batch, warnings=(warning,))
        return batch, adapter, found


class Fmllr(_AdaptationPass):
    """Estimates the batch's `fmllr`, for the adaptation system, on top of any earlier one."""

    def apply(self, batch: SpeakerBatch) -> SpeakerBatch:
        if not (target := batch.systems.adaptation()):
            return batch
        batch, _, found = self.estimate(batch, target)
        if found.features is None:
            return batch
        return replace(batch, fmllr=compose(found.features, batch.fmllr), warnings=())


class AdaptFinal(_AdaptationPass):
    """Estimates the batch's `final_adaptation`: fMLLR, MLLR or both, after any fMPE."""

    def __call__(self, source: Batches) -> Batches:
        if isinstance(self.model.systems.final().gmm, SpamGmm):
            importlib.import_module("scipy.optimize")  # It brings a BLAS of its own.
        with one_blas_thread():
            yield from super().__call__(source)

    def apply(self, batch: SpeakerBatch) -> SpeakerBatch:
        batch, adapter, found = self.estimate(batch, batch.systems.final())
        return replace(batch, final_adaptation=(adapter, found))
