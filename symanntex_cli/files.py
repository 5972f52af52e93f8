"""The command's paths: checked before any work, and written without endangering old files."""

import csv
import io
import logging
import os
import shutil
import tempfile
from argparse import Namespace
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, nullcontext
from pathlib import Path
from typing import Any

from symanntex_cli import console

WRITTEN = ("save", "plot", "report", "denoised", "forecast", "output")
PICTURES = (".png", ".pdf", ".svg", ".eps", ".jpg", ".jpeg", ".tif", ".tiff")
# A spreadsheet runs a cell that starts with one of these as a formula.
FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")
# Sharp in print at the figure's full width.
DOTS_PER_INCH = 200


def check_paths(options: Namespace) -> None:
    """Refuse a file that cannot be read, and one that cannot or should not be written."""
    given = vars(options)
    tables = given.get("files") or map(given.get, ("inputs", "field"))
    sources = list(filter(None, [given.get("equations"), *tables]))
    for source in sources:
        if Path(source).is_dir():
            raise ValueError(f"{source} is a folder. Name the files in it.")
        os.stat(source)
    laws = [*(given.get("known") or ()), *(given.get("laws") or ())]
    laws += [text.partition(":")[2].strip() for text in laws]
    taken = [Path(source).resolve() for source in (*sources, *filter(os.path.isfile, laws))]
    for path in (given[key] for key in WRITTEN if given.get(key) is not None):
        target = Path(path).resolve()
        if target in taken and not _is_stream(target):
            raise ValueError(f"Writing {path} would overwrite another of this command's files.")
        _check_writable(path, folder=given.get("to") == "savedmodel")
        taken.append(target)
    if given.get("plot") and Path(options.plot).suffix.lower() not in PICTURES:
        raise ValueError(f"Cannot draw {options.plot}. End its name in {', '.join(PICTURES)}.")


def write_each(outputs: Iterable[tuple[str | None, Callable[[str], object]]]) -> None:
    """Call the writer of each path that was asked for, so that one failure costs no other file."""
    failed = []
    for path, write in outputs:
        try:
            if path:
                write(path)
        # Whatever went wrong, the fit took long and its other results are worth having.
        except Exception as error:
            reason = getattr(error, "strerror", None) or str(error) or type(error).__name__
            console.say(f"error: Cannot write {path}: {reason.rstrip('.')}.")
            failed.append(str(path))
    if failed:
        raise ValueError(f"Not written: {', '.join(failed)}.")


@contextmanager
def replacing(path: str) -> Iterator[Path]:
    """Give a path to write a file or a folder to, and move it into place once it is whole."""
    try:
        with nullcontext(Path(path)) if _is_stream(Path(path)) else _draft_of(path) as draft:
            yield draft
    except OSError as error:  # It names the draft, or no file at all.
        raise OSError(error.errno, error.strerror or str(error), path) from error


def write_text(text: str, path: str | None) -> None:
    """Write to a file, or to standard output if there is none."""
    if path is None:
        print(text, end="")
        return
    with replacing(path) as draft:
        draft.write_text(text, encoding="utf-8")


def write_csv(header: list[str], rows: Iterable[list], path: str | None) -> None:
    def inert(cell: object) -> object:
        formula = isinstance(cell, str) and cell.lstrip(" ").startswith(FORMULA_STARTS)
        return f"'{cell}" if formula else cell

    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(map(inert, row) for row in (header, *rows))
    write_text(text.getvalue(), path)


@contextmanager
def _draft_of(path: str) -> Iterator[Path]:
    target = Path(path).resolve()
    with tempfile.TemporaryDirectory(prefix=".symanntex-", dir=target.parent) as scratch:
        draft = Path(scratch, f"new{Path(path).suffix}")
        yield draft
        if target.exists():
            shutil.copymode(target, draft)
        if target.is_dir():
            target.rename(Path(scratch, "old"))
        draft.replace(target)


def _is_stream(path: Path) -> bool:
    return path.exists() and not (path.is_file() or path.is_dir())


def _check_writable(path: str, *, folder: bool) -> None:
    target = Path(path).resolve()
    if _is_stream(Path(path)) and not folder:
        return
    if folder and target.exists():
        ours = {"saved_model.pb", "fingerprint.pb", "variables", "assets"}
        inside = set(os.listdir(target)) if target.is_dir() else None
        if inside is None or (inside and not ("saved_model.pb" in inside and inside <= ours)):
            raise ValueError(f"{path} exists and is not just a SavedModel. Name a new folder.")
    elif not folder and (target.is_dir() or path.endswith(("/", os.sep))):
        raise ValueError(f"Cannot write {path}: it is a folder. Name a file in it.")
    if target.exists() and not os.access(target, os.W_OK):
        raise ValueError(f"Cannot write {path}: it is read-only.")
    try:
        tempfile.TemporaryFile(dir=target.parent).close()
    except FileNotFoundError:
        raise ValueError(f"Cannot write {path}: there is no folder {Path(path).parent}.") from None
    except OSError as error:
        raise ValueError(f"Cannot write {path}: {error.strerror}.") from None


def write_picture(draw: Callable[[], Any], path: str) -> None:
    import matplotlib.pyplot as plt  # Most commands draw nothing, and it is slow to import.

    logging.getLogger("matplotlib").setLevel(logging.ERROR)  # It also warns of a missing glyph.
    figure = draw()
    with replacing(path) as draft:
        figure.savefig(draft, dpi=DOTS_PER_INCH)
    plt.close(figure)
    console.say(f"Drew {path}.")
