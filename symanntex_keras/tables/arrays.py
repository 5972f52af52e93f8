"""From NumPy, MATLAB and Parquet files to a grid of cells. No pickle is ever loaded."""

import io
import math
import subprocess
import sys
import warnings
import zipfile
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import Path
from typing import IO

import numpy as np
import pandas as pd

from symanntex_keras.tables import source
from symanntex_keras.tables.headings import is_time
from symanntex_keras.tables.layout import Grid, name_columns
from symanntex_keras.tables.matsize import MAT_HEADER, check_mat_size
from symanntex_keras.tables.moments import duration_text
from symanntex_keras.tables.source import check_cells, check_shape, check_tables, check_unpacked

Arrays = dict[str, np.ndarray]

# Separates a run's label from the name of one of its arrays. It must equal that in `matlab.py`.
RUN_SEPARATOR = "\t"


def array_reader(contents: bytes) -> Callable[[bytes], Arrays] | None:
    """The function that reads this format, or None for text and workbooks."""
    if contents.startswith(b"PK\x03\x04"):
        names = source.archived_names(contents)
        return _npz if names and all(name.endswith(".npy") for name in names) else None
    if contents.startswith(b"MATLAB ") and contents[126:MAT_HEADER] in (b"IM", b"MI"):
        return _mat
    if contents.startswith(b"PAR1") and b"\0" in contents[:1000]:
        return _parquet
    return _npy if contents.startswith(np.lib.format.MAGIC_PREFIX) else None


def read_arrays(contents: bytes, reader: Callable[[bytes], Arrays]) -> Arrays:
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            return {name: np.squeeze(array) for name, array in reader(contents).items()}
    except Exception as error:  # A damaged file fails in any of the layers that unpack it.
        reason = str(error).rstrip(".") or "it is damaged"
        raise ValueError(f"It cannot be read as a .{reader.__name__[1:]} file: {reason}.") from None


def array_grids(
    contents: bytes, reader: Callable[[bytes], Arrays], notes: list[str], wanted: str | None
) -> list[Grid]:
    """One table, or one for each run where the file keeps them apart."""
    runs: dict[str, Arrays] = {}
    for key, array in read_arrays(contents, reader).items():
        label, _, name = key.rpartition(RUN_SEPARATOR)
        runs.setdefault(label, {})[name] = array
    shared = runs.pop("", {})
    if wanted in runs:
        runs, wanted = {wanted: runs[wanted]}, None
    elif not runs or (wanted in shared and all(wanted not in run for run in runs.values())):
        return [_grid(shared, notes, wanted)]
    check_tables(len(runs))
    check_cells(sum(a.size for run in runs.values() for a in (shared | run).values()))
    said: list[str] = []
    grids = [
        replace(_grid(shared | _with_settings(run), said, wanted), label=label)
        for label, run in runs.items()
    ]
    notes += [f"Read {', '.join(runs):.200} as runs. Choose one with sheet=.", *said[:1]]
    return grids


def _with_settings(run: Arrays) -> Arrays:
    """A lone number in a run, such as its dose, holds in each of its rows."""
    rows = max((max(array.shape, default=1) for array in run.values()), default=1)
    lone = [name for name, array in run.items() if not array.ndim and array.dtype.kind in "biuf"]
    check_shape(rows, len(lone))
    return run | {name: np.full(rows, run[name]) for name in lone}


def _grid(arrays: Arrays, notes: list[str], wanted: str | None) -> Grid:
    """A table of the arrays that are as long as `wanted`, else as the time, else as most are."""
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
    units = {name: unit for name, array in chosen.items() if (unit := _calendar_unit(array))}
    return Grid(body[list(final)].rename(columns=final), units=units)


def _calendar_unit(values: np.ndarray) -> str | None:
    """Months and years have no length in seconds, so such durations stay numbers of them."""
    unit = np.datetime_data(values.dtype)[0] if values.dtype.kind == "m" else ""
    return {"M": "months", "Y": "years"}.get(unit)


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
    if _calendar_unit(values):
        return np.where(np.isnat(values), "", values.astype(np.int64).astype(str)).tolist()
    if values.dtype.kind == "m":
        seconds = values / np.timedelta64(1, "s")
        return ["" if np.isnan(span) else duration_text(span) for span in seconds]
    if values.dtype.kind == "M":
        days = values.astype("datetime64[D]")
        values = days if (np.isnat(values) | (days == values)).all() else values
        return np.datetime_as_string(values).tolist()
    return [str(value) for value in (values.astype(int) if values.dtype == bool else values)]


def _npy(contents: bytes) -> Arrays:
    array = _unpack(io.BytesIO(contents))
    return {field: array[field] for field in array.dtype.names or ()} or {"": array}


def _npz(contents: bytes) -> Arrays:
    """Arrays that have the same fields are runs. Otherwise their fields stand side by side."""
    with zipfile.ZipFile(io.BytesIO(contents)) as archive:
        names = {member: member.removesuffix(".npy") for member in archive.namelist()}
        members = {name: _unpack(archive.open(member)) for member, name in names.items()}
    layouts = Counter(frozenset(array.dtype.names or ()) for array in members.values())
    fields = Counter(f for name, array in members.items() for f in array.dtype.names or [name])
    arrays: Arrays = {}
    for name, array in members.items():
        is_run = layouts[frozenset(array.dtype.names or ())] > 1
        arrays |= {} if array.dtype.names else {name: array}
        for field in array.dtype.names or ():
            again = fields[field] > 1 and (field in arrays or field in members)
            if not (again and np.array_equal(arrays.get(field, ()), array[field])):
                prefix = name + RUN_SEPARATOR if is_run else f"{name}_" * again
                arrays[prefix + field] = array[field]
    return arrays


def _unpack(file: IO[bytes]) -> np.ndarray:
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
    return npy.read_array(file, allow_pickle=False)


def _mat(contents: bytes) -> Arrays:
    if contents.startswith(b"MATLAB 7.3"):
        raise ValueError("it is in version 7.3. Save it again with save(..., '-v7')")
    check_mat_size(contents)
    program = [sys.executable, "-P", str(Path(__file__).with_name("matlab.py"))]
    converted = subprocess.run(program, input=contents, capture_output=True)
    if converted.returncode:
        raise ValueError("it is damaged")
    return {name.removesuffix("."): array for name, array in _npz(converted.stdout).items()}


def _parquet(contents: bytes) -> Arrays:
    try:
        from pyarrow.parquet import ParquetFile
        from pyarrow.types import is_dictionary
    except ImportError:
        raise ValueError("that needs pyarrow. Install it with 'pip install pyarrow'") from None

    file = ParquetFile(io.BytesIO(contents))
    about = file.metadata
    check_shape(about.num_rows, about.num_columns)
    check_unpacked(sum(about.row_group(n).total_byte_size for n in range(about.num_row_groups)))
    table = file.read()
    arrays = {}
    # pandas keeps an index that rises evenly as its start, end and step alone.
    for index in (table.schema.pandas_metadata or {}).get("index_columns", ()):
        if isinstance(index, dict) and index["name"] is not None:
            arrays[str(index["name"])] = index["start"] + index["step"] * np.arange(len(table))
    for name, column in zip(table.column_names, table.columns, strict=True):
        # Arrow would give the empty cells of a categorical column one of its labels.
        categorical = is_dictionary(column.type)
        plain = column.cast(column.type.value_type) if categorical else column
        arrays[name.replace(RUN_SEPARATOR, " ")] = plain.to_numpy()
    return arrays
