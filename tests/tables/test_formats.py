"""Workbooks, and the files of NumPy, MATLAB and Arrow."""

import datetime
import io
import struct
import sys
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from scipy.io import savemat

from symanntex_keras.tables import source

SEEDED = settings(derandomize=True, deadline=None, database=None)
T = np.arange(6) / 4
X = np.column_stack([np.exp(-T), 1.234 + T**2])


def written(write, *arguments, **options):
    file = io.BytesIO()
    write(file, *arguments, **options)
    return file.getvalue()


def workbook(rows, formats=(), merged=()):
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    for column, shown in zip(book.active.columns, formats, strict=False):
        for cell in column[1:]:
            cell.number_format = shown
    for cells in merged:
        book.active.merge_cells(cells)
    return written(book.save)


def named(t, x):
    return {"t": t, "x1": x[:, 0], "x2": x[:, 1]}


def cells(*members):
    array = np.empty(len(members), object)
    array[:] = members
    return array


def parquet(frame):
    pytest.importorskip("pyarrow")
    return written(frame.to_parquet)


FORMATS = {
    "npy": lambda t, x: written(np.save, pd.DataFrame(named(t, x)).to_records(index=False)),
    "npz": lambda t, x: written(np.savez, t=t, x=x, gain=2.0),
    "npz, compressed": lambda t, x: written(np.savez_compressed, t=t, x=x.T),
    "mat": lambda t, x: written(savemat, {"t": t, "x": x, "title": "pond"}),
    "mat, a structure": lambda t, x: written(savemat, {"log": named(t, x)}, do_compression=True),
    "mat, cells": lambda t, x: written(savemat, {"runs": cells(named(t, x), named(t + 9, x))}),
    "parquet": lambda t, x: parquet(pd.DataFrame(named(t, x)).set_index("t")),
}


