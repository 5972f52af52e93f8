"""Standard error: the command's own words, and none of TensorFlow's."""

import io
import os
import re
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from importlib import import_module
from typing import Any

# The library's messages name Python's arguments, which are the command's options.
_ARGUMENT = re.compile(
    r"(?<= )(time_dependent|max_time|order|discrete|known|operators|time|step|states|inputs|"
    r"targets|run|decimal|dates|encoding|sheet)=(True|\d+|\"[^\"]*\")?"
)


def in_command_terms(message: str) -> str:
    """Turn `order=2` into `--order 2`."""

    def option(match: re.Match) -> str:
        value = "" if match[2] in (None, "True") else f" {match[2]}"
        return f"--{match[1].replace('_', '-')}{value}"

    return _ARGUMENT.sub(option, message).replace("pass it as u", "name it with --inputs")


def say(message: str) -> None:
    """Write a line to standard error, with no control character that a file may have held."""
    shown = (c if c.isprintable() else repr(c)[1:-1] for c in in_command_terms(message))
    print("".join(shown), file=sys.stderr)


def tolerate_any_name() -> None:
    """Print θ as an escape where the terminal has no such letter, in place of failing."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")


def load_library() -> None:
    """Import the library in silence."""
    if "symanntex_keras" in sys.modules:
        return
    os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", "3")
    os.environ["MPLBACKEND"] = "agg"
    # TensorFlow's first lines go to the descriptor before it has read any setting.
    saved = os.dup(2)
    try:
        with open(os.devnull, "wb") as nowhere:
            os.dup2(nowhere.fileno(), 2)
        import_module("symanntex_keras")
    finally:
        os.dup2(saved, 2)
        os.close(saved)


@contextmanager
def plain_warnings() -> Iterator[None]:
    """Show a warning as one line, without the source line that raised it."""

    def show(message: Warning | str, *_: Any, **__: Any) -> None:
        say(f"warning: {message}")

    with warnings.catch_warnings():
        warnings.showwarning = show
        yield
