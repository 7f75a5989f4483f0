"""A system: the model and the transform that each step takes in and gives back."""

import threading
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from weakref import WeakValueDictionary

from kaldiext.base import Array, KaldiError, Parameters
from kaldiext.features.stack import Stack, stack
from kaldiext.features.transform import Transform, same_transform
from kaldiext.models.acoustic import AcousticModel
from kaldiext.models.forgetting import Forgetting
from kaldiext.models.mixtures import Mixtures

_MOST_KEPT = 200_000  # Gaussians in all the folds' models, up to which none is made twice.


@dataclass(frozen=True, eq=False)
class System(Parameters):
    """An acoustic model, and the feature transform that comes before it, if any."""

    model: AcousticModel
    transform: Transform | None = None
    #: In cross-validated training, what takes each fold of speakers out of the model.
    folds: Mapping[int, Forgetting] = field(default_factory=dict)

    @cached_property
    def _unseen(self) -> WeakValueDictionary[int, "System"]:
        return WeakValueDictionary()

    @cached_property
    def _kept(self) -> dict[int, "System"]:
        return {}

    def without_fold(self, fold: int | None) -> "System":
        """Return the cross-validation system, with this fold's statistics subtracted, or self."""
        if fold is None or fold not in self.folds:
            return self
        if (found := self._unseen.get(fold)) is None:
            gmm = self.folds[fold].apply(self.gmm)
            made = System(AcousticModel(self.model.transitions, gmm), self.transform)
            found = self._unseen.setdefault(fold, made)
        # Large models last only while a thread works on their fold. Threads take folds in order.
        small = len(self.folds) * self.gmm.num_gaussians <= _MOST_KEPT
        self._kept[fold if small else threading.get_ident()] = found
        return found

    @property
    def gmm(self) -> Mixtures:
        return self.model.gmm

    @property
    def dim(self) -> int:
        """The input dimension, before any transform."""
        return self.transform.dim if self.transform else self.gmm.dim

    @property
    def has_network_stream(self) -> bool:
        """Whether the model also scores a network's outputs, in the dimensions after `dim`."""
        return self.gmm.dim > self.dim

    def check_dim(self, x: Array) -> None:
        (self.transform if self.transform and self.has_network_stream else self.gmm).check_dim(x)

    def with_gmm(self, gmm: Mixtures) -> "System":
        return replace(self, model=AcousticModel(self.model.transitions, gmm))

    def on_top_of(self, base: Transform | None) -> "System":
        """Return the system with `base`, which made its training features, under its transform."""
        return replace(self, transform=stack(base, self.transform))

    def without(self, base: Transform | None) -> "System":
        """Return the system with `base` removed from under its transform, undoing `on_top_of`."""
        whole, lower = (
            t.parts if isinstance(t, Stack) else [t] if t else [] for t in (self.transform, base)
        )
        if lower and not (len(whole) >= len(lower) and all(map(same_transform, whole, lower))):
            raise KaldiError("it was not trained on top of the transform that this run starts from")
        return replace(self, transform=stack(*whole[len(lower) :]))
