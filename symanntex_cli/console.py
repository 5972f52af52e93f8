"""Messages on standard error, worded for the command, with TensorFlow's own output silenced."""

import io
import os
import re
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stderr
from typing import Any

# The library's messages name Python's arguments, which are the command's options.
_KEYWORDS = (
    "time_dependent|max_time|order|discrete|known|operators|time|step|states|inputs|targets|run|"
    "long|where|since|until|decimal|dates|encoding|sheet|input_kinds|hidden|delays|varying|bounds|"
    "conserved|units|random_state|replicates|sigma|limit|observed|noise|starts|topic|laws|"
    "space"
)
_ARGUMENT = re.compile(
    rf"""(?<![^\s(`])({_KEYWORDS})=(True|\d+|"[^"]*"|'[^']*'|\[[^\]]*\]|\{{[^}}]*\}})?"""
)
_FLAGS = {"since": "from", "random_state": "seed"}
_PHRASES = {
    'space="auto"': "--space alone",
    "input_kinds overrules": "--input-kinds overrules",
    "search=False": "--no-search",
    "Pass them as a list": "Give several files or --run",
    "Pass t, without y or discrete": "Leave out --targets and --discrete",
    "given as known": "given with --known",
    "pass it as u": "name it with --inputs",
    "pass separate runs as a list": "name a column of run labels with --run",
    "Use to_python() or save()": "Use --to python",
    "Use to_python()": "Use --to python",
    "Use to_c()": "Use --to c",
    "use to_keras()": "use --to keras",
}


def in_command_terms(message: str) -> str:
    """Turn `order=2` into `--order 2`, and `input_kinds={"q": "held"}` into its option too."""

    def option(match: re.Match) -> str:
        value = "" if match[2] in (None, "True") else match[2]
        if value.startswith(("[", "{")):
            value = re.sub(r"""(["']), (["'])""", r"\1 \2", value[1:-1])
            value = re.sub(r"""["']: ["']""", "=", value)
        return f"--{_FLAGS.get(match[1], match[1].replace('_', '-'))} {value}".rstrip()

    for phrase, wording in _PHRASES.items():
        message = message.replace(phrase, wording)
    message = re.sub(rf"`({_KEYWORDS})`", r"\1=", message)
    return _ARGUMENT.sub(option, message)


def say(message: str) -> None:
    """Write a line to standard error, with no control character that a file may have held."""
    shown = (c if c.isprintable() else repr(c)[1:-1] for c in in_command_terms(message))
    print("".join(shown), file=sys.stderr)


def use_utf8() -> None:
    """Write UTF-8 to files and pipes, and an escape to a terminal that has no such letter."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            encoding = stream.encoding if stream.isatty() else "utf-8"
            stream.reconfigure(encoding=encoding, errors="backslashreplace")


@contextmanager
def native_stderr_silenced() -> Iterator[None]:
    """Silence TensorFlow, which writes to descriptor 2 before it reads any setting."""
    os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", "3")
    os.environ["MPLBACKEND"] = "agg"
    stream: Any = sys.stderr
    if stream is None or sys.__stderr__ != stream:
        yield
        return
    stream.flush()
    text: dict[str, Any] = {"encoding": stream.encoding, "errors": stream.errors}
    with open(os.dup(2), "w", buffering=1, **text) as ours, open(os.devnull, "wb") as nowhere:
        os.dup2(nowhere.fileno(), 2)
        try:
            with redirect_stderr(ours):
                yield
        finally:
            os.dup2(ours.fileno(), 2)


@contextmanager
def plain_warnings() -> Iterator[None]:
    """Show a warning as one line, without the source line that raised it."""

    def show(message: Warning | str, *_: Any, **__: Any) -> None:
        say(f"warning: {message}")

    with warnings.catch_warnings():
        warnings.showwarning = show
        yield
