"""The interface between the training loop and its steps."""

import enum
from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from typing import Any, ClassVar

from kaldiext.corpus.corpus import Corpus
from kaldiext.criteria.objective import Totals
from kaldiext.system.system import System
from kaldiext.training.state import TrainingState


class Maximises(enum.Enum):
    """The kind of objective that a training step maximises."""

    CRITERION = enum.auto()  #: A discriminative criterion, under held-out control.
    LIKELIHOOD = enum.auto()
    FIT = enum.auto()  #: Minus the squared error against another transform.
    POSTERIOR = enum.auto()  #: The log-posterior of each frame's aligned pdf.
    NOTHING = enum.auto()  #: The step changes the corpus, and leaves the system alone.


class StepKind(enum.Enum):
    """The kind of a step: what it changes, and by which objective. metrics.jsonl has the label."""

    FEATURES = "features", Maximises.CRITERION
    MODEL = "model", Maximises.CRITERION
    SPEAKER_TRANSFORMS = "transforms", Maximises.CRITERION
    ML_MODEL = "ML model", Maximises.LIKELIHOOD
    ML_SPEAKER_TRANSFORMS = "ML transforms", Maximises.LIKELIHOOD
    PRETRAINING = "pretraining", Maximises.FIT
    FRAMES = "frames", Maximises.POSTERIOR
    LATTICES = "lattices", Maximises.NOTHING

    def __init__(self, label: str, maximises: Maximises) -> None:
        self.label, self.maximises = label, maximises

    @property
    def is_for_everyone(self) -> bool:
        """Whether held-out speakers are included, as their ML statistics can be subtracted."""
        return self.maximises in (Maximises.LIKELIHOOD, Maximises.NOTHING)


@dataclass(frozen=True)
class StepContext:
    """The iteration number, training state and step size that the loop gives a step."""

    iteration: int
    state: TrainingState = field(default_factory=TrainingState)
    #: 1 for a full step. Held-out control halves it after a step of the same kind did harm.
    size: float = 1.0


@dataclass(frozen=True)
class StepResult:
    """The updated system that a step returns, with its objective and predicted gain."""

    system: System
    totals: Totals  #: The objective before the update.
    #: The change in the total objective that the update predicts, without the acoustic scale.
    gain: float | None
    details: dict[str, Any] = field(default_factory=dict)  #: For metrics.jsonl.
    state: TrainingState | None = None  #: A changed copy of the context's, if the step keeps any.


class Step(ABC):
    """One training iteration, which runs passes over the corpus and returns a new system."""

    kind: ClassVar[StepKind]

    @abstractmethod
    def __call__(self, corpus: Corpus, system: System, context: StepContext) -> StepResult: ...
