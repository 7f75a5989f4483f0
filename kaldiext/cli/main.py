"""The kaldiext command."""

import gc
import logging
import os
import signal
import sys
from collections.abc import Sequence
from types import FrameType
from typing import NoReturn

from kaldiext.cli.commands import COMMANDS, GROUPS, Command
from kaldiext.runtime import progress
from kaldiext.version import __version__


class _Console(logging.Handler):
    """Prints log messages: a stage's on stdout, as Kaldi's scripts do, and a tool's on stderr.

    A tool keeps stdout for its data. Warnings and errors always go to stderr.
    """

    def __init__(self, command: Command) -> None:
        super().__init__()
        self._command = command

    def emit(self, record: logging.LogRecord) -> None:
        from kaldiext.runtime.characters import reveal

        if record.levelno > logging.INFO:
            label = f"kaldiext {self._command.name}: {record.levelname.lower()}: "
        elif self._command.is_stage and not hasattr(record, "aside"):
            label = ""
        else:
            label = f"LOG ({self._command.name}) "
        text = record.getMessage()
        progress.write_line(label + reveal(text) if label else text, to_stdout=not label)


def _overview() -> str:
    from kaldiext.cli.interface import Interface

    lines = [
        "GMM-HMM speech recognition. Use the first three commands, or else put kaldiext in front",
        "of a line of a Kaldi recipe that runs one of the rest.",
        "",
        "Usage: kaldiext <command> [options] <arguments>",
        "       kaldiext <command> --help",
    ]
    for title, commands in GROUPS.items():
        lines += ["", f"{title}:", *(f"  {c.name:<28}{Interface(c).summary}" for c in commands)]
    return "\n".join(lines)


def _unknown(name: str) -> str:
    import difflib

    close = difflib.get_close_matches(name, COMMANDS, 1)
    hint = f"Did you mean {close[0]}?" if close else "kaldiext --help lists them."
    return f"kaldiext: error: there is no command {name!r}. {hint}"


def _source_path_sh(logger: logging.Logger) -> None:
    """Take the environment from ./path.sh, as Kaldi's scripts do, for pipes, jobs and decoders."""
    if not os.path.isfile("path.sh"):
        return
    import subprocess

    script = (
        '. ./path.sh >&2 </dev/null; for name in $(compgen -e); do printf "%s=%s\\0" "$name" '
        '"${!name}"; done'
    )
    output = subprocess.run(["bash", "-c", script], stdout=subprocess.PIPE, check=False).stdout
    if not output:
        logger.warning("./path.sh exited early; going on without it")
    for line in filter(None, output.split(b"\0")):
        name, _, value = line.partition(b"=")
        os.environb[name] = value


def _import_numpy() -> None:
    """Import NumPy without letting its BLAS start a thread for each core, which would go unused."""
    name = "OPENBLAS_NUM_THREADS"
    if name not in os.environ:
        os.environ[name] = "1"
        try:
            import numpy  # noqa: F401
        finally:
            del os.environ[name]


def _execute(command: Command, words: list[str], logger: logging.Logger) -> int:
    _import_numpy()
    from kaldiext import _core
    from kaldiext.cli.interface import Interface, UsageError
    from kaldiext.runtime.parallel import one_blas_thread

    interface = Interface(command)
    if {"--help", "-h", "--help=true"} & set(words):
        print(interface.help())
        return 0
    if not words:
        print(interface.help(), file=sys.stderr)
        return 1
    try:
        call = interface.prepare(words)
        if command.is_stage:
            _source_path_sh(logger)
            progress.enabled = sys.stderr.isatty()
        _core.keep_freed_memory()
        gc.freeze()
        gc.enable()
        with one_blas_thread():
            call()
        sys.stdout.flush()
    except BrokenPipeError:
        raise
    except UsageError as error:
        logger.error(f"{error}\n{interface.usage()}")
    except _core.KaldiError as error:
        logger.error(str(error))
    except OSError as error:
        logger.error(f"{error.filename}: {error.strerror}" if error.filename else str(error))
    except MemoryError:
        hint = "; lower --max-memory or --num-threads" if command.is_stage else ""
        logger.error(f"out of memory{hint}")
    else:
        return 0
    return 1


def main(arguments: Sequence[str]) -> int:
    """Run a command line, less the word kaldiext, and return its exit status."""
    name, *words = arguments or [""]
    if name == "--version":
        print(f"kaldiext {__version__}")
        return 0
    if name in ("", "--help", "-h", "help"):
        if words:
            return main([words[0], "--help"])
        print(_overview(), file=sys.stdout if name else sys.stderr)
        return 0 if name else 1
    script, name = name, os.path.basename(name).removesuffix(".sh")
    if name not in COMMANDS:
        print(_unknown(name), file=sys.stderr)
        return 1
    if not COMMANDS[name].is_at(os.path.dirname(script)):
        print(
            f"kaldiext: error: there is no command {script!r}. Our {name} is another script of "
            "that name, so run this one with Kaldi",
            file=sys.stderr,
        )
        return 1
    logger, console = logging.getLogger("kaldiext"), _Console(COMMANDS[name])
    logger.setLevel(logging.INFO)
    logger.addHandler(console)
    try:
        return _execute(COMMANDS[name], words, logger)
    finally:
        logger.removeHandler(console)


def _terminate(number: int, frame: FrameType | None) -> NoReturn:
    raise KeyboardInterrupt(number)


def _die_by(number: int) -> NoReturn:
    """End by the signal itself, so that the shell script around this command sees what happened."""
    signal.signal(number, signal.SIG_DFL)
    os.kill(os.getpid(), number)
    os._exit(128 + number)


def run() -> NoReturn:
    """Run the command in sys.argv and exit with its status. This is the program's entry point."""
    for stream in (sys.stdout, sys.stderr):  # Keys pass through byte for byte.
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(encoding="utf-8", errors="surrogateescape")
    signal.signal(signal.SIGTERM, _terminate)
    try:
        gc.disable()  # Imports make many objects and no garbage.
        status = main(sys.argv[1:])
        sys.stdout.flush()
        sys.exit(status)
    except KeyboardInterrupt as interrupt:
        print("kaldiext: interrupted", file=sys.stderr, flush=True)
        _die_by(interrupt.args[0] if interrupt.args else signal.SIGINT)
    except BrokenPipeError:  # As in `kaldiext copy-feats ... | head`.
        _die_by(signal.SIGPIPE)
