"""Options, each declared once as `name: Annotated[type, "help", limits] = default`.

That is a field of a stage's dataclass, or a keyword-only parameter of a tool's function. The
command line, --help and validation are all derived from it.
"""

import inspect
import math
import os
import shlex
import types
from collections.abc import Callable, Collection
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Annotated, Any, Literal, TypeVar, Union, get_args, get_origin

from kaldiext.base import KaldiError, log
from kaldiext.runtime.characters import INVISIBLE, SPACES, as_seen

T = TypeVar("T", bound="Options")


@dataclass(frozen=True)
class Range:
    """The limits on a numeric option. `low` itself is allowed unless `strict`."""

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
    """An annotation that gives an option another name on the command line."""

    name: str


@dataclass(frozen=True)
class NoEffect:
    """Marks an option that is accepted, with a warning, only so that Kaldi's command lines work.

    With `when`, that holds only if `when` is true of the command's options and arguments.
    """

    reason: str
    when: Callable[[Any], object] | None = None


#: Marks a switch that a script also takes with no value after it.
BARE = object()
#: Marks an option that names a file, and can be repeated. Its value has one name on each line.
FILES = object()
POSITIVE = Range(0, strict=True)
NOT_NEGATIVE = Range(0)
FRACTION = Range(0, 1)
Threads = Annotated[int, "threads; 0 is every core", NOT_NEGATIVE]

_BOOLEANS = {"true": True, "t": True, "1": True, "false": False, "f": False, "0": False}


@dataclass(frozen=True)
class Option:
    """One option's name, type, default, help and limits, as read from its declaration."""

    name: str
    kind: Any  # bool, int, float or str
    default: Any
    help: str
    choices: tuple[str, ...] = ()
    limits: Range | None = None
    aliases: tuple[str, ...] = ()
    optional: bool = False
    no_effect: NoEffect | None = None
    bare: bool = False
    repeats: bool = False

    @property
    def flag(self) -> str:
        """The option's spelling on the command line, such as --num-threads."""
        return "--" + self.name.replace("_", "-")

    def parse(self, text: str) -> Any:
        """Convert command-line text to a checked value of this option."""
        if self.kind is not str or self.choices:
            text = as_seen(text).strip()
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
        """Raise KaldiError unless the value has this option's type and is within its limits."""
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
    """Return the options that a dataclass or a function declares."""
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
        inert = next((extra for extra in extras if isinstance(extra, NoEffect)), None)
        traits = choices, limits, aliases, optional, inert, BARE in extras, FILES in extras
        found.append(Option(name, kind, default, text, *traits))
    return found


def lookup(options: list[Option], name: str) -> Option | None:
    """Return the option called `name`, or None. Case is ignored, and - is the same as _."""
    key = as_seen(name).lstrip("-").replace("-", "_").lower()
    return next((o for o in options if key == o.name.lower() or key in o.aliases), None)


def unknown_option(options: list[Option], name: str) -> KaldiError:
    """Return the error for an unknown option, which suggests a known one if any is close."""
    import difflib

    flags = [option.flag for option in options]
    close = difflib.get_close_matches("--" + name.lstrip("-").replace("_", "-"), flags, 1)
    return KaldiError(f"unknown option {name}" + (f"; did you mean {close[0]}?" if close else ""))


def split_words(text: str) -> list[str]:
    """Split text into words as a shell would, dropping comments. Unicode spaces also split."""
    lexer = shlex.shlex(text, posix=True)
    lexer.whitespace, lexer.whitespace_split = lexer.whitespace + SPACES, True
    try:
        return [word for word in lexer if not INVISIBLE.fullmatch(word)]
    except ValueError as error:
        raise KaldiError(f"cannot split {text!r} into words: {error}") from None


def parse_flag(options: list[Option], word: str) -> tuple[str, Any]:
    """Parse one --name=value into the option's name and value. A bare --name turns a switch on."""
    name, equals, text = word.partition("=")
    option = lookup(options, name) if as_seen(name).startswith("--") else None
    if option is None:
        raise unknown_option(options, name)
    if not equals and option.kind is not bool:
        raise KaldiError(f"{name} needs a value, as in {name}=VALUE")
    return option.name, option.parse(text.strip() if equals else "true")


def warn_no_effect(name: str, reason: str) -> None:
    log.warning(f"--{name.replace('_', '-')} has no effect: {reason}")


def warn_of_inert(options: list[Option], given: Collection[str], values: object) -> None:
    """Warn of each option in `given` that is declared to have no effect, given all the `values`."""
    for option in options:
        inert = option.no_effect
        if inert and option.name in given and (inert.when is None or inert.when(values)):
            warn_no_effect(option.name, inert.reason)


@dataclass(frozen=True, kw_only=True)
class Options:
    """A base class for dataclasses of options, which checks their values on construction."""

    def __new__(cls: type[T], **named: Any) -> T:
        self = object.__new__(cls)
        if len(named) < len(fields(cls)):  # dataclasses.replace names them all, chosen or not.
            object.__setattr__(self, "_named", frozenset(named))
        return self

    def __post_init__(self) -> None:
        options = options_of(type(self))
        for option in options:
            if option.repeats:
                names = map(str, files_in(getattr(self, option.name)))
                object.__setattr__(self, option.name, "\n".join(names))
            option.check(getattr(self, option.name))
        warn_of_inert(options, given(self), self)


def given(options: Options) -> set[str]:
    """Return the names of the options that the user passed, or changed from their defaults."""
    changed = {f.name for f in fields(options) if getattr(options, f.name) != f.default}
    chosen = changed | vars(options).get("_named", frozenset())
    return chosen - vars(options).get("_filled", set())


def fill_in(options: Options, **values: Any) -> None:
    """Set each named option that is still None, without counting it as given by the user."""
    missing = {name: value for name, value in values.items() if getattr(options, name) is None}
    vars(options).update(missing, _filled=set(missing))


def ignore(options: Options, reason: str, *names: str) -> None:
    """Warn that each of the options `names` that the user gave has no effect, for `reason`."""
    for name in sorted(given(options).intersection(names)):
        warn_no_effect(name, reason)


def named_files(options: Options) -> list[str]:
    """Return the values of the options that name existing files, apart from --output."""
    values = (getattr(options, name) for name in given(options) - {"output"})
    names = (name for value in values if isinstance(value, str) for name in value.split("\n"))
    return list(filter(os.path.isfile, names))


def files_in(value: Any) -> list[Path]:
    """Return the files that the value of a FILES option names. In Python, it may be a list."""
    names = os.fspath(value).split("\n") if isinstance(value, str | os.PathLike) else value or []
    return [Path(name) for name in names if name]


def names_of(options: type[Options]) -> list[str]:
    return [field.name for field in fields(options)]
