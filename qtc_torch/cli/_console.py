"""One clear line for each message, and no traceback for bad input."""

import argparse
import codecs
import contextlib
import io
import os
import signal
import sys
import unicodedata
import warnings
from collections.abc import Callable, Iterator
from typing import Any, NoReturn

from .._pipeline.progress import explained


class Parser(argparse.ArgumentParser):
    def __init__(self, **settings: Any) -> None:
        # An abbreviation that works today would break when a later flag shares its start.
        super().__init__(allow_abbrev=False, **settings)
        _spell_what_cannot_be_shown()

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: error: {_one_line(message)} (see {self.prog} --help)\n")


class _Terminated(BaseException):
    pass


def say(message: object) -> None:
    # One write, so that the lines of several ranks do not run together.
    print(f"{_one_line(message)}\n", end="", file=sys.stderr, flush=True)


@contextlib.contextmanager
def warnings_said(prefix: str) -> Iterator[None]:
    """Each once, as one line."""
    shown: set[str] = set()

    def show(message: object, *_: object, **__: object) -> None:
        if str(message) not in shown:
            shown.add(str(message))
            say(f"{prefix}: {message}")

    with warnings.catch_warnings():
        warnings.showwarning = show
        yield


def guarded(run: Callable[[], int | None], name: str = "qtc") -> int:
    """The exit status of ``run``. With ``QTC_DEBUG`` set, errors keep their traceback."""

    def terminate(*_: object) -> NoReturn:
        raise _Terminated

    previous = signal.signal(signal.SIGTERM, terminate)
    try:
        with warnings_said(f"{name}: warning"):
            return run() or 0
    except KeyboardInterrupt:
        say(f"{name}: interrupted; run the same command to carry on")
        return 130
    except _Terminated:
        cause = (
            "another rank stopped, or the job was ended" if "RANK" in os.environ else "terminated"
        )
        say(f"{name}: error: {cause}; run the same command to resume")
        return 143
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    except Exception as error:
        if os.environ.get("QTC_DEBUG") or not explained(error):
            raise
        say(f"{name}: error: {explained(error)}")
        return 1
    finally:
        signal.signal(signal.SIGTERM, previous)


def _spell_what_cannot_be_shown() -> None:
    """A Windows pipe has no Greek, and help should say "beta" there and not crash."""

    def spelt(error: UnicodeError) -> tuple[str, int]:
        assert isinstance(error, UnicodeEncodeError)
        plain = unicodedata.normalize("NFKC", error.object[error.start]).replace("−", "-")
        name = unicodedata.name(plain[0], "")
        word = name.split()[-1].lower().replace("lamda", "lambda") if "GREEK" in name else "?"
        return plain if plain.isascii() else word, error.start + 1

    codecs.register_error("spell", spelt)
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="spell")


def _one_line(message: object) -> str:
    """File names may hold line breaks or terminal escapes."""
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in str(message))
