"""Reading options from words and from --config files, as Kaldi's programs and scripts do."""

from pathlib import Path
from typing import Any

from kaldiext.base import KaldiError, about, log
from kaldiext.io.text import read_text
from kaldiext.runtime.characters import as_seen
from kaldiext.runtime.options import (
    NoEffect,
    Option,
    Options,
    lookup,
    names_of,
    options_of,
    parse_flag,
    split_words,
    unknown_option,
)

CONFIG = Option(
    "config", str, "", "read options from this file, or several; the command line overrides them"
)
#: The options that every Kaldi program takes.
STANDARD = [
    Option(
        "print_args",
        bool,
        False,
        "",
        no_effect=NoEffect("the command line is never printed", lambda o: o.print_args),
    ),
    Option(
        "verbose", int, 0, "", no_effect=NoEffect("there is one level of log", lambda o: o.verbose)
    ),
]


def parse_words(
    options: list[Option], words: list[str], script: str = ""
) -> tuple[dict[str, Any], list[str]]:
    """Parse a command line into the values of the options given, and the positional arguments.

    A program takes --name=value. A script, whose name is `script`, also takes --name value.
    Later config files override earlier ones, and the words override them all.
    """
    known = [*options, CONFIG, *([] if script else STANDARD)]
    pairs: list[tuple[str, Any]] = []
    positional: list[str] = []
    remaining = iter(enumerate(words))
    for place, word in remaining:
        if word == "--":
            positional += (rest for _, rest in remaining)
        elif not as_seen(word).startswith("--"):
            positional.append(word)
        elif "=" in word or not script:
            pairs.append(parse_flag(known, word))
        elif (option := lookup(known, word)) is None:
            raise unknown_option(known, word)
        elif option.bare and words[place + 1 : place + 2] not in (["true"], ["false"]):
            pairs.append((option.name, True))
        elif (text := next(remaining, (0, None))[1]) is None or (
            text[:2] == "--" and option.kind is not str
        ):
            hint = ", true or false" if option.kind is bool else ""
            raise KaldiError(f"{word} needs a value{hint}")
        else:
            pairs.append((option.name, option.parse(text)))
    values: dict[str, Any] = {}
    known.remove(CONFIG)
    for name, path in pairs:
        if name == "config" and path:
            values |= _read_config(known, path, script)
    values |= {name: value for name, value in pairs if name != "config"}
    for name in {option.name for option in options if option.repeats} & dict(pairs).keys():
        values[name] = "\n".join(value for other, value in pairs if other == name)
    return values, positional


def parse_option_text(
    kind: type[Options], text: str, source: object, script: str = ""
) -> dict[str, Any]:
    """Parse a string such as cmvn_opts or --scale-opts into values for the options of `kind`."""
    with about(source):
        values, rest = parse_words(options_of(kind), split_words(text), script)
        if rest:
            form = "" if script else " of the form --name=value"
            raise KaldiError(f"{rest[0]!r} is not an option{form}")
    return {name: values[name] for name in names_of(kind) if name in values}


def read_config(kind: type[Options], path: Path) -> dict[str, Any]:
    """Read a program's config file, and return the values that it gives the options of `kind`."""
    values = _read_config([*options_of(kind), *STANDARD], str(path), "")
    return {name: values[name] for name in names_of(kind) if name in values}


def _flags(line: str) -> list[str]:
    """Return the --name=value flags on one line of a program's config file.

    Such a file has one option a line, whose value may hold spaces, quotes and the like. But a line
    that a shell would split into nothing but options is split that way.
    """
    try:
        words = [word.rstrip(";") for word in split_words(line)]
    except KaldiError:
        words = [""]
    plain = all(as_seen(word).startswith("--") for word in words)
    return words if plain else [line.partition("#")[0].strip()]


def _read_config(options: list[Option], name: str, script: str) -> dict[str, Any]:
    """Read option values from a file of --name=value (for programs) or name=value (for scripts)."""
    values: dict[str, Any] = {}
    pending, lines = "", read_text(Path(name)).split("\n")
    with about(name):
        for line in [*lines, "--"]:
            if not as_seen(line).lstrip().startswith("--"):
                pending += line + "\n"  # A quoted value of a script may span lines.
                continue
            flags = [*_assignments(options, pending, name, script), *_flags(line)]
            values.update(parse_flag(options, flag) for flag in flags if flag != "--")
            pending = ""
    return values


def _assignments(options: list[Option], text: str, source: str, script: str) -> list[str]:
    """Convert a config's shell assignments to flags. A script warns of and skips unknown ones."""
    flags = []
    for word in (word.rstrip(";") for word in split_words(text)):
        variable, equals, _ = word.partition("=")
        if word in ("", "export"):
            continue
        if "$" in word or "`" in word or not (equals or word.startswith("--")):
            raise KaldiError(f"{word!r} is not a plain name=value; the file is read, not run")
        if script and not lookup(options, variable):
            # Recipes share one config between scripts, each of which reads its own part.
            log.warning(f"{source}: {script} has no option {variable}; it is ignored")
        else:
            flags.append("--" + word.removeprefix("--"))
    return flags
