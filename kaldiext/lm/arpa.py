"""Reading and writing ARPA files, and finding their words in words.txt."""

import os
import struct
from collections.abc import Callable, Iterator, Mapping
from itertools import islice
from pathlib import Path

import numpy as np
from zlib_ng import zlib_ng

from kaldiext import _core
from kaldiext.base import Ints, KaldiError, Name, about
from kaldiext.io.vocabulary import Vocabulary
from kaldiext.runtime.characters import quote
from kaldiext.runtime.parallel import stream
from kaldiext.runtime.progress import progress

BOUNDS = ("<s>", "</s>")  # Words 0 and 1 of every model.
_LINES = 1 << 15  # In one thread's piece of a file.
_GZIP_HEAD = b"\x1f\x8b\x08\0\0\0\0\0\0\xff"


def read_arpa(source: Name, warn: Callable[[str], None]) -> _core.Ngrams:
    """Read an ARPA model. Missing lower-order n-grams are filled in, with a warning."""
    model, added = _core.read_arpa(source)
    if added:
        warn(
            f"{source}: {added} n-grams are missing that longer ones have as a history or a word. "
            "They get the probability that backing off gives"
        )
    return model


def describe(model: _core.Ngrams) -> str:
    """Return the number of n-grams of each order, as text for a message."""
    return ", ".join(f"{size} {n}-grams" for n, size in enumerate(model.sizes(), 1))


def file_of(target: Name) -> Path | None:
    """Return the path that an output name means, or None for a command or standard output."""
    is_stream = isinstance(target, str) and (target in ("", "-") or target[0] == "|")
    return None if is_stream else Path(target)


def prepare_target(target: Name) -> None:
    """Make the output's folder, and refuse to replace a file that is no ARPA model.

    Such a file may be an input, on a command line that left out the output.
    """
    if path := file_of(target):
        path.parent.mkdir(parents=True, exist_ok=True)
        with about(path):
            blocks = iter(_core.ByteReader(path).some, b"") if path.is_file() else iter(())
            start = b"".join(islice(blocks, 4))
        if start and b"\\data\\" not in start:
            raise KaldiError(f"{path}: it is the output, but it exists and is no ARPA model")


def _deflated(text: bytes) -> bytes:
    """Compress text to a piece that joins end to end with others, so threads share one gzip."""
    packer = zlib_ng.compressobj(2, zlib_ng.DEFLATED, -zlib_ng.MAX_WBITS)
    return packer.compress(text) + packer.flush(zlib_ng.Z_SYNC_FLUSH)


def write_arpa(model: _core.Ngrams, target: Name) -> None:
    """Write an ARPA file, whole or not at all, and compressed if its name ends in .gz."""
    sizes = list(enumerate(model.sizes(), 1))
    packs = bool(file_of(target)) and os.fspath(target).endswith(".gz")

    def parts() -> Iterator[bytes | tuple[int, int, int]]:
        yield b"\\data\\\n" + b"".join(b"ngram %d=%d\n" % each for each in sizes)
        for order, size in sizes:
            yield b"\n\\%d-grams:\n" % order
            yield from ((order, i, min(i + _LINES, size)) for i in range(0, size, _LINES))
        yield b"\n\\end\\\n"

    def make(part: bytes | tuple[int, int, int]) -> tuple[bytes, bytes, int]:
        text = part if isinstance(part, bytes) else model.lines(*part)
        lines = 0 if isinstance(part, bytes) else part[2] - part[1]
        return text, _deflated(text) if packs else text, lines

    def pieces() -> Iterator[bytes]:
        checksum = length = 0
        yield _GZIP_HEAD * packs
        with progress("write", sum(model.sizes()), "n-grams") as advance:
            for text, stored, lines in stream(make, parts(), ahead=2):
                if packs:
                    checksum, length = zlib_ng.crc32(text, checksum), length + len(text)
                advance(lines)
                yield stored
        yield (b"\x03\0" + struct.pack("<II", checksum, length % 2**32)) * packs  # A last block.

    _core.write_pieces(target, pieces())


def find_labels(
    words: list[str], source: object, symbols: Mapping[str, int], words_txt: object,
    warn: Callable[[str], None],
) -> Ints:  # fmt: skip
    """Return the id in `symbols` of each of a model's words, or 0 if it has none.

    `source` and `words_txt` name the model and the symbol table in messages.
    """
    if reserved := {"#0", "<eps>"}.intersection(words):
        raise KaldiError(f"{source}: {min(reserved)} cannot be a word of the model")
    # A word that is known as it stands keeps its label, whatever else looks like it.
    spelled = Vocabulary(symbols.keys() - set(words), words_txt).match(
        [word for word in words if word not in symbols], source
    )
    labels = [symbols.get(spelled.get(word, word), 0) for word in words]
    unknown = [w for w, label in zip(words, labels, strict=True) if not label and w not in BOUNDS]
    if len(unknown) + len(BOUNDS) >= len(words) and unknown:
        raise KaldiError(
            f"{source}: none of its words, such as {quote(unknown[0])}, is in {words_txt}"
        )
    if unknown:
        warn(
            f"{source}: {len(unknown)} of its {len(words)} words are not in {words_txt}, so their "
            f"n-grams are left out. The first is {quote(unknown[0])}"
        )
    return np.array(labels, np.int32)
