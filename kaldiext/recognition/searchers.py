"""Decoding and aligning one array at a time."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from kaldiext import _core
from kaldiext.base import Array, Ints, KaldiError, Name, Parameters, log
from kaldiext.experiment.loading import Experiment
from kaldiext.features.pipeline import check_values
from kaldiext.io.lattice import Arc, Lattice
from kaldiext.io.values import as_array
from kaldiext.models.mixtures import Mixtures
from kaldiext.recognition.adapting import likeliest_gender
from kaldiext.search.aligning import align_in, frame_loglikes, search_graph, usual_scales
from kaldiext.search.decoding import Search, decoding_options, in_blocks, scored
from kaldiext.search.times import word_times
from kaldiext.system.model import TrainedModel


@dataclass(frozen=True, eq=False)
class Hypothesis:
    """The best path through one utterance."""

    words: list[str]
    #: Each word's start and end, in seconds.
    times: list[tuple[float, float]]
    transition_ids: Ints  #: One for each frame.
    lattice: Lattice  #: From an Aligner, it has this path alone.
    complete: bool  #: False if the search reached no final state.


class _Searcher(Parameters):
    """The base of Decoder and Aligner, which holds a system and its lang, and times the words."""

    _gender = ""  # Earlier releases' pickles have none.

    def __init__(self, folder: Name, model_dir: Name, frame_shift: float, gender: str) -> None:
        model = Experiment(Path(model_dir), lang=folder).load()
        self._model_dir, self._frame_shift = model.folder, frame_shift
        self._system = model.systems.final()
        self._lang, self._transitions = model.lang(), self._system.model.transitions
        self._words, self._lexicon, self._gender = self._lang.words, self._lang.lexicon(), gender
        if gender and gender not in model.by_gender:
            raise KaldiError(f"{model_dir}: it has no model for the gender {gender!r}")

    @cached_property
    def _model(self) -> TrainedModel:
        """The whole trained model. A pickle leaves it out, so each process reads it for itself."""
        return Experiment(self._model_dir, lang=self._lang.folder, graph=self._lang.folder).load()

    def _gmm_for(self, y: Array) -> Mixtures:
        gmms = {gender: own.final().gmm for gender, own in self._model.by_gender.items()}
        return gmms[self._gender or likeliest_gender(gmms, y)] if gmms else self._system.gmm

    def _transformed(self, features: Any) -> Array:
        x, transform = as_array(features, 2), self._system.transform
        check_values(x)
        return transform.apply(x) if transform else x

    def _hypothesis(self, words: Ints, ids: Ints, lattice: Lattice, complete: bool) -> Hypothesis:
        try:
            rows = word_times(self._transitions, self._lexicon, ids, words, log.warning)[:, 1:]
        except _core.BadUtterance as error:
            log.warning(f"the words have no times, because {error}")
            rows = np.tile([0, len(ids)], (len(words), 1))
        times = [(start, end) for start, end in (rows * self._frame_shift).round(6).tolist()]
        return Hypothesis(self._words.spell(words), times, ids, lattice, complete)


class Decoder(_Searcher):
    """Recognises utterances with a graph folder and the system in `model_dir`.

    The options are those of the decode stage. Threads can share it, and it can be pickled. If the
    folder has a model for each gender, `gender` is f or m; by default the likelier one is taken.
    """

    def __init__(
        self,
        graph_dir: Name,
        model_dir: Name,
        *,
        beam: float | None = None,
        max_active: int | None = None,
        min_active: int = 200,
        lattice_beam: float = 6.0,
        acoustic_scale: float | None = None,
        frame_shift: float = 0.01,
        gender: str = "",
    ) -> None:
        super().__init__(graph_dir, model_dir, frame_shift, gender)
        self._options = decoding_options(
            self._model.defaults, self._system, beam=beam, max_active=max_active,
            min_active=min_active, lattice_beam=lattice_beam, acoustic_scale=acoustic_scale,
        )  # fmt: skip
        self._search  # noqa: B018  A graph that does not fit is refused now.

    @cached_property
    def _search(self) -> Search:
        return Search(self._model.graph(), self._options)

    def decode(self, features: Any) -> Hypothesis:
        """Decode one utterance's features, (frames, dim), as `Features` gives them.

        Any fMPE transform is applied here.
        """
        y = self._transformed(features)
        return self._best(self._search.run(scored(self._gmm_for(y), y)))

    def decode_loglikes(self, loglikes: Any) -> Hypothesis:
        """Decode one utterance from unscaled log-likelihoods of your own, (frames, pdfs)."""
        return self._best(self._search.run(in_blocks(as_array(loglikes, 2))))

    def _best(self, decoded: _core.Decoded) -> Hypothesis:
        for trouble in self._search.troubles(decoded):
            log.warning(trouble)
        words, ids, _, _ = decoded.lattice.best_path(1.0, self._options.acoustic_scale)
        return self._hypothesis(words, ids, Lattice.wrap(decoded.lattice), decoded.reached_final)


class Aligner(_Searcher):
    """Aligns transcripts with a lang folder and the system in `model_dir`.

    The options are those of the align_si stage, and a Decoder's `gender`. Threads can share it, and
    it can be pickled.
    """

    def __init__(
        self,
        lang: Name,
        model_dir: Name,
        *,
        beam: float = 10.0,
        retry_beam: float = 40.0,
        frame_shift: float = 0.01,
        gender: str = "",
    ) -> None:
        super().__init__(lang, model_dir, frame_shift, gender)
        self._options = usual_scales(beam, retry_beam)
        self._model.compiler()  # A tree that does not fit is refused now.

    def align(self, features: Any, transcript: str | Sequence[str]) -> Hypothesis:
        """Align one utterance's features, (frames, dim), with its transcript.

        Words that the lexicon lacks become its unknown word. Raises KaldiError on failure.
        """
        spelled = transcript.split() if isinstance(transcript, str) else list(transcript)
        if not all(isinstance(word, str) for word in spelled):
            raise KaldiError("a transcript is a str, or a list of words")
        spelled = self._words.vocabulary.clean({"transcript": spelled}, "Aligner")["transcript"]
        if unknown := [word for word in spelled if word not in self._words.vocabulary]:
            log.warning(f"{len(unknown)} words, from {unknown[0]!r}, are not in {self._words.path}")
        words = self._words.number(spelled, self._lang.unknown_word() if unknown else 0)
        options, y = self._options, self._transformed(features)
        model = self._system.with_gmm(self._gmm_for(y)).model
        graph = search_graph(self._model.compiler(), words, self._transitions)
        ids, _, cost, _ = align_in(graph, model, y, options)
        acoustic = -float(frame_loglikes(model, y, ids).sum(dtype=np.float64))
        ends = _core.word_times(self._transitions, self._lexicon, ids, words)[:, 2]
        *parts, rest = (part.tolist() for part in np.split(ids, ends))
        arcs = [Arc(i, i + 1, int(words[i]), 0, 0, part) for i, part in enumerate(parts)]
        graph_cost = cost - options.acoustic_scale * acoustic
        arcs.append(Arc(len(arcs), None, 0, graph_cost, acoustic, rest))
        return self._hypothesis(words, ids, Lattice(arcs), True)
