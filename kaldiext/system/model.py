"""A trained model: the one value that every decoding and aligning command works with."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Literal, NamedTuple

from kaldiext import _core
from kaldiext.base import Deferred
from kaldiext.features.front_end import FrontEnd
from kaldiext.features.pipeline import FeaturePipeline
from kaldiext.models.diagonal import DiagGmm
from kaldiext.system.lang import Lang
from kaldiext.system.lexicon import ModelLexicon
from kaldiext.system.system import System

#: Which of a model's systems a pass uses.
Role = Literal["unadapted", "adaptation", "final"]
#: Changes the language model's costs in a lattice. Its second argument takes warnings.
LatticeRescorer = Callable[[_core.Lattice, Callable[[str], None]], _core.Lattice]


class Systems(NamedTuple):
    """A model's three systems. In a model without SAT or fMPE, they are one and the same."""

    #: For features that have had no speaker's transform.
    unadapted: Deferred[System]
    #: The diagonal system that fMLLR transforms are estimated for, before any fMPE. It is None if
    #: the model has only an fMPE or SPAM system.
    adaptation: Deferred[System | None]
    #: The most accurate. After speaker-adaptive training (SAT), it needs those transforms.
    final: Deferred[System]


@dataclass(frozen=True)
class SearchDefaults:
    """The default LM weights and word penalty, at which a model does about best."""

    transformed_lm_weight: float = 16.0  #: For a system with fMPE or a network.
    plain_lm_weight: float = 14.0  #: For one without.
    word_penalty: float = 1.0

    def lm_weight(self, system: System) -> float:
        return self.transformed_lm_weight if system.transform else self.plain_lm_weight


@dataclass(frozen=True, eq=False, kw_only=True)
class TrainedModel:
    """Holds all that recognition needs of a trained model, whatever kind of folder it came from.

    A loader in experiment/ makes it. A Deferred part is called to get its value, as in
    `model.graph()`, and is read only then: so aligning starts quickly, and needs no graph.
    """

    folder: Path  #: Where it came from, for messages.
    front_end: Deferred[FrontEnd]
    pipeline: Deferred[FeaturePipeline]
    #: A mixture for silence and one for speech, on the pipeline's features.
    speech_gmm: Deferred[DiagGmm]
    transitions: Deferred[_core.TransitionModel]
    systems: Systems
    by_gender: Mapping[str, Systems]  #: Empty, unless there is a final system for each gender.
    needs_transforms: bool  #: Whether the final system was trained on fMLLR features (SAT).
    defaults: SearchDefaults

    # For aligning.
    lang: Deferred[Lang]
    lexicon: Deferred[ModelLexicon]
    language: str = ""  #: Its name, if the model gives one.
    graphemes: bool  #: Whether its phones are letters, so that new words can be spelled.
    tree: Deferred[_core.Tree]
    compiler: Deferred[_core.TrainingGraphCompiler]  #: Builds the graph of a transcript.

    # For decoding.
    graph: Deferred[_core.SearchGraph]
    graph_lang: Deferred[Lang]  #: The phones and words of that graph.
    grammar_folder: Deferred[Path]  #: The lang folder with the G.fst that the graph was built from.
    rescorer: Deferred[LatticeRescorer | None]  #: For a larger language model than the graph's.
