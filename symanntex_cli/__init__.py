"""The `symanntex` command. It is a package of its own so that it can start before TensorFlow."""

import gc
import os
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, nullcontext
from importlib import import_module

from symanntex_cli.interrupts import Interrupts

__all__ = ["main"]

FAILED = 1
INTERRUPTED = 130


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit status."""
    with Interrupts() as interrupts:
        status = _run(argv, interrupts)
    # A search that is interrupted still gives its best equations, and they have been written.
    if interrupts.count:
        print("Interrupted.", file=sys.stderr)
        return INTERRUPTED
    return status


def _run(argv: Sequence[str] | None, interrupts: Interrupts) -> int:
    # These take long enough to import that Ctrl-C may come in the meantime.
    from symanntex_cli import console
    from symanntex_cli.arguments import build_parser
    from symanntex_cli.files import check_paths

    console.use_utf8()
    options = build_parser().parse_args(argv)
    options.words = list(sys.argv[1:] if argv is None else argv)
    try:
        check_paths(options)
        with console.native_stderr_silenced(), console.plain_warnings():
            with _kept_for_good() if argv is None else nullcontext():
                command = import_module(f"symanntex_cli.{options.command}")
            interrupts.raise_if_waiting()
            command.run(options)
        sys.stdout.flush()
    except BrokenPipeError:
        # The reader, such as `head`, has had enough. Python would complain again on its way out.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return FAILED
    except (ValueError, OSError) as error:
        if isinstance(error, OSError) and error.filename:
            console.say(f"error: {error.filename}: {error.strerror}.")
        else:
            console.say(f"error: {error}")
        return FAILED
    except MemoryError:
        console.say("error: Out of memory. Use fewer rows or columns.")
        return FAILED
    return 0


@contextmanager
def _kept_for_good() -> Iterator[None]:
    """Hide what is imported from the garbage collector, which would scan it again and again."""
    gc.disable()
    try:
        yield
    finally:
        gc.freeze()
        gc.enable()
