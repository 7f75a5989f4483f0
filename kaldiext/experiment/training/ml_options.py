"""The options that the ML stages share."""

from dataclasses import dataclass
from pathlib import Path
from typing import Annotated

from kaldiext.base import KaldiError, Name, about
from kaldiext.experiment.workspace import StageOptions
from kaldiext.features.cmvn import CmvnOptions
from kaldiext.hmm.trees import TreeSettings
from kaldiext.io.arguments import parse_option_text
from kaldiext.io.text import to_int
from kaldiext.runtime.options import FRACTION, NOT_NEGATIVE, Options, Range, ignore
from kaldiext.search.aligning import (
    SCALES,
    AlignBeam,
    BoostSilence,
    Careful,
    RetryBeam,
    ScaleOpts,
    ViterbiOptions,
    with_scales,
)

NumIters = Annotated[int, "iterations; the last model is this number's", Range(1)]
MaxIterInc = Annotated[int, "the last iteration that adds Gaussians", Range(1)]
RealignIters = Annotated[str, "the iterations that align again"]
Power = Annotated[float, "a pdf's Gaussians follow its count to this power", FRACTION]
TrainTree = Annotated[bool, "if false, keep <ali-dir>'s tree"]
DeltaOpts = Annotated[str, "options, as add-deltas takes them"]


def iterations(text: str, flag: str) -> set[int]:
    """Parse a list of iterations such as "10 20 30", leaving out 0. Errors name `flag`."""
    return {to_int(word, flag) for word in text.split()} - {0}


@dataclass(frozen=True, kw_only=True)
class MlOptions(StageOptions):
    """The options of every ML stage."""

    num_iters: NumIters = 35
    max_iter_inc: MaxIterInc = 25
    realign_iters: RealignIters = "10 20 30"
    power: Power = 0.25
    variance_tau: Annotated[
        float, "each variance also counts so many frames of the average one; try 30", NOT_NEGATIVE
    ] = 0.0
    retry_beam: RetryBeam = 40.0
    careful: Careful = False
    boost_silence: BoostSilence = 1.0
    scale_opts: ScaleOpts = SCALES
    aligner_dir: Annotated[
        str, "two-model re-estimation: this folder's system aligns, and the new model never does"
    ] = ""
    write_graphs: Annotated[bool, "write fsts.N.gz, for Kaldi's --use-graphs true"] = False
    stage: Annotated[int, "start at this iteration, from its files in the output folder"] = -5

    def __post_init__(self) -> None:
        super().__post_init__()
        iterations(self.realign_iters, "--realign-iters")
        if self.stage > self.num_iters:
            raise KaldiError(f"--stage is {self.stage}, but --num-iters is {self.num_iters}")
        if self.aligner_dir:
            ignore(self, "--aligner-dir aligns once", "realign_iters", "initial_beam")
        self.search(0)

    def beam_for(self, iteration: int) -> float:
        """Return the beam for aligning at this iteration."""
        raise NotImplementedError

    def search(self, iteration: int) -> ViterbiOptions:
        """Return the options for aligning at this iteration."""
        return with_scales(self.scale_opts, self.beam_for(iteration), self.retry_beam, self.careful)


@dataclass(frozen=True, kw_only=True)
class _Context(Options):
    """The phonetic context of a tree, as --context-opts gives it."""

    context_width: Annotated[int, "", Range(1, 7)] = 3
    central_position: Annotated[int, "", Range(0, 6)] = 1


@dataclass(frozen=True, kw_only=True)
class TreeOptions(MlOptions):
    """The options of the ML stages that grow a decision tree."""

    beam: AlignBeam = 10.0
    context_opts: Annotated[str, "such as --context-width=5 --central-position=2"] = ""
    cluster_thresh: Annotated[
        float, "leaves merge while that loses less; below 0, less than the last split gained"
    ] = -1.0
    stage: Annotated[
        int, "start at this iteration, from its files in the output folder; -1 or 0, from its tree"
    ] = -5

    def __post_init__(self) -> None:
        super().__post_init__()
        self.tree_settings(1)

    def beam_for(self, iteration: int) -> float:
        return self.beam

    def tree_for(
        self, leaves: int, gaussians: int, ali_dir: Name, exp_dir: Name
    ) -> TreeSettings | Path:
        """Return the settings for growing the tree, or else the file to copy it from."""
        if not 0 < leaves <= gaussians:
            raise KaldiError(
                f"<num-leaves> must be from 1 to <tot-gauss>, {gaussians}, not {leaves}"
            )
        if self.stage < -1 and getattr(self, "train_tree", True):
            return self.tree_settings(leaves)
        names = "context_opts", "cluster_thresh", "tree_stats_opts", "cluster_phones_opts"
        ignore(self, "no tree is grown", *names)
        return Path(ali_dir if self.stage < -1 else exp_dir, "tree")

    def tree_settings(self, leaves: int) -> TreeSettings:
        """Return the settings for growing a tree with so many leaves."""
        with about("--context-opts"):
            context = _Context(**parse_option_text(_Context, self.context_opts, "its value"))
            if context.central_position >= context.context_width:
                raise KaldiError("--central-position must be below --context-width")
        return TreeSettings(
            leaves, context.context_width, context.central_position, self.cluster_thresh
        )


@dataclass(frozen=True, kw_only=True)
class NormalisingOptions(Options):
    """The options that choose a new model's cepstral mean and variance normalisation (CMVN)."""

    cmvn_opts: Annotated[str, "options, as apply-cmvn takes them"] = ""
    norm_vars: Annotated[bool, "the same as --cmvn-opts --norm-vars=true"] = False

    def __post_init__(self) -> None:
        super().__post_init__()
        checked(CmvnOptions, self.cmvn_text(), "--cmvn-opts")

    def cmvn_text(self) -> str:
        """Return the text of the model's cmvn_opts file."""
        return ("--norm-vars=true " * self.norm_vars + self.cmvn_opts).strip()


def checked(kind: type[Options], text: str, flag: str) -> None:
    """Refuse `text`, the value of `flag`, unless it gives valid options of the class `kind`."""
    values = parse_option_text(kind, text, flag)
    with about(flag):
        kind(**values)
