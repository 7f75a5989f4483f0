"""Kaldi's make_plp.sh: PLP features for a data folder."""

from dataclasses import dataclass
from pathlib import Path

from kaldiext.base import Name
from kaldiext.experiment.data.extraction import Config, ExtractionOptions, extract


@dataclass(frozen=True, kw_only=True)
class MakePlpOptions(ExtractionOptions):
    plp_config: Config = "conf/plp.conf"


def make_plp(
    data: Name, log_dir: Name = "", plp_dir: Name = "", options: MakePlpOptions | None = None
) -> Path:
    """Compute PLP features from a data folder's audio, and write its feats.scp."""
    options = options or MakePlpOptions()
    extract("plp", options.plp_config, (data, log_dir, plp_dir), options)
    return Path(data)
