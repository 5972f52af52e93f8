"""The equation file: versioned JSON, whose expressions go through the safe parser."""

import json
import os
import shutil
import uuid
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any, BinaryIO

from symanntex_keras.symbolic.printing import Printer

if TYPE_CHECKING:
    from symanntex_keras.symbolic.equations import Equations

FORMAT = "symanntex-equations"
VERSION = 3
# Twenty states with twenty terms each take 20 kB. A fit beside them does not count.
MAX_BYTES = 1_000_000
# As many as a table may have columns.
MAX_NAMES = 1_000

_BEFORE_FIT = b',\n  "fit": '
_END = b"\n}"
_HEAD_BYTES = MAX_BYTES + len(_BEFORE_FIT)
_TOO_LARGE = f"It is larger than the limit of {MAX_BYTES:,} bytes, not counting any fit."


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
    "space": _is_texts,
    "expressions": _is_texts,
}


def save(path: str | os.PathLike, equations: "Equations", fit: Any = None) -> None:
    """Write equations, once it is sure that they would load again.

    Args:
        fit: Anything that JSON holds, of any size, to keep beside them. JSON has no NaN and no
            infinity, so those are refused.
    """
    contents = _to_json(_document(equations), indent=2)
    try:
        if type(equations)(**_decode(contents)[0]) != equations:
            raise ValueError("Some name also reads as arithmetic on the others. Rename it.")
        beside = [] if fit is None else [_BEFORE_FIT, _to_json(fit, separators=(",", ":"))]
    except ValueError as error:
        raise ValueError(f"Not saved, as the file would not load again. {error}") from None
    _replace(path, [contents.removesuffix(_END), *beside, _END, b"\n"])


def load(path: str | os.PathLike) -> dict[str, Any]:
    """The arguments of the `Equations` in a file."""
    with open(path, "rb") as file:
        head = file.read(_HEAD_BYTES)
        # As `save` lays a file out, the equations are whole before the fit starts.
        with suppress(ValueError):
            return _decode(head[: head.index(_BEFORE_FIT)] + _END)[0]
        return _decode(_with_rest(head, file))[0]


def load_with_fit(path: str | os.PathLike) -> tuple[dict[str, Any], Any]:
    """The arguments of the `Equations` in a file, and the fit beside them, or None."""
    with open(path, "rb") as file:
        return _decode(_with_rest(file.read(_HEAD_BYTES), file))


def _document(equations: "Equations") -> dict[str, Any]:
    fields = {key: getattr(equations, key) for key in _FIELDS if key != "expressions"}
    fields["expressions"] = list(map(Printer.of(equations).sum, equations.sympy()))
    if not equations.space:  # Without it, release 0.2.0 can read the file.
        del fields["space"]
    return {"format": FORMAT, "version": VERSION if equations.space else 2, **fields}


def _to_json(value: Any, **layout: Any) -> bytes:
    text = json.dumps(value, ensure_ascii=False, allow_nan=False, **layout)
    return text.encode("utf-8", errors="backslashreplace")


def _with_rest(head: bytes, file: BinaryIO) -> bytes:
    """The whole of a file, unless its head shows that it is too large to be one of ours."""
    if len(head) > MAX_BYTES and not (head.lstrip().startswith(b"{") and b'"fit"' in head):
        raise ValueError(_TOO_LARGE)
    return head + file.read()


def _decode(contents: bytes) -> tuple[dict[str, Any], Any]:
    """The checked fields of a file's contents, and its fit."""
    try:
        document = json.loads(contents)
        fit = document.pop("fit", None) if isinstance(document, dict) else None
        size = len(contents if fit is None else _to_json(document, separators=(",", ":")))
    except (ValueError, RecursionError) as error:
        raise ValueError(f"It is damaged, or is not JSON ({error}).") from None
    if size > MAX_BYTES:
        raise ValueError(_TOO_LARGE)
    return _check_fields(document), fit


def _check_fields(document: Any) -> dict[str, Any]:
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
    if version <= 2:
        document = {"space": []} | document
    for key in sorted(document.keys() | _FIELDS.keys()):
        if key not in _FIELDS:
            raise ValueError(f"It is damaged: it has an unknown field {key!r:.40}.")
        if key not in document or not _FIELDS[key](document[key]):
            raise ValueError(f"It is damaged: its field {key!r} is missing or of the wrong type.")
        if isinstance(document[key], list) and len(document[key]) > MAX_NAMES:
            raise ValueError(f"It has more {key} than the limit of {MAX_NAMES:,}.")
    return document


def _replace(path: str | os.PathLike, parts: list[bytes]) -> None:
    """Replace a file in one step, so that a failed write leaves the old one as it was."""
    if Path(path).exists() and not Path(path).is_file():
        Path(path).write_bytes(b"".join(parts))  # A pipe or a device must not be replaced.
        return
    target = Path(path).resolve()
    draft = target.with_name(f".{uuid.uuid4().hex}.tmp")
    try:
        with open(draft, "xb") as file:
            file.writelines(parts)
            file.flush()
            os.fsync(file.fileno())
        if target.exists():
            shutil.copymode(target, draft)
        os.replace(draft, target)
    except OSError as error:
        raise OSError(error.errno, error.strerror, os.fspath(path)) from error
    finally:
        draft.unlink(missing_ok=True)
