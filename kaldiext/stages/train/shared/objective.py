"""The options that choose an objective and a model update, in the stages that Kaldi lacks."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import product
from typing import Annotated, Literal

from kaldiext.base import KaldiError
from kaldiext.corpus.perturbation import Perturbation
from kaldiext.criteria.criterion import AccuracyName, Criterion
from kaldiext.criteria.frame_competitors import FRAME_SCALE, FrameCompetitors
from kaldiext.criteria.objective import Objective
from kaldiext.experiment.training.discriminative import CONTROL_OPTIONS, DiscriminativeRun
from kaldiext.experiment.training.inputs import Inputs
from kaldiext.models.acoustic import AcousticModel
from kaldiext.runtime.options import (
    FRACTION,
    NOT_NEGATIVE,
    POSITIVE,
    Option,
    Options,
    Range,
    ignore,
    names_of,
)
from kaldiext.training.passes.speaker_spread import estimate_perturbation
from kaldiext.training.steps.model import EbwStep

CriterionName = Annotated[Literal["mpe", "mmi"], "minimum error by --accuracy, or MMI"]
Tau = Annotated[float, "frames of I-smoothing for each Gaussian", NOT_NEGATIVE]
MODEL_STEP_OPTIONS = ("tau", "smooth_to", "weight_tau", "ebw_e", "exact_d", "variance_floor")


@dataclass(frozen=True, kw_only=True)
class ObjectiveOptions(Options):
    """The options that define a discriminative objective and the model's EBW update."""

    accuracy: Annotated[
        AccuracyName, "what minimum error counts; phone is the papers' MPE, and word is MWE"
    ] = "state-frame"
    acwt: Annotated[float, "acoustic scale", POSITIVE] = 0.04
    lmwt: Annotated[float, "scale of the graph costs", NOT_NEGATIVE] = 0.7
    boost: Annotated[float, "boost of a path for each wrong frame", NOT_NEGATIVE] = 0.05
    boost_by: Annotated[Literal["state", "phone"], "what makes a frame wrong, for the boost"] = (
        "state"
    )
    frame_smoothing: Annotated[
        float, "weight of each frame's own discrimination against similar states", NOT_NEGATIVE
    ] = 0.3
    acwts: Annotated[str, "acoustic scales to average over, as in '0.03 0.05'"] = ""
    lmwts: Annotated[str, "graph scales to average over, with each acoustic scale"] = ""
    prune: Annotated[float, "drop lattice weights under this", FRACTION] = 0.0
    rebalance: Annotated[bool, "make each frame's positive and negative weights cancel"] = False
    tau: Tau = 800.0
    smooth_to: Annotated[
        Literal["model", "ml", "mmi"], "I-smooth toward the last model, or its ML or MMI update"
    ] = "model"
    weight_tau: Annotated[float, "frames of smoothing for each pdf's weights", NOT_NEGATIVE] = 10.0
    ebw_e: Annotated[float, "D is at least this times the denominator count", POSITIVE] = 2.0
    exact_d: Annotated[
        bool, "find the smallest safe D in closed form, not in Kaldi's steps of 10%"
    ] = True
    variance_floor: Annotated[
        float, "floor each dimension's variances at this percentile", Range(0, 100)
    ] = 20.0

    def __post_init__(self) -> None:
        super().__post_init__()
        self._scales()
        if not self.boost:
            ignore(self, "--boost is 0", "boost_by")
        if self.lmwts and self.smooth_to != "mmi":
            ignore(self, "--lmwts takes its place", "lmwt")

    def _scales(self) -> tuple[tuple[float, float], ...]:
        """Return every pair of an acoustic and an LM scale that the objective is averaged over."""

        def parse(name: str, text: str) -> list[float]:
            option = Option(name, float, 0, "", limits=POSITIVE)
            return [option.parse(word) for word in text.replace(":", " ").split()]

        acwts = parse("acwts", self.acwts) or [self.acwt]
        lmwts = parse("lmwts", self.lmwts) or [self.lmwt]
        return tuple(product(acwts, lmwts))

    def make_criterion(self, inputs: Inputs, name: str) -> Criterion:
        """Return minimum error by --accuracy if `name` is "mpe", and otherwise MMI."""
        if name != "mpe":
            ignore(self, "the criterion is MMI", "accuracy")
        return Criterion(
            accuracy=self.accuracy if name == "mpe" else None,
            acoustic_scale=self.acwt,
            lm_scale=self.lmwt,
            boost=self.boost,
            boost_states=self.boost_by == "state",
            silence_phones=inputs.lang.silence,
            count_silence=True,
            phone_map=inputs.lang.base_phones(),
        )

    def make_objective(
        self,
        run: DiscriminativeRun,
        criterion: Criterion,
        frame_scale: float = FRAME_SCALE,
        stride: int = 1,
    ) -> Objective:
        """Return the objective for `criterion`, and prepare the corpus for any frame smoothing.

        Frame smoothing has the acoustic scale `frame_scale`, and takes one frame in `stride`.
        """
        inputs, competitors = run.inputs, None
        if self.frame_smoothing:
            counts = inputs.pdf_counts()
            competitors = FrameCompetitors.of(inputs.model, counts, frame_scale, stride)
            run.corpus.run(competitors, "setup")
        weight = self.frame_smoothing * _SIZE[criterion.accuracy]
        scales, share = self._scales(), 1 / len(inputs.lattice_dirs)
        return Objective(criterion, scales, share, self.prune, self.rebalance, competitors, weight)

    def make_model_step(self, objective: Objective) -> EbwStep:
        """Return the step that updates the model by Extended Baum-Welch on `objective`."""
        size = _SIZE[objective.criterion.accuracy]
        return EbwStep(
            objective=objective,
            tau=self.tau * size,
            prior=self.smooth_to,
            weight_tau=self.weight_tau,
            e=self.ebw_e,
            exact_d=self.exact_d,
            variance_floor=self.variance_floor,
        )


