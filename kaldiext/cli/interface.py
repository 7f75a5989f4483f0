"""A command's arguments, options and help, all read from its function's signature."""

import importlib
import inspect
import textwrap
from collections.abc import Callable
from pathlib import Path
from typing import Any, get_args

from kaldiext.base import KaldiError, about, log
from kaldiext.cli.commands import Command
from kaldiext.io.text import read_text, to_int
from kaldiext.options import Option, lookup, options_of, parse_flag, split_words, unknown_option

_CONFIG = Option("config", str, "", "read options from this file; the command line overrides them")
_IGNORED = [  # Every Kaldi program takes these.
    Option("print_args", bool, True, ""),
    Option("verbose", int, 0, ""),
]


class UsageError(KaldiError):
    """The command line itself is wrong."""


class Interface:
    def __init__(self, command: Command) -> None:
        self.command = command
        module = importlib.import_module(f"kaldiext.{command.module}")
        self._function: Callable[..., Any] = getattr(module, command.name.replace("-", "_"))
        parameters = dict(inspect.signature(self._function).parameters)
        self._class = (
            get_args(parameters.pop("options").annotation)[0] if command.is_stage else None
        )
        self._options = options_of(self._class or self._function)
        self._arguments = [p for p in parameters.values() if p.kind != p.KEYWORD_ONLY]

    @property
    def summary(self) -> str:
        return (inspect.getdoc(self._function) or "").splitlines()[0]

    def usage(self) -> str:
        words = []
        for parameter in self._arguments:
            word = f"<{parameter.name.replace('_', '-')}>"
            many = parameter.kind == parameter.VAR_POSITIONAL
            words.append(
                f"[{word}...]"
                if many
                else word
                if parameter.default is parameter.empty
                else f"[{word}]"
            )
        return f"Usage: kaldiext {self.command.name} [options] {' '.join(words)}"

    def help(self) -> str:
        lines = [inspect.getdoc(self._function) or "", "", self.usage()]
        lines += [f" e.g.: kaldiext {self.command.name} {self.command.example}", "", "Options:"]
        shared = ("cmd", "num_threads", "max_memory", "max_skipped", "stage")
        for option in [*sorted(self._options, key=lambda o: o.name in shared), _CONFIG]:
            default = str(option.default).lower() if option.kind is bool else option.default
            value = "|".join(option.choices) or {bool: "true|false", str: "TEXT"}.get(
                option.kind, "N"
            )
            lines.append(f"  {option.flag}{' ' if self._class else '='}{value}")
            text = option.help + ("" if default in ("", None) else f" (default: {default})")
            lines += textwrap.wrap(text, 100, initial_indent=" " * 6, subsequent_indent=" " * 6)
        return "\n".join(lines)

    def prepare(self, words: list[str]) -> Callable[[], Any]:
        """The call that the words ask for."""
        try:
            values, positional = self._parse(words)
            if config := values.pop("config", None):
                values = self._read_config(config) | values
            self._check_count(positional)
            arguments = [
                to_int(word, f"<{parameter.name.replace('_', '-')}>")
                if parameter.annotation is int
                else word
                for word, parameter in zip(positional, self._arguments, strict=False)
            ] + positional[len(self._arguments) :]
            values = {o.name: values[o.name] for o in self._options if o.name in values}
            keywords = {"options": self._class(**values)} if self._class else values
        except KaldiError as error:
            raise UsageError(str(error)) from None
        return lambda: self._function(*arguments, **keywords)

    def _parse(self, words: list[str]) -> tuple[dict[str, Any], list[str]]:
        known = [*self._options, _CONFIG, *([] if self._class else _IGNORED)]
        values: dict[str, Any] = {}
        positional: list[str] = []
        remaining = iter(words)
        for word in remaining:
            if word == "--":
                positional += remaining
            elif not word.startswith("--"):
                positional.append(word)
            elif "=" in word or not self._class:
                values.update([parse_flag(known, word)])
            elif (option := lookup(known, word)) is None:
                raise unknown_option(known, word)
            elif (text := next(remaining, None)) is None or (
                text[:2] == "--" and option.kind is not str
            ):
                raise KaldiError(
                    f"{word} needs a value" + (", true or false" if option.kind is bool else "")
                )
            else:
                values[option.name] = option.parse(text)
        return values, positional

    def _read_config(self, name: str) -> dict[str, Any]:
        """Lines of --name=value, as programs take them, or of name=value, as scripts do."""

        values: dict[str, Any] = {}
        text = read_text(Path(name))
        with about(name):
            for word in (word.rstrip(";") for word in split_words(text)):
                variable, equals, _ = word.partition("=")
                if word in ("", "export"):
                    continue
                if "$" in word or "`" in word or not (equals or word.startswith("--")):
                    raise KaldiError(
                        f"{word!r} is not a plain name=value; the file is read, not run"
                    )
                if (
                    self._class
                    and not word.startswith("--")
                    and not lookup(self._options, variable)
                ):
                    # Recipes share one config between scripts, each of which reads its own part.
                    log.warning(
                        f"{name}: {self.command.name} has no option {variable}; it is ignored"
                    )
                else:
                    known = [*self._options, *([] if self._class else _IGNORED)]
                    values.update([parse_flag(known, "--" + word.removeprefix("--"))])
        return values

    def _check_count(self, positional: list[str]) -> None:
        single = [p for p in self._arguments if p.kind != p.VAR_POSITIONAL]
        least = sum(p.default is p.empty for p in single)
        most = len(single) if len(single) == len(self._arguments) else len(positional)
        if not least <= len(positional) <= most:
            wanted = (
                least
                if least == most
                else f"at least {least}"
                if len(positional) < least
                else f"at most {most}"
            )
            raise KaldiError(f"expected {wanted} arguments, found {len(positional)}")
