"""The training state, which lasts from one step to the next and through an interruption.

The loop owns the state. Steps and held-out control read it and return changed copies, and every
checkpoint stores it as JSON under the key "memory".
"""

from collections.abc import Callable, Mapping
from dataclasses import asdict, dataclass, field
from typing import Any


@dataclass(frozen=True)
class ControlState:
    """The held-out speakers' phone accuracies so far, and the counts of undone steps."""

    start: int  #: The iteration at which control began.
    best: int  #: The last iteration that was kept, which training goes on from.
    value: float  #: The accuracy of `best`.
    first: float  #: The accuracy of `start`.
    peak: float  #: The highest accuracy so far.
    peak_at: int  #: The iteration that reached `peak`.
    failures: Mapping[str, int] = field(default_factory=dict)  #: Undone steps, by kind.

    @classmethod
    def from_json(cls, values: Mapping[str, Any]) -> "ControlState":
        """Restore a stored state. The oldest format has `reestimated`, and lacks `peak_at`."""
        kept = {k: v for k, v in values.items() if k != "reestimated"}
        return cls(**{"peak_at": kept.get("best"), **kept})


@dataclass(frozen=True)
class PretrainingState:
    """The learning rate and validation error that network pretraining carries between epochs."""

    rate: float  #: The learning rate, after any halving.
    error: float | None = None  #: On the validation shards, after the last epoch.
    first_rate: float | None = None  #: The learning rate that the user asked for.


@dataclass(frozen=True)
class TrainingState:
    """All that a resumed run needs besides the system: its place in the schedule, and its rates."""

    position: int = 0  #: The next step of the schedule. Steps that control leaves out count too.
    #: A digest of the options that shape the steps, by which a restart tells that one changed.
    settings: str | None = None
    control: ControlState | None = None
    pretraining: PretrainingState | None = None
    feature_steps: int = 0  #: fMPE updates so far. The four below are set by the first of them.
    learning_rate: float | None = None
    target: float | None = None  #: The predicted gain that the rate was set for, or 0.
    first_gain: float | None = None
    context_rate: float | None = None

    def to_json(self) -> dict[str, Any]:
        return {name: value for name, value in asdict(self).items() if value is not None}

    @classmethod
    def from_json(cls, values: Mapping[str, Any]) -> "TrainingState":
        parts: dict[str, Callable[[Any], Any]] = {
            "control": ControlState.from_json,
            "pretraining": lambda stored: PretrainingState(**stored),
        }
        return cls(**{k: parts[k](v) if k in parts else v for k, v in values.items()})
