"""A program that turns a .mat file on standard input into an .npz file on standard output.

SciPy's reader can crash the interpreter on a damaged file, so it runs in a process of its own.
"""

import io
import sys
from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy.io import loadmat


def flatten(variables: dict[str, Any], prefix: str = "") -> Iterator[tuple[str, np.ndarray]]:
    """The variables, and the fields of structures. A lone structure's keep their own names."""
    variables = {name: value for name, value in variables.items() if not name.startswith("__")}
    for name, value in variables.items():
        if isinstance(value, dict):
            yield from flatten(value, prefix if len(variables) == 1 else f"{prefix}{name}_")
        elif isinstance(value, np.ndarray) and not value.dtype.hasobject:
            yield prefix + name, value
        elif isinstance(value, np.ndarray) and all(isinstance(cell, str) for cell in value.flat):
            yield prefix + name, value.astype(str)
        else:
            yield prefix + name, np.empty(0)


if __name__ == "__main__":
    found = flatten(loadmat(io.BytesIO(sys.stdin.buffer.read()), simplify_cells=True))
    archive = io.BytesIO()
    # The suffix keeps a variable called `file` from being taken for an argument.
    arrays: dict[str, Any] = {f"{name}.": array for name, array in found}
    np.savez(archive, **arrays)
    sys.stdout.buffer.write(archive.getvalue())
