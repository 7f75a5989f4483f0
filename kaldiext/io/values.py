"""Conversions between the core's table objects and the values that users see."""

from typing import Any, Literal, TypeAlias

import numpy as np

from kaldiext._core import Kind
from kaldiext.base import Array, Ints, KaldiError, offsets_of
from kaldiext.io.lattice import Lattice

KindName: TypeAlias = Literal[
    "matrix",
    "double-matrix",
    "vector",
    "double-vector",
    "alignment",
    "posterior",
    "lattice",
    "gselect",
    "text",
    "int",
    "float",
]

_KINDS = {
    "matrix": Kind.MATRIX,
    "double-matrix": Kind.DOUBLE_MATRIX,
    "vector": Kind.VECTOR,
    "double-vector": Kind.DOUBLE_VECTOR,
    "alignment": Kind.INT_VECTOR,
    "posterior": Kind.POSTERIOR,
    "lattice": Kind.LATTICE,
    "gselect": Kind.INT_ROWS,
    "text": Kind.TOKENS,
    "int": Kind.INT,
    "float": Kind.FLOAT,
}


def kind_named(name: str | Kind) -> Kind:
    """Return the core's Kind for the name of a type of table, such as "matrix"."""
    if isinstance(name, Kind):  # Some kinds are only for our own use, and have no name.
        return name
    if name not in _KINDS:
        raise KaldiError(f"unknown kind {name!r}; the kinds are {', '.join(_KINDS)}")
    return _KINDS[name]


def pad_rows(offsets: Ints, values: Ints) -> Ints:
    """Return the ragged rows of a Gaussian selection as a matrix, padding short rows with -1."""
    lengths = np.diff(offsets)
    width = int(lengths.max(initial=0))
    if (values < 0).any():
        raise KaldiError("the Gaussian selection has a negative index")
    if len(lengths) * width > 100 * len(values) + 1_000_000:
        raise KaldiError(f"one frame of the Gaussian selection has {width} entries, and most few")
    matrix = np.full((len(lengths), width), -1, np.int32)
    matrix[np.arange(width) < lengths[:, None]] = values
    return matrix


def unpad_rows(matrix: Ints) -> tuple[Ints, Ints]:
    """Return the row offsets and the values of a matrix whose short rows are padded with -1."""
    used = matrix >= 0
    return offsets_of(used.sum(axis=1)), matrix[used]


def sparse_posterior(offsets: Ints, ids: Ints, weights: Array, width: int = 0) -> Any:
    """Return posteriors as a SciPy CSR array, with a row per frame and a column per id."""
    from scipy.sparse import csr_array

    if (ids < 0).any():
        raise KaldiError("the posteriors have a negative id")
    shape = (len(offsets) - 1, max(width, int(ids.max(initial=0)) + 1))
    return csr_array((weights, ids, offsets), shape=shape)


def from_core(value: Any, kind: Kind) -> Any:
    """Convert one of the core's table objects to the value that users see."""
    if kind == Kind.LATTICE:
        return Lattice.wrap(value)
    if kind == Kind.POSTERIOR:
        return sparse_posterior(*value)
    return pad_rows(*value) if kind == Kind.INT_ROWS else value


def as_array(value: Any, rank: int, integers: bool = False) -> Array:
    """Convert a value to a numeric array of `rank` dimensions, refusing to lose values."""
    try:
        array = np.asarray(value)
    except (TypeError, ValueError) as error:
        raise KaldiError(f"the value is not an array: {error}") from None
    if array.ndim != rank:
        raise KaldiError(f"expected an array of {rank} dimensions, found shape {array.shape}")
    if array.size and array.dtype.kind not in ("iub" if integers else "iubf"):
        wanted = "integers" if integers else "real numbers"
        raise KaldiError(f"expected {wanted}, found {array.dtype}")
    if integers and array.size and not -(2**31) <= array.min() <= array.max() < 2**31:
        raise KaldiError("an integer does not fit in 32 bits")
    return array.astype(np.int32, copy=False) if integers else array


def _posterior_parts(value: Any) -> tuple[Ints, Ints, Array]:
    if hasattr(value, "tocsr"):
        rows = value.tocsr()
        return rows.indptr, as_array(rows.indices, 1, integers=True), rows.data
    try:
        frames = [[(index, weight) for index, weight in frame] for frame in value]
    except (TypeError, ValueError):
        raise KaldiError("expected a sparse matrix, or lists of (id, weight) pairs") from None
    ids = as_array([index for frame in frames for index, _ in frame], 1, integers=True)
    weights = as_array([weight for frame in frames for _, weight in frame], 1)
    return offsets_of([len(frame) for frame in frames]), ids, weights


def to_core(value: Any, kind: Kind) -> Any:
    """Check a user's value, and convert it to the core's table object of that kind."""
    if kind == Kind.LATTICE:
        if not isinstance(value, Lattice):
            raise KaldiError(f"expected a Lattice, found {type(value).__name__}")
        return value.core
    if kind == Kind.POSTERIOR:
        return _posterior_parts(value)
    if kind == Kind.INT_ROWS:
        return unpad_rows(as_array(value, 2, integers=True))
    if kind == Kind.TOKENS:
        if isinstance(value, str) or not all(isinstance(word, str) for word in value):
            raise KaldiError("expected a list of words")
        return list(value)
    if kind in (Kind.INT, Kind.FLOAT):
        return as_array(value, 0, kind == Kind.INT).item()
    rank = 2 if kind in (Kind.MATRIX, Kind.DOUBLE_MATRIX) else 1
    return as_array(value, rank, kind == Kind.INT_VECTOR)
