"""The graphs with which training aligns and decodes its own data."""

from collections.abc import Mapping
from typing import NamedTuple

from kaldiext import _core
from kaldiext.base import Deferred, Ints


class Graphs(NamedTuple):
    """Holds the denominator graph and the training-graph compiler, opened once in each process."""

    denominator: Deferred[_core.SearchGraph]
    compiler: Deferred[_core.TrainingGraphCompiler]
    transcripts: Mapping[str, Ints]
