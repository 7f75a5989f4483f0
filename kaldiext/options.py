"""Options, each declared once as `name: Annotated[type, "help", limits] = default`.

That is a field of a stage's dataclass, or a keyword-only parameter of a tool's function. The
command line, --help and validation are all derived from it.
"""

import inspect
import math
import shlex
import types
from collections.abc import Callable
from dataclasses import dataclass
from typing import Annotated, Any, Literal, Union, get_args, get_origin

from kaldiext._core import KaldiError


@dataclass(frozen=True)
class Range:
    """Limits on a number. `low` itself is allowed unless `strict`."""

    low: float
    high: float = math.inf
    strict: bool = False

    def __contains__(self, value: float) -> bool:
        return (value > self.low if self.strict else value >= self.low) and value <= self.high

    def __str__(self) -> str:
        lower = f"above {self.low:g}" if self.strict else f"at least {self.low:g}"
        return lower if self.high == math.inf else f"{lower} and at most {self.high:g}"


@dataclass(frozen=True)
class Alias:
    """Another spelling on the command line."""

    name: str


POSITIVE = Range(0, strict=True)
NOT_NEGATIVE = Range(0)
FRACTION = Range(0, 1)

_BOOLEANS = {"true": True, "t": True, "1": True, "false": False, "f": False, "0": False}


@dataclass(frozen=True)
class Option:
    name: str
    kind: Any  # bool, int, float or str
    default: Any
    help: str
    choices: tuple[str, ...] = ()
    limits: Range | None = None
    aliases: tuple[str, ...] = ()
    optional: bool = False

    @property
    def flag(self) -> str:
        return "--" + self.name.replace("_", "-")

    def parse(self, text: str) -> Any:
        if self.optional and not text:
            return None
        try:
            value = _BOOLEANS[text.lower()] if self.kind is bool else self.kind(text)
        except (KeyError, ValueError):
            wanted = {bool: "true or false", int: "a whole number", float: "a number"}[self.kind]
            raise KaldiError(f"{self.flag} must be {wanted}, not {text!r}") from None
        self.check(value)
        return value

    def check(self, value: Any) -> None:
        if value is None and self.optional:
            return
        if self.choices and value not in self.choices:
            raise KaldiError(f"{self.flag} must be one of {', '.join(self.choices)}, not {value!r}")
        if self.kind is bool and not isinstance(value, bool):
            raise KaldiError(f"{self.flag} must be true or false, not {value!r}")
        if self.kind is int and not hasattr(value, "__index__"):
            raise KaldiError(f"{self.flag} must be a whole number, not {value!r}")
        if self.kind is float and not (hasattr(value, "__float__") and math.isfinite(value)):
            raise KaldiError(f"{self.flag} must be a finite number, not {value!r}")
        if self.limits and value not in self.limits:
            raise KaldiError(f"{self.flag} must be {self.limits}, not {value}")


def options_of(declaration: Callable[..., Any]) -> list[Option]:
    """The options that a dataclass or a function declares."""
    found = []
    for parameter in inspect.signature(declaration).parameters.values():
        if get_origin(parameter.annotation) is not Annotated:
            continue
        kind, text, *extras = get_args(parameter.annotation)
        optional = get_origin(kind) in (Union, types.UnionType)
        if optional:
            kind = get_args(kind)[0]
        choices = get_args(kind) if get_origin(kind) is Literal else ()
        limits = next((extra for extra in extras if isinstance(extra, Range)), None)
        aliases = tuple(extra.name for extra in extras if isinstance(extra, Alias))
        kind = str if choices else kind
        name, default = parameter.name, parameter.default
        found.append(Option(name, kind, default, text, choices, limits, aliases, optional))
    return found


def lookup(options: list[Option], name: str) -> Option | None:
    """The option that `name` spells, with - or _ and in either case."""
    key = name.lstrip("-").replace("-", "_").lower()
    return next((o for o in options if key == o.name.lower() or key in o.aliases), None)


def unknown_option(options: list[Option], name: str) -> KaldiError:
    import difflib

    flags = [option.flag for option in options]
    close = difflib.get_close_matches("--" + name.lstrip("-").replace("_", "-"), flags, 1)
    return KaldiError(f"unknown option {name}" + (f"; did you mean {close[0]}?" if close else ""))


def split_words(text: str) -> list[str]:
    """Words as a shell would split them, without comments."""
    try:
        return shlex.split(text, comments=True)
    except ValueError as error:
        raise KaldiError(f"cannot split {text!r} into words: {error}") from None


def parse_flag(options: list[Option], word: str) -> tuple[str, Any]:
    """One --name=value, as Kaldi's programs take it. A bare --name turns a switch on."""
    name, equals, text = word.partition("=")
    option = lookup(options, name) if name.startswith("--") else None
    if option is None:
        raise unknown_option(options, name)
    if not equals and option.kind is not bool:
        raise KaldiError(f"{name} needs a value, as in {name}=VALUE")
    return option.name, option.parse(text if equals else "true")


@dataclass(frozen=True, kw_only=True)
class Options:
    """A dataclass of options, checked when it is made."""

    def __post_init__(self) -> None:
        for option in options_of(type(self)):
            option.check(getattr(self, option.name))
