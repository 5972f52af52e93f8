"""Workbooks, and the files of NumPy, MATLAB and Arrow."""

import datetime
import io
import sys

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


def workbook(rows, formats=()):
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    for column, shown in zip(book.active.columns, formats, strict=False):
        for cell in column[1:]:
            cell.number_format = shown
    return written(book.save)


def named(t, x):
    return {"t": t, "x1": x[:, 0], "x2": x[:, 1]}


def parquet(frame):
    pytest.importorskip("pyarrow")
    return written(frame.to_parquet)


FORMATS = {
    "npy": lambda t, x: written(np.save, pd.DataFrame(named(t, x)).to_records(index=False)),
    "npz": lambda t, x: written(np.savez, t=t, x=x, gain=2.0),
    "npz, compressed": lambda t, x: written(np.savez_compressed, t=t, x=x.T),
    "mat": lambda t, x: written(savemat, {"t": t, "x": x, "title": "pond"}),
    "mat, a structure": lambda t, x: written(savemat, {"log": named(t, x)}, do_compression=True),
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
