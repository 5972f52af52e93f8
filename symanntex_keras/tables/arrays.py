"""From NumPy, MATLAB and Parquet files to a grid of cells. No pickle is ever loaded."""

import io
import math
import struct
import subprocess
import sys
import warnings
import zipfile
import zlib
from collections import Counter
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import IO

import numpy as np
import pandas as pd

from symanntex_keras.tables import source
from symanntex_keras.tables.headings import is_time
from symanntex_keras.tables.layout import Grid, name_columns
from symanntex_keras.tables.moments import duration_text
from symanntex_keras.tables.source import check_shape, check_unpacked

Arrays = dict[str, np.ndarray]

_MAT_HEADER = 128
_MAT_COMPRESSED = 15


def array_reader(contents: bytes) -> Callable[[bytes], Arrays] | None:
    """The function that reads this format, or None for text and workbooks."""
    if contents.startswith(b"PK\x03\x04"):
        names = source.archived_names(contents)
        return _npz if names and all(name.endswith(".npy") for name in names) else None
    if contents.startswith(b"MATLAB ") and contents[126:_MAT_HEADER] in (b"IM", b"MI"):
        return _mat
    if contents.startswith(b"PAR1") and b"\0" in contents[:1000]:
        return _parquet
    return _npy if contents.startswith(np.lib.format.MAGIC_PREFIX) else None


def array_grid(
    contents: bytes, reader: Callable[[bytes], Arrays], notes: list[str], wanted: str | None
) -> Grid:
    """Put side by side the arrays that are as long as `wanted`, or as the time, or as most."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            arrays = {name: np.squeeze(array) for name, array in reader(contents).items()}
    except Exception as error:  # A damaged file fails in any of the layers that unpack it.
        reason = str(error).rstrip(".") or "it is damaged"
        raise ValueError(f"It cannot be read as a .{reader.__name__[1:]} file: {reason}.") from None
    usable = {
        name: array
        for name, array in arrays.items()
        if array.size > 1 and array.ndim <= 2 and array.dtype.kind in "biufmMUO"
    }
    if not usable:
        raise ValueError("It has no vector or matrix of real numbers. Save one column a variable.")
    if wanted is not None and wanted not in usable:
        raise ValueError(f"It has no array {wanted!r}, only {', '.join(map(repr, usable))}.")
    leader = wanted or next(filter(is_time, usable), None)
    lengths = Counter(max(array.shape) for array in usable.values())
    rows = max(usable[leader].shape) if leader else max(lengths, key=lambda n: n * lengths[n])
    chosen = {name: array for name, array in usable.items() if rows in array.shape}
    if others := ", ".join(repr(name) for name in arrays if name not in chosen):
        notes.append(f"Read the arrays of {rows:,} rows, not {others}. Choose another with sheet=.")
    check_shape(rows, sum(array.size // rows for array in chosen.values()))
    names, cells = zip(*_columns(chosen, rows, notes), strict=True)
    body = pd.DataFrame(dict(enumerate(cells)), index=range(1, rows + 1), dtype=object)
    final = name_columns(body, list(names), notes)
    return Grid(body[list(final)].rename(columns=final))


def _columns(arrays: Arrays, rows: int, notes: list[str]) -> Iterator[tuple[str, list[str]]]:
    for name, array in arrays.items():
        if array.ndim == 1:
            yield name, _texts(array)
            continue
        if len(array) != rows:
            notes.append(f"Read each row of {name or 'the array'} as a column.")
        for place, column in enumerate(array.T if len(array) == rows else array, start=1):
            yield name and f"{name}{'_' * name[-1].isdigit()}{place}", _texts(column)


def _texts(values: np.ndarray) -> list[str]:
    """Cells that read back as exactly these values."""
    if values.dtype.kind == "m":
        seconds = values / np.timedelta64(1, "s")
        return ["" if np.isnan(span) else duration_text(span) for span in seconds]
    if values.dtype.kind == "M":
        days = values.astype("datetime64[D]")
        values = days if (np.isnat(values) | (days == values)).all() else values
        return np.datetime_as_string(values).tolist()
    return [str(value) for value in (values.astype(int) if values.dtype == bool else values)]


def _npy(contents: bytes) -> Arrays:
    return _unpack("", io.BytesIO(contents))


def _npz(contents: bytes) -> Arrays:
    arrays: Arrays = {}
    with zipfile.ZipFile(io.BytesIO(contents)) as archive:
        for name in archive.namelist():
            arrays |= _unpack(name.removesuffix(".npy"), archive.open(name))
    return arrays


def _unpack(name: str, file: IO[bytes]) -> Arrays:
    """One .npy stream. Its header is checked first, since NumPy allocates whatever it claims."""
    npy = np.lib.format
    header = (
        npy.read_array_header_1_0 if npy.read_magic(file)[0] == 1 else npy.read_array_header_2_0
    )
    shape, _, dtype = header(file)
    if dtype.hasobject:
        raise ValueError("it holds pickled objects, which could run code. Save plain numbers")
    check_unpacked(math.prod(shape) * max(dtype.itemsize, 1))
    file.seek(0)
    array = npy.read_array(file, allow_pickle=False)
    return {field: array[field] for field in dtype.names} if dtype.names else {name: array}


def _mat(contents: bytes) -> Arrays:
    if contents.startswith(b"MATLAB 7.3"):
        raise ValueError("it is in version 7.3. Save it again with save(..., '-v7')")
    _check_mat_size(contents)
    program = [sys.executable, "-P", str(Path(__file__).with_name("matlab.py"))]
    converted = subprocess.run(program, input=contents, capture_output=True)
    if converted.returncode:
        raise ValueError("it is damaged")
    return {name.removesuffix("."): array for name, array in _npz(converted.stdout).items()}


def _check_mat_size(contents: bytes) -> None:
    tag = "<II" if contents[126:_MAT_HEADER] == b"IM" else ">II"
    place, total = _MAT_HEADER, 0
    while place + 8 <= len(contents):
        kind, size = struct.unpack_from(tag, contents, place)
        element = contents[place + 8 : (place := place + 8 + size)]
        if kind == _MAT_COMPRESSED:
            element = zlib.decompressobj().decompress(element, source.MAX_BYTES - total + 1)
        check_unpacked(total := total + len(element))


def _parquet(contents: bytes) -> Arrays:
    try:
        from pyarrow.parquet import ParquetFile
    except ImportError:
        raise ValueError("that needs pyarrow. Install it with 'pip install pyarrow'") from None

    file = ParquetFile(io.BytesIO(contents))
    about = file.metadata
    check_shape(about.num_rows, about.num_columns)
    check_unpacked(sum(about.row_group(n).total_byte_size for n in range(about.num_row_groups)))
    table = file.read()
    return {name: table[name].to_numpy() for name in table.column_names}
