"""Optional dependencies."""

import importlib

from kaldiext.base import KaldiError


class MissingExtra(KaldiError, ImportError):
    """The error raised when a feature needs an optional package that cannot be imported."""


def require(module: str, extra: str, user: str) -> None:
    """Import `module`, or raise MissingExtra to say that the feature `user` needs pip's `extra`."""
    try:
        importlib.import_module(module)
    except ImportError as error:
        raise MissingExtra(
            f"{user} needs {module}, which cannot be imported ({error}). "
            f'In a clone of kaldiext, run: pip install ".[{extra}]"'
        ) from None
