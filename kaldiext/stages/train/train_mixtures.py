"""The train_mixtures command: ML training with a chosen number of Gaussians in each state."""

from dataclasses import dataclass
from typing import Annotated, Literal

import numpy as np

from kaldiext.base import Name
from kaldiext.experiment.training.inputs import Inputs, SourceOptions
from kaldiext.experiment.workspace import workspace
from kaldiext.io.tables import write_object
from kaldiext.models import sizing
from kaldiext.models.acoustic import AcousticModel, diagonal
from kaldiext.runtime.options import FRACTION, NOT_NEGATIVE, POSITIVE, Range, ignore
from kaldiext.training.sizing import MixtureTrainer


@dataclass(frozen=True, kw_only=True)
class TrainMixturesOptions(SourceOptions):
    rule: Annotated[Literal["fixed", "power", "bic"], "how each state's size is chosen"] = "power"
    num_gauss: Annotated[int, "fixed and power: the total; 0 keeps the model's", NOT_NEGATIVE] = 0
    power: Annotated[float, "power: a state's size follows its count to this power", FRACTION] = 0.2
    penalty: Annotated[float, "bic: the weight of the penalty on parameters", POSITIVE] = 1.0
    max_per_state: Annotated[int, "bic: the largest size to try", Range(1)] = 64
    min_count: Annotated[float, "frames that a state needs for each Gaussian", POSITIVE] = 20.0
    num_iters: Annotated[int, "iterations of EM after each round of splitting", Range(1)] = 4

    def __post_init__(self) -> None:
        super().__post_init__()
        unused = {
            "fixed": ("power", "penalty", "max_per_state"),
            "power": ("penalty", "max_per_state"),
            "bic": ("power", "num_gauss"),
        }
        ignore(self, f"--rule is {self.rule}", *unused[self.rule])


def train_mixtures(
    data: Name, lang: Name, ali_dir: Name, exp_dir: Name,
    options: TrainMixturesOptions | None = None,
) -> AcousticModel:  # fmt: skip
    """Train the mixtures afresh by maximum likelihood, with a rule for their sizes."""
    options = options or TrainMixturesOptions()
    inputs = Inputs(data, lang, ali_dir, source_dir=options.source_path(ali_dir))
    transitions, old = inputs.model.transitions, diagonal(inputs.model.gmm)
    with workspace("train_mixtures", exp_dir, options, inputs.folders) as space:
        corpus = space.corpus()
        corpus.load(inputs.sources(space), options.max_skipped)
        trainer = MixtureTrainer(corpus, inputs.model, options.num_iters)
        counts = trainer.counts
        most = np.maximum(counts // options.min_count, 1).astype(np.int32)
        if options.rule == "bic":
            wanted = np.minimum(most, options.max_per_state)
        else:
            silence_pdfs = transitions.pdfs[np.isin(transitions.phones, inputs.lang.silence)]
            fixed = np.where(np.isin(np.arange(old.num_pdfs), silence_pdfs), 2.0, 1.0)
            shares = counts**options.power if options.rule == "power" else fixed
            wanted = sizing.allocate(shares, options.num_gauss or old.num_gaussians, most)
        gmm = trainer.grow(wanted, options.penalty if options.rule == "bic" else None)
        model = AcousticModel(transitions, gmm)
        with inputs.replacing(space.folder, model):
            write_object(space.folder / "final.occs", counts, "vector")
        return model
