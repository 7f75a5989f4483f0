"""The adaptation and LM rescoring options of the decoding stages, and the passes they select."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Annotated, Literal

import numpy as np

from kaldiext.adaptation.unsupervised import AdaptationSettings
from kaldiext.base import Deferred, KaldiError, Name
from kaldiext.corpus.skipped import report_skipped
from kaldiext.experiment import outputs
from kaldiext.experiment.decodes.recipe_scoring import DecodeScorer, ScoredOptions
from kaldiext.experiment.decodes.scores import ScoringResult
from kaldiext.experiment.jobs import Share, run_jobs
from kaldiext.experiment.language_models import LmRescorer
from kaldiext.experiment.loading import Experiment, SystemOptions
from kaldiext.experiment.models import model_dir_of
from kaldiext.experiment.outputs import UNADAPTED_MODEL
from kaldiext.experiment.splits import write_speaker_transforms
from kaldiext.experiment.workspace import require_files, workspace
from kaldiext.features.pipeline import Features
from kaldiext.io.text import job_files
from kaldiext.models.spam import SpamGmm
from kaldiext.recognition.adapting import AdaptFinal
from kaldiext.recognition.passes import RecognitionPass
from kaldiext.recognition.searching import RescoreLm
from kaldiext.recognition.tables import Searched, StoredLattices, TableJob
from kaldiext.runtime.options import FRACTION, NOT_NEGATIVE, POSITIVE, Range, ignore
from kaldiext.system.lang import Lang
from kaldiext.system.model import Role, TrainedModel

_REGRESSION = ("regression_classes", "min_class_frames", "full_variance")


@dataclass(frozen=True, kw_only=True)
class AdaptOptions(SystemOptions):
    """The options of unsupervised adaptation, in decode and rescore."""

    adapt: Annotated[
        Literal["none", "fmllr", "mllr", "fmllr+mllr"],
        "adapt to each speaker, unsupervised, after any fMPE transform",
    ] = "none"
    supervision: Annotated[
        Literal["lattice", "best-path"], "what adaptation takes for the truth"
    ] = "lattice"
    adapt_iters: Annotated[
        int, "estimations of each transform, with rescoring between", Range(1)
    ] = 3
    adapt_acwt: Annotated[float, "acoustic scale of the supervision", POSITIVE] = 0.05
    silence_weight: Annotated[
        float, "what a frame of silence counts for in adaptation", FRACTION
    ] = 0.01
    regression_classes: Annotated[int, "leaves of MLLR's tree; a SPAM model has one", Range(1)] = 8
    min_class_frames: Annotated[
        float, "a class with fewer takes its parent's transform", NOT_NEGATIVE
    ] = 1000.0
    full_variance: Annotated[bool, "after MLLR, transform a diagonal model's covariances too"] = (
        True
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.adapt == "none":
            ignore(self, "this run keeps no caches", "max_memory")
            names = ("supervision", "adapt_iters", "adapt_acwt", "silence_weight")
            ignore(self, "it is for --adapt", *names)
        if "mllr" not in self.adapt.split("+"):
            ignore(self, "it is for --adapt mllr", *_REGRESSION)

    def open_for_adaptation(self, data: Path, model: TrainedModel) -> tuple[Features, Role]:
        """Return the data's features, and the system that suits them before any adaptation.

        A SAT system can find its own transforms, unless an fMPE transform needs them first.
        """
        final, unadapted = model.systems.final, model.systems.unadapted
        can_start = unadapted is not final and not final().transform and not self.transform_dir
        if not (can_start and "fmllr" in self.adapt.split("+")):
            return self.open_features(data, model, ", or --adapt fmllr" * can_start), "final"
        if not np.array_equal(unadapted().gmm.offsets, final().gmm.offsets):
            raise KaldiError(
                f"{model.folder / UNADAPTED_MODEL}: its Gaussians are not the model's; give "
                "--transform-dir"
            )
        return Features(data, model.folder), "unadapted"

    def adaptation_passes(self, model: TrainedModel, lang: Deferred[Lang]) -> list[RecognitionPass]:
        """Return the pass that --adapt asks for, if any."""
        kinds = self.adapt.split("+")
        if isinstance(model.systems.final().gmm, SpamGmm) and "mllr" in kinds:
            ignore(self, "a SPAM model has one class, and keeps its covariances", *_REGRESSION)
        settings = AdaptationSettings(
            fmllr="fmllr" in kinds,
            classes=self.regression_classes * ("mllr" in kinds),
            min_class_frames=self.min_class_frames,
            full_variance=self.full_variance,
            iterations=self.adapt_iters,
            silence_weight=self.silence_weight,
            acoustic_scale=self.adapt_acwt,
            supervision=self.supervision,
        )
        return [] if self.adapt == "none" else [AdaptFinal(model, settings, lang)]

    def write_transforms(self, job: TableJob, shares: list[Share], done: Searched) -> None:
        """Write the speakers' fMLLR transforms, if there are any, beside the job's lattices.

        Those of --transform-dir are included, unless an fMPE transform comes between the two.
        """
        features, system = job.features, job.passes[0].model.systems.final()
        if features is not None and "fmllr" in self.adapt.split("+"):
            earlier = {} if system.transform else features.transforms or {}
            matrices = done.matrices(system.dim, earlier)
            pattern, keys = "post_" * bool(system.transform) + "trans.{}", [s.keys for s in shares]
            write_speaker_transforms(job.target, pattern, matrices, features.speakers, keys)


@dataclass(frozen=True, kw_only=True)
class LmRescoringOptions(ScoredOptions):
    """The options of lmrescore and lmrescore_const_arpa."""

    class_lm: Annotated[str, "a folder from train_class_lm, to mix with the new model"] = ""
    class_weight: Annotated[float, "its weight; perplexity finds the best", FRACTION] = 0.25
    keeps_caches = False

    def __post_init__(self) -> None:
        super().__post_init__()
        if not self.class_lm:
            ignore(self, "it is for --class-lm", "class_weight")

    def rescore_folder(
        self, name: str, rescorer: LmRescorer, data: Name, source: Name, target: Name
    ) -> ScoringResult:
        """Run the stage `name`: rescore the lattices of `source` into `target`, and score them."""
        rescorer = replace(rescorer, class_lm=self.class_lm, class_weight=self.class_weight)
        new_lang, data, source = rescorer.new_lang, Path(data), Path(source)
        require_files(new_lang / ("G.fst" if rescorer.new_walk else "G.carpa"))
        shares = [Share(job + 1, []) for job in range(len(job_files(source, "lat.{}.gz")))]
        with workspace(name, target, self, [rescorer.old_lang, new_lang, data, source]) as space:
            scorer = DecodeScorer(space, new_lang, data, self)
            model = Experiment(model_dir_of(source)).load()
            rescore = RescoreLm(replace(model, rescorer=Deferred(rescorer.load().load)))
            lattices = StoredLattices(source, source)
            job = TableJob([rescore], None, space.staging(), lattices=lattices)
            done = run_jobs(space, job, shares)
            if not (total := len(done.used) + len(done.skipped)):
                raise KaldiError(f"{source}: it has no lattices")
            space.journal.warn_some(sorted(done.warnings))
            skipped = dict(sorted(done.skipped.items()))
            report_skipped(space.journal, source, skipped, total, self.max_skipped)
            space.publish(outputs.DECODE, job.target, len(shares))
            space.journal.remark(f"Rescored {len(done.used)} lattices")
            return scorer.score(model_dir_of(source) / "final.mdl")
