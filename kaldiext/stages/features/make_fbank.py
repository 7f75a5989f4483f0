"""Kaldi's make_fbank.sh: mel filter bank features for a data folder."""

from dataclasses import dataclass
from pathlib import Path

from kaldiext.base import Name
from kaldiext.experiment.data.extraction import Config, ExtractionOptions, extract


@dataclass(frozen=True, kw_only=True)
class MakeFbankOptions(ExtractionOptions):
    fbank_config: Config = "conf/fbank.conf"


def make_fbank(
    data: Name, log_dir: Name = "", fbank_dir: Name = "", options: MakeFbankOptions | None = None
) -> Path:
    """Compute mel filter bank features from a data folder's audio, and write its feats.scp."""
    options = options or MakeFbankOptions()
    extract("fbank", options.fbank_config, (data, log_dir, fbank_dir), options)
    return Path(data)
