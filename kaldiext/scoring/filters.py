"""The recipe's own programs that tidy transcripts before they are compared."""

import os
import subprocess
from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

from kaldiext.base import KaldiError
from kaldiext.io.text import by_first_word, format_lists, split_line

Transcripts = dict[str, list[str]]


@dataclass(frozen=True)
class Filter:
    """Passes transcripts through a recipe's program, such as local/wer_output_filter."""

    program: str = ""  #: The program's path. If it is empty, transcripts pass unchanged.

    @classmethod
    def find(cls, side: Literal["ref", "hyp"], warn: Callable[[str], None]) -> "Filter":
        """Find the references' or hypotheses' filter under the current folder, as Kaldi does.

        The side's own filter is preferred to the shared one.
        """
        for program in (f"local/wer_{side}_filter", "local/wer_output_filter"):
            if os.access(program, os.X_OK):
                return cls(program)
            if os.path.lexists(program):
                warn(f"{program} is not executable, so the {side} text does not go through it")
        return cls()

    def __call__(self, table: Transcripts) -> Transcripts:
        if not self.program:
            return table
        text = format_lists(table).encode("utf-8", "surrogateescape")
        done = subprocess.run(["bash", "-c", self.program], input=text, capture_output=True)
        if done.returncode:
            cause = done.stderr.decode(errors="replace").strip()[-300:]
            raise KaldiError(f"{self.program} failed with status {done.returncode}: {cause}")
        lines = (line.decode("utf-8", "surrogateescape") for line in done.stdout.splitlines())
        return by_first_word(filter(None, map(split_line, lines)), f"the output of {self.program}")
