"""Cepstral mean and variance normalisation."""

from dataclasses import dataclass
from typing import Annotated

import numpy as np

from kaldiext.base import Array, BadUtterance, KaldiError
from kaldiext.io.text import parse_id_list
from kaldiext.runtime.options import Options

Scaling = tuple[Array, Array]  #: What CMVN multiplies each dimension by, and then adds to it.


@dataclass(frozen=True, kw_only=True)
class CmvnOptions(Options):
    """The options of Kaldi's apply-cmvn, as an experiment's cmvn_opts holds them."""

    norm_means: Annotated[bool, "take off the mean"] = True
    norm_vars: Annotated[bool, "divide by the standard deviation too"] = False
    skip_dims: Annotated[str, "dimensions to leave alone, as in 13:14:15"] = ""
    reverse: Annotated[bool, "undo the normalisation"] = False
    # In cmvn_opts it is overridden, because Kaldi's scripts give the data's own after it.
    utt2spk: Annotated[str, "a table of speakers, if the statistics are theirs"] = ""

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.norm_vars and not self.norm_means:
            raise KaldiError("--norm-vars needs --norm-means")
        parse_id_list(self.skip_dims, "--skip-dims")


def cmvn_stats(x: Array, weights: Array | None = None) -> Array:
    """Return Kaldi's CMVN statistics of the frames: rows of [sum, count] and [sum of x^2, 0]."""
    x, stats = x.astype(np.float64), np.zeros((2, x.shape[1] + 1))
    weights = np.ones(len(x)) if weights is None else weights.astype(np.float64)
    stats[:, :-1], stats[0, -1] = (weights @ x, weights @ np.square(x)), weights.sum()
    return stats


def normaliser(stats: Array, options: CmvnOptions) -> Scaling:
    """Return the scale and the shift of each dimension, from CMVN statistics."""
    if len(stats) not in ((2,) if options.norm_vars else (1, 2)):
        raise KaldiError(f"CMVN statistics have two rows, not {len(stats)}")
    if not (np.isfinite(stats).all() and stats[0, -1] >= 1):
        raise BadUtterance("the CMVN statistics are NaN, infinite or of no frames")
    mean, *square = stats[:, :-1] / stats[0, -1]
    std = np.sqrt(np.maximum(square[0] - mean**2, 1e-20)) if options.norm_vars else mean * 0 + 1
    for dim in parse_id_list(options.skip_dims, "--skip-dims"):
        if dim >= len(mean):
            raise KaldiError(f"--skip-dims: there is no dimension {dim} to skip")
        mean[dim], std[dim] = 0, 1
    scale, shift = (std, mean) if options.reverse else (1 / std, -mean / std)
    return scale.astype(np.float32), shift.astype(np.float32)
