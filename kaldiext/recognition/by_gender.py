"""Transcribing and aligning with a folder that has a model for each gender."""

from collections.abc import Callable, Mapping

import numpy as np

from kaldiext.experiment.genders import likeliest_gender
from kaldiext.recognition.models import Model
from kaldiext.recognition.sessions import Session, Task


class ByGender:
    """Gives each session to the task for its speaker's gender.

    That is the one in `known`, or else the one whose model fits the speech better.
    """

    def __init__(self, model: Model, make: Callable[[Model], Task], known: Mapping[str, str]):
        self._models, self._known = model.by_gender, known
        self._tasks = {gender: make(own) for gender, own in self._models.items()}
        self.cuts_speech = any(task.cuts_speech for task in self._tasks.values())

    def _gender(self, session: Session) -> str:
        if (gender := self._known.get(session[0].utterance.speaker, "")) in self._tasks:
            return gender
        systems = {gender: own.unadapted for gender, own in self._models.items()}
        transform = next(iter(systems.values())).transform
        y = np.concatenate([transform.apply(p.x) if transform else p.x for p in session])
        return likeliest_gender({gender: own.gmm for gender, own in systems.items()}, y)

    def run(self, sessions: list[Session]) -> None:
        genders = [self._gender(session) for session in sessions]
        for gender, task in self._tasks.items():
            task.run([s for s, own in zip(sessions, genders, strict=True) if own == gender])


def task_for(model: Model, make: Callable[[Model], Task], known: Mapping[str, str] = {}) -> Task:
    """Make the task for a model, or for each of its genders if it has those."""
    return ByGender(model, make, known) if model.by_gender else make(model)
