"""A program that turns a .mat file on standard input into an .npz file on standard output.

SciPy's reader can crash the interpreter on a damaged file, so it runs in a process of its own.
"""

import io
import sys
from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy.io import loadmat

# Separates a run's label from the name of one of its arrays.
RUN_SEPARATOR = "\t"


def flatten(variables: dict[str, Any], prefix: str = "") -> Iterator[tuple[str, np.ndarray]]:
    """The variables, and the fields of structures. A lone structure's keep their own names."""
    variables = {name: value for name, value in variables.items() if not name.startswith("__")}
    structures = [value for value in variables.values() if isinstance(value, dict)]
    alike = len(structures) > 1 and all(_is_run(each, structures[0]) for each in structures)
    for name, value in variables.items():
        if isinstance(value, dict) and alike and RUN_SEPARATOR not in prefix:
            yield from flatten(value, f"{prefix}{name}{RUN_SEPARATOR}")
        elif isinstance(value, dict):
            yield from flatten(value, prefix if len(variables) == 1 else f"{prefix}{name}_")
        elif (
            (cells := _cells(value))
            and RUN_SEPARATOR not in prefix
            and all(map(_has_series, cells))
        ):
            # Cells with the same index form one run, as t{2} and x{2} do.
            for number, cell in enumerate(cells, start=1):
                own = cell if isinstance(cell, dict) else {name: cell}
                yield from flatten(own, f"run {number}{RUN_SEPARATOR}{prefix}")
        elif cells and all(isinstance(cell, str) for cell in cells):
            yield prefix + name, np.asarray(value).astype(str)
        elif isinstance(value, np.ndarray) and not value.dtype.hasobject:
            yield prefix + name, value
        else:
            yield prefix + name, np.asarray(value if isinstance(value, int | float) else [])


def _cells(value: Any) -> list:
    """The members of a cell array or of an array of structures."""
    if isinstance(value, np.ndarray) and value.dtype.hasobject:
        value = list(value.flat)
    return value if isinstance(value, list) else []


def _has_series(value: Any) -> bool:
    if isinstance(value, dict):
        return any(map(_has_series, value.values()))
    return isinstance(value, np.ndarray) and value.size > 1 and not value.dtype.hasobject


def _is_run(structure: dict[str, Any], first: dict[str, Any]) -> bool:
    """Whether a structure has the first one's fields, among them a time of its own."""
    timed = any(name.casefold() in ("t", "time") for name in structure)
    return timed and structure.keys() == first.keys() and _has_series(structure)


if __name__ == "__main__":
    found = flatten(loadmat(io.BytesIO(sys.stdin.buffer.read()), simplify_cells=True))
    archive = io.BytesIO()
    # The suffix keeps a variable called `file` from being taken for an argument.
    arrays: dict[str, Any] = {f"{name}.": array for name, array in found}
    np.savez(archive, **arrays)
    sys.stdout.buffer.write(archive.getvalue())
