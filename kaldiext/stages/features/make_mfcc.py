"""Kaldi's make_mfcc.sh: MFCC features for a data folder."""

from dataclasses import dataclass
from pathlib import Path

from kaldiext.base import Name
from kaldiext.experiment.data.extraction import Config, ExtractionOptions, extract


@dataclass(frozen=True, kw_only=True)
class MakeMfccOptions(ExtractionOptions):
    mfcc_config: Config = "conf/mfcc.conf"


def make_mfcc(
    data: Name, log_dir: Name = "", mfcc_dir: Name = "", options: MakeMfccOptions | None = None
) -> Path:
    """Compute MFCC features from a data folder's audio, and write its feats.scp."""
    options = options or MakeMfccOptions()
    extract("mfcc", options.mfcc_config, (data, log_dir, mfcc_dir), options)
    return Path(data)