def check_schedule(
    options: ObjectiveOptions, schedule: str, *feature_options: str, **others: Sequence[str]
) -> None:
    """Refuse unknown letters in --schedule, and mark the options of absent steps as ignored.

    The letter f is a feature step, which takes `feature_options`, and m is a model step. `others`
    are more letters, each with the names of its options.
    """
    letters = {"f": feature_options, "m": MODEL_STEP_OPTIONS, **others}
    if set(schedule) - {" ", *letters}:
        *most, last = letters
        raise KaldiError(
            f"--schedule takes the letters {', '.join(most)} and {last}, not {schedule!r}"
        )
    for letter, names in letters.items():
        if letter not in schedule:
            ignore(options, f"--schedule has no {letter}", *names)


def without_lattices(options: ObjectiveOptions, reason: str, *more: str) -> None:
    """Mark the discriminative options, and `more`, as ignored in a maximum-likelihood run."""
    ignore(options, reason, *names_of(ObjectiveOptions), *CONTROL_OPTIONS, *more)


@dataclass(frozen=True, kw_only=True)
class PerturbOptions(Options):
    """The options of speaker perturbation, which moves each utterance toward a random speaker."""

    perturb: Annotated[
        float | None,
        "how far each utterance is moved toward a random speaker; 1 is as far as the speakers "
        "differ. By default 1.3, fading past 100 speakers",
        NOT_NEGATIVE,
    ] = None
    seed: Annotated[int, "of the random numbers", NOT_NEGATIVE] = 0

    def usual_perturbation(self, speakers: int) -> float:
        """Return the default of --perturb for a corpus with this number of speakers."""
        return 1.3 * min(1, 100 / speakers)

    def make_perturbation(
        self, run: DiscriminativeRun, model: AcousticModel | None = None
    ) -> Perturbation | None:
        """Estimate the speaker perturbation. Return None if it is off or has too few speakers.

        Give a `model` that suits the corpus's features if the starting model does not.
        """
        speakers = len({speaker for shard in run.corpus.part() for speaker in shard.speakers})
        strength = self.usual_perturbation(speakers) if self.perturb is None else self.perturb
        if strength < (0.1 if self.perturb is None else 1e-9):
            return None
        found = estimate_perturbation(run.corpus, model or run.inputs.model, strength, self.seed)
        if found is None:
            run.space.journal.say(
                "Too few speakers have enough speech for --perturb, which is left off"
            )
        return found and replace(found, base=run.inputs.base)


# How large each criterion's weights are beside the state accuracy's. --tau and --frame-smoothing
# are multiplied by this, so that one setting suits them all.
_SIZE = {
    "state-frame": 1.0,
    "phone-frame": 0.8,
    "state": 0.125,
    "phone": 0.15,
    "word": 0.08,
    None: 0.25,
}
