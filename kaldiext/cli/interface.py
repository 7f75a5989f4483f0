"""A command's arguments, options and help, all read from its function's signature."""

import importlib
import inspect
import textwrap
from collections.abc import Callable
from contextlib import nullcontext
from types import SimpleNamespace
from typing import Any, get_args

from kaldiext.base import KaldiError
from kaldiext.cli.commands import Command
from kaldiext.cli.guard import guarded
from kaldiext.cli.topics import grouped
from kaldiext.io.arguments import CONFIG, STANDARD, parse_words
from kaldiext.io.text import to_int
from kaldiext.runtime.options import Option, options_of, warn_of_inert


class UsageError(KaldiError):
    """An error in the command line itself, which is shown with the command's usage."""


def _usage_word(parameter: inspect.Parameter) -> str:
    word = f"<{parameter.name.replace('_', '-')}>"
    if "-then-" in word:  # As in *text_then_arpa.
        return word.replace("-then-", ">... <")
    if parameter.kind == parameter.VAR_POSITIONAL:
        return f"[{word}...]"
    return word if parameter.default is parameter.empty else f"[{word}]"


class Interface:
    """Parses a command's arguments and writes its help, both from its function's signature."""

    def __init__(self, command: Command) -> None:
        self.command = command
        module = importlib.import_module(f"kaldiext.{command.module}")
        self._function: Callable[..., Any] = getattr(module, command.name.replace("-", "_"))
        parameters = dict(inspect.signature(self._function).parameters)
        #: The dataclass of the command's options, or None if they are the function's parameters.
        self._class = None
        if "options" in parameters:
            declared = parameters.pop("options").annotation
            self._class = get_args(declared)[0] if command.is_stage else declared
        self._options = options_of(self._class or self._function)
        self._arguments = [p for p in parameters.values() if p.kind != p.KEYWORD_ONLY]

    @property
    def summary(self) -> str:
        """The first line of the command's help."""
        return (inspect.getdoc(self._function) or "").splitlines()[0]

    def usage(self) -> str:
        words = map(_usage_word, self._arguments)
        return f"Usage: kaldiext {self.command.name} [options] {' '.join(words)}"

    def help(self) -> str:
        name = self.command.name
        lines = [inspect.getdoc(self._function) or "", "", self.usage()]
        lines.append(f" e.g.: kaldiext {name} {self.command.example}")
        for title, options in grouped(name, [*self._options, CONFIG]).items():
            lines += ["", f"{title}:", *(line for each in options for line in self._describe(each))]
        return "\n".join(lines)

    def _describe(self, option: Option) -> list[str]:
        default = str(option.default).lower() if option.kind is bool else option.default
        value = "|".join(option.choices) or {bool: "true|false", str: "TEXT"}.get(option.kind, "N")
        inert = option.no_effect
        text = f"no effect: {inert.reason}" if inert and not inert.when else option.help
        text += "" if default in ("", None) else f" (default: {default})"
        head = f"  {option.flag}{' ' if self.command.is_stage else '='}{value}"
        return [head, *textwrap.wrap(text, 100, initial_indent=" " * 6, subsequent_indent=" " * 6)]

    def prepare(self, words: list[str]) -> Callable[[], Any]:
        """Parse the command's arguments, and return a function that runs the command with them."""
        try:
            script = self.command.name if self.command.is_stage else ""
            values, positional = parse_words(self._options, words, script)
            self._check_count(positional)
            arguments: list[Any] = [
                to_int(word, f"<{parameter.name.replace('_', '-')}>")
                if parameter.annotation is int
                else word
                for word, parameter in zip(positional, self._arguments, strict=False)
            ] + positional[len(self._arguments) :]
            keywords = self._keywords(values, arguments)
        except KaldiError as error:
            raise UsageError(str(error)) from None

        def call() -> Any:
            with nullcontext() if self.command.is_stage else guarded(self.command.name, arguments):
                return self._function(*arguments, **keywords)

        return call

    def _keywords(self, given: dict[str, Any], arguments: list[Any]) -> dict[str, Any]:
        """Return the keyword arguments for the command, and warn of options with no effect."""
        options = [*([] if self._class else self._options), *STANDARD]
        values = {option.name: option.default for option in options} | given
        values |= {p.name: p.default for p in self._arguments}
        values |= {p.name: word for p, word in zip(self._arguments, arguments, strict=False)}
        warn_of_inert(options, given, SimpleNamespace(**values))
        if self._class:  # It warns of its own options.
            own = {option.name for option in self._options}
            return {"options": self._class(**{name: given[name] for name in given.keys() & own})}
        return {option.name: values[option.name] for option in self._options}

    def _check_count(self, positional: list[str]) -> None:
        single = [p for p in self._arguments if p.kind != p.VAR_POSITIONAL]
        least = sum(p.default is p.empty for p in single)
        least += 2 * any("_then_" in p.name for p in self._arguments)
        most = len(single) if len(single) == len(self._arguments) else len(positional)
        if not least <= len(positional) <= most:
            bound = f"at least {least}" if len(positional) < least else f"at most {most}"
            wanted = least if least == most else bound
            raise KaldiError(f"expected {wanted} arguments, found {len(positional)}")
