"""The graphs with which training aligns and decodes its own data."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property

from kaldiext import _core
from kaldiext.base import Ints, Parameters


@dataclass(eq=False)
class Graphs(Parameters):
    """Holds the denominator graph and the training-graph compiler, opened once in each process."""

    open_denominator: Callable[[], _core.SearchGraph]
    open_compiler: Callable[[], _core.TrainingGraphCompiler]
    transcripts: Mapping[str, Ints]

    @cached_property
    def denominator(self) -> _core.SearchGraph:
        return self.open_denominator()

    @cached_property
    def compiler(self) -> _core.TrainingGraphCompiler:
        return self.open_compiler()
