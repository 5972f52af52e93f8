"""The equation file: versioned JSON, whose expressions go through the safe parser."""

import json
import os
import shutil
import uuid
from pathlib import Path
from typing import Any

FORMAT = "symanntex-equations"
VERSION = 2
# Twenty states with twenty terms each take 20 kB.
MAX_BYTES = 1_000_000
# As many as a table may have columns.
MAX_NAMES = 1_000


def _is_texts(value: Any) -> bool:
    return isinstance(value, list) and all(isinstance(item, str) for item in value)


# The file's fields are the arguments of `Equations`.
_FIELDS = {
    "names": _is_texts,
    "inputs": _is_texts,
    "input_kinds": lambda value: isinstance(value, dict),
    "delays": lambda value: isinstance(value, bool),
    "time": lambda value: value is None or isinstance(value, str),
    "discrete": lambda value: isinstance(value, bool),
    "targets": lambda value: value is None or _is_texts(value),
    "units": lambda value: isinstance(value, dict),
    "expressions": _is_texts,
}


def encode(fields: dict[str, Any]) -> bytes:
    """The contents of a file with these fields."""
    document = {"format": FORMAT, "version": VERSION} | {key: fields[key] for key in _FIELDS}
    text = json.dumps(document, indent=2, ensure_ascii=False) + "\n"
    return text.encode("utf-8", errors="backslashreplace")


def decode(contents: bytes) -> dict[str, Any]:
    """The checked fields of a file's contents."""
    if len(contents) > MAX_BYTES:
        raise ValueError(f"It is larger than the limit of {MAX_BYTES:,} bytes.")
    try:
        document = json.loads(contents)
    except (ValueError, RecursionError) as error:
        raise ValueError(f"It is damaged, or is not JSON ({error}).") from None
    if not isinstance(document, dict) or document.pop("format", None) != FORMAT:
        raise ValueError("It is not an equation file, as Equations.save and fit --save write.")
    version = document.pop("version", None)
    if type(version) is not int or version < 1:
        raise ValueError(f"It is damaged: its version is {version!r:.40}.")
    if version > VERSION:
        raise ValueError(
            f"It has version {version}, newer than the version {VERSION} that this release reads. "
            "Upgrade symanntex-keras."
        )
    if version == 1:
        document = {"input_kinds": {}, "delays": False, "units": {}} | document
    for key in sorted(document.keys() | _FIELDS.keys()):
        if key not in _FIELDS:
            raise ValueError(f"It is damaged: it has an unknown field {key!r:.40}.")
        if key not in document or not _FIELDS[key](document[key]):
            raise ValueError(f"It is damaged: its field {key!r} is missing or of the wrong type.")
        if isinstance(document[key], list) and len(document[key]) > MAX_NAMES:
            raise ValueError(f"It has more {key} than the limit of {MAX_NAMES:,}.")
    return document


def read(path: str | os.PathLike) -> bytes:
    """A file's contents, or just enough of them to show that it is too large."""
    with open(path, "rb") as file:
        return file.read(MAX_BYTES + 1)


def write(path: str | os.PathLike, contents: bytes) -> None:
    """Replace a file in one step, so that a failed write leaves the old one as it was."""
    if Path(path).exists() and not Path(path).is_file():
        Path(path).write_bytes(contents)  # A pipe or a device must not be replaced.
        return
    target = Path(path).resolve()
    draft = target.with_name(f".{uuid.uuid4().hex}.tmp")
    try:
        with open(draft, "xb") as file:
            file.write(contents)
            file.flush()
            os.fsync(file.fileno())
        if target.exists():
            shutil.copymode(target, draft)
        os.replace(draft, target)
    except OSError as error:
        raise OSError(error.errno, error.strerror, os.fspath(path)) from error
    finally:
        draft.unlink(missing_ok=True)
