"""The kinds of front end, and the conf files that hold their options."""

from collections.abc import Iterable
from pathlib import Path

from kaldiext.base import KaldiError, about
from kaldiext.experiment.workspace import require_files
from kaldiext.features.cepstra import Fbank, Mfcc, Plp, SpectralFrontEnd
from kaldiext.features.front_end import FrontEnd
from kaldiext.io.arguments import read_config

#: A front end's options are in conf/<name>.conf. A new kind is added here.
FRONT_ENDS: dict[str, type[FrontEnd]] = {"mfcc": Mfcc, "plp": Plp, "fbank": Fbank}


def read_front_end(kind: str, config: Path) -> FrontEnd:
    """Return the front end of this `kind`, with the options of a file such as conf/mfcc.conf."""
    require_files(config)
    values = read_config(FRONT_ENDS[kind], config)
    with about(config):
        front_end = FRONT_ENDS[kind](**values)
        if isinstance(front_end, SpectralFrontEnd):
            _ = front_end.extractor  # It checks the filters.
    return front_end


def find_front_end(folders: Iterable[Path], config: str = "", wanted: str = "auto") -> FrontEnd:
    """Read the front end from `config`, or else from the first conf/<kind>.conf in the folders.

    `wanted` is its kind, or "auto" for any.
    """
    kinds = [kind for kind in FRONT_ENDS if wanted in ("auto", kind)]
    if config:
        path = Path(config)
        return read_front_end(path.stem if path.stem in kinds else kinds[0], path)
    for path in (folder / f"conf/{kind}.conf" for folder in folders for kind in kinds):
        if path.exists():
            return read_front_end(path.stem, path)
    raise KaldiError(f"conf/{kinds[0]}.conf: no such file; give the model's as --feature-config")