def examples(form, count):
    """Each .mat file costs a process."""
    return settings(SEEDED, max_examples=count // 8 if "mat" in form else count)


@pytest.mark.parametrize("form", FORMATS)
def test_arrays_read_to_the_last_bit(read, form):
    @examples(form, 24)
    @given(arrays(float, (6, 2), elements=st.floats(allow_infinity=False)))
    def check(x):
        x[0] = 1.234
        table = read(FORMATS[form](T, x), states=["x1", "x2"])
        np.testing.assert_array_equal(table.x[0], x)
        np.testing.assert_array_equal(table.t[0], T)

    check()


@pytest.mark.parametrize("form", FORMATS)
def test_a_damaged_file_gives_a_table_or_an_error_that_names_it(read, form):
    whole = FORMATS[form](T, X)

    @examples(form, 60)
    @given(start=st.integers(0, len(whole)), patch=st.binary(max_size=4), cut=st.booleans())
    def check(start, patch, cut):
        try:
            table = read(whole[:start] + patch + (b"" if cut else whole[start + len(patch) :]))
        except ValueError as error:
            assert "table.csv: " in str(error)
        else:
            assert table.x[0].shape[1] == len(table.states)

    check()


def test_a_mat_file_that_crashes_its_reader_is_an_error(read):
    contents = bytearray(written(savemat, {"t": T}))
    contents[176] = 255  # The type of the numbers, which SciPy looks up unchecked.
    with pytest.raises(ValueError, match="damaged"):
        read(bytes(contents))


@pytest.mark.parametrize("form", FORMATS)
@pytest.mark.parametrize("limit", ["MAX_CELLS", "MAX_LINES", "MAX_COLUMNS"])
def test_arrays_past_a_limit_are_refused(read, monkeypatch, form, limit):
    monkeypatch.setattr(source, limit, 2)
    with pytest.raises(ValueError, match="larger than the limit"):
        read(FORMATS[form](T, X))


@pytest.mark.parametrize("form", ["npz, compressed", "mat, a structure", "parquet"])
def test_arrays_are_measured_unpacked(read, monkeypatch, form):
    contents = FORMATS[form](np.arange(9000.0), np.zeros((9000, 2)))
    monkeypatch.setattr(source, "MAX_BYTES", len(contents))
    with pytest.raises(ValueError, match="unpacked"):
        read(contents)


def test_an_array_that_claims_to_be_vast_is_not_allocated(read):
    contents = written(np.save, X).replace(b"(6, 2), }" + b" " * 12, b"(6000000000000, 2), }")
    with pytest.raises(ValueError, match="larger than the limit"):
        read(contents)


@pytest.mark.parametrize("save", [np.save, np.savez])
def test_a_pickle_is_never_loaded(read, save):
    with pytest.raises(ValueError, match="pickled objects"):
        read(written(save, np.array([{"t": 1}, None])))


@pytest.mark.parametrize("matrix", [np.c_[T, X], np.c_[T, X].T])
def test_a_plain_matrix_is_a_table_without_a_header(read, matrix):
    table = read(written(np.save, matrix))
    assert table.time == "column1"
    np.testing.assert_array_equal(table.x[0], X)


def test_arrays_of_another_length_are_named_and_can_be_chosen(read):
    contents = written(np.savez, t=T, x=X, other=[3, 1, 2])
    assert "not 'other'" in " ".join(read(contents).notes)
    assert read(contents, sheet="other").states == ("other",)


def test_parquet_keeps_dates_and_labels(read):
    when = pd.to_datetime(["2022-03-14 00:00:00.0000", "2022-03-14 00:00:00.0004"] * 2, utc=True)
    table = read(parquet(pd.DataFrame({"id": list("aabb"), "when": when, "x": [1, 2, 3, 5]})))
    assert table.runs == ("a", "b") and table.t[1].tolist() == [0, 0.0004]


def test_parquet_without_pyarrow_says_what_to_install(read, monkeypatch):
    monkeypatch.setitem(sys.modules, "pyarrow.parquet", None)
    with pytest.raises(ValueError, match="pip install pyarrow"):
        read(b"PAR1\0")


@pytest.mark.parametrize(
    ("start", "step"),
    [
        (datetime.datetime(2022, 3, 14, 9, 5, 31), datetime.timedelta(microseconds=400)),
        (datetime.datetime(2022, 3, 14, 12), datetime.timedelta(hours=6)),
        (datetime.timedelta(0), datetime.timedelta(microseconds=400)),
        (datetime.timedelta(0), datetime.timedelta(hours=7)),
    ],
)
def test_a_workbooks_times_are_the_stored_ones(read, start, step):
    table = read(workbook([["time", "x"], *([start + n * step, n * n] for n in range(50))]))
    np.testing.assert_allclose(
        table.t[0], np.arange(50) * step.total_seconds(), rtol=0, atol=1.1e-6
    )


@pytest.mark.parametrize("shown", ["h:mm", "[h]:mm:ss", "[mm]:ss"])
def test_a_workbooks_durations_may_pass_a_day(read, shown):
    table = read(workbook([["time", "x"], [0, 1], [0.75, 2], [1, 4], [70.5, 8]], [shown]))
    assert (table.t[0] / 3600).tolist() == [0, 18, 24, 1692]


def test_per_cent_is_the_same_in_a_workbook_and_in_text(read):
    rows = [["t", "share", "other"], [0, 0.05, 5], [1, 0.07, 7], [2, 0.01234, 1.234]]
    for contents in (
        workbook(rows, ["0", "0%", '0"%"']),
        "t,share,other\n0,5%,5\n1,7%,7\n2,1.234%,1.234\n",
    ):
        table = read(contents)
        assert table.x[0].tolist() == [[5, 5], [7, 7], [1.234, 1.234]]
        assert "share in per cent" in " ".join(table.notes)


def test_parquet_keeps_an_even_index_and_a_category_that_is_missing(read):
    frame = pd.DataFrame(
        {"x": pd.Categorical(["5", None, "7"])}, pd.RangeIndex(10, 25, 5, name="t")
    )
    table = read(parquet(frame))
    assert table.t[0].tolist() == [10, 15, 20]
    np.testing.assert_array_equal(table.x[0].T, [[5, np.nan, 7]])


FIRST, SECOND = named(T, X), named(T[:4], 2 * X[:4])
RECORDS = [pd.DataFrame(run).to_records(index=False) for run in (FIRST, SECOND)]
STRUCTURES = np.array([tuple(run.values()) for run in (FIRST, SECOND)], [(n, "O") for n in FIRST])
RUNS = {
    "arrays with fields": lambda: written(np.savez, a=RECORDS[0], b=RECORDS[1]),
    "an array of structures": lambda: written(savemat, {"trial": STRUCTURES}),
    "structures": lambda: written(savemat, {"data": {"a": FIRST, "b": SECOND}}),
    "cells of matrices": lambda: written(savemat, {"m": cells(np.c_[T, X], np.c_[T, 2 * X][:4])}),
    "cells side by side": lambda: written(
        savemat, {"t": cells(T, T[:4]), "x": cells(X, 2 * X[:4])}
    ),
}


@pytest.mark.parametrize("form", RUNS)
def test_runs_that_a_file_keeps_apart_are_runs(read, form):
    table = read(RUNS[form]())
    assert [t.tolist() for t in table.t] == [T.tolist(), T[:4].tolist()]
    assert [x.tolist() for x in table.x] == [X.tolist(), (2 * X[:4]).tolist()]


def test_runs_may_share_their_time_and_have_a_setting_each(read):
    runs = cells({"x": X[:, 0], "dose": 2.5}, {"x": X[:, 1], "dose": 10})
    contents = written(savemat, {"t": T, "runs": runs})
    table = read(contents)
    assert table.covariates == ("dose",) and table.t[1].tolist() == T.tolist()
    assert read(contents, sheet="run 2").x[0].T.tolist() == [X[:, 1].tolist()]


def test_arrays_with_other_fields_stand_side_by_side(read):
    other = pd.DataFrame({"t": T, "x1": T**3}).to_records(index=False)
    assert read(written(np.savez, a=RECORDS[0], b=other)).states == ("x1", "x2", "b_x1")


def test_durations_may_be_negative_or_in_months(read):
    spans = np.array([-1500, -250, 0, 2000], "timedelta64[ms]")
    x = [9, 7, 4, 1]
    for contents in (
        written(np.savez, t=spans, x=x),
        pd.DataFrame({"t": spans, "x": x}).to_csv(index=False),
        workbook([["t", "x"], *zip(spans / np.timedelta64(1, "D"), x, strict=True)], ["[h]:mm:ss"]),
    ):
        np.testing.assert_allclose(read(contents).t[0], [0, 1.25, 1.5, 3.5])
    table = read(written(np.savez, t=np.array([0, 1, 6, 18], "timedelta64[M]"), x=x))
    assert table.t[0].tolist() == [0, 1, 6, 18] and table.units == {"t": "months"}


ROWS = np.c_[T, X].tolist()


def test_a_hidden_sheet_is_read_only_when_it_is_named(read):
    book = openpyxl.load_workbook(io.BytesIO(workbook([["t", "old", "older"], *ROWS])))
    book.active.sheet_state, book.active = "hidden", book.create_sheet("Data")
    for row in [["t", "a", "b"], *ROWS]:
        book["Data"].append(row)
    assert read(written(book.save)).states == ("a", "b")
    assert read(written(book.save), sheet="Sheet").states == ("old", "older")


@pytest.mark.parametrize(
    ("header", "merged", "states"),
    [
        ([["Time", "Tank"], [None, "in", "out"]], ["A1:A2", "B1:C1"], ("Tank in", "Tank out")),
        ([[None, "c (mM)"], ["Time", "A", "B"]], ["B1:C1"], ("c A (mM)", "c B (mM)")),
        ([["Time", "Probe"], [None, 1, 2]], ["A1:A2", "B1:C1"], ("Probe 1", "Probe 2")),
        ([["Time", "Tank"], ["s", "in", "out"]], ["B1:C1"], ("Tank in", "Tank out")),
        ([["Pond 3"], ["Time", "in", "out"]], ["A1:C1"], ("in", "out")),
        ([["Time", "level"]], ["B1:C1"], ("level", "level_3")),
    ],
)
def test_a_merged_heading_names_each_column_below_it(read, header, merged, states):
    table = read(workbook([*header, *ROWS], merged=merged))
    assert table.time.startswith("Time") and table.states == states
    np.testing.assert_allclose(table.x, [X], rtol=1e-15)


def edited(contents, old, new):
    """A workbook with a change to its sheet's XML."""
    file = io.BytesIO()
    with zipfile.ZipFile(io.BytesIO(contents)) as book, zipfile.ZipFile(file, "w", 8) as copy:
        for name in book.namelist():
            part = book.read(name)
            copy.writestr(name, part.replace(old, new) if "worksheets" in name else part)
    return file.getvalue()


def test_a_formula_needs_its_stored_value(read):
    contents = workbook([["t", "x", "twice"], *([n, 9 - n, f"=2*B{n + 2}"] for n in range(4))])
    with pytest.raises(ValueError, match="Line 2 has a formula in the column 'twice'.* save it"):
        read(contents)
    assert read(contents, states="x").x[0].T.tolist() == [[9, 8, 7, 6]]
    stored = edited(contents, b"</f>", b"</f><v>7</v>")
    assert read(stored, states="twice").x[0].T.tolist() == [[7] * 4]


@pytest.mark.parametrize(
    ("member", "cause"), [("content.xml", "OpenDocument.*CSV"), ("pond.csv", "zip archive")]
)
def test_a_format_that_is_not_read_is_named(read, member, cause):
    file = io.BytesIO()
    with zipfile.ZipFile(file, "w") as archive:
        archive.writestr(member, "t,x")
    with pytest.raises(ValueError, match=cause):
        read(file.getvalue())


@pytest.mark.parametrize(
    "variable", [cells(T, T), STRUCTURES, {"inner": cells(T, T)}], ids=["cells", "fields", "nested"]
)
def test_a_mat_file_that_claims_more_than_it_has_is_not_opened(read, monkeypatch, variable):
    monkeypatch.delattr("subprocess.run")
    sizes = [struct.pack("<4i", 5, 8, *shape) for shape in ((1, 2), (20_000, 20_000))]
    with pytest.raises(ValueError, match="claims 400,000,000 cells"):
        read(written(savemat, {"c": variable}).replace(*sizes))


def test_a_row_of_millions_of_empty_cells_is_not_opened(read, monkeypatch):
    contents = edited(workbook(ROWS[:1]), b"</row>", b"<c/>" * 3_000_000 + b"</row>")
    monkeypatch.delattr(openpyxl, "load_workbook")
    with pytest.raises(ValueError, match="more cells than the limit"):
        read(contents)


def test_empty_cells_up_to_a_far_one_count_towards_the_limit(read, monkeypatch):
    monkeypatch.setattr(source, "MAX_CELLS", 20_000)
    far = b"".join(b'<row r="%d"><c r="XFD%d"/></row>' % (n, n) for n in (8, 9))
    with pytest.raises(ValueError, match="limit of 20,000 cells"):
        read(edited(workbook(ROWS), b"</sheetData>", far + b"</sheetData>"))
