"""Optional dependencies."""

import importlib

from kaldiext.base import KaldiError


class MissingExtra(KaldiError, ImportError):
    """Something needs a package that is not installed."""


def require(module: str, extra: str, user: str) -> None:
    try:
        importlib.import_module(module)
    except ImportError as error:
        raise MissingExtra(
            f"{user} needs {module}, which cannot be imported ({error}). "
            f'In a clone of kaldiext, run: pip install ".[{extra}]"'
        ) from None
