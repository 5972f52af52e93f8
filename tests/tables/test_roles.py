import numpy as np
import openpyxl
import pytest

from symanntex_keras import read_table
from symanntex_keras.tables import source

PLANT = "level,T,pump,t\n1.5,300,0,0\n2.5,290,1,0.5\n2.0,295,1,2\n1.0,280,0,3\n"


def test_time_is_found_wherever_it_is_and_a_temperature_is_not_time(read):
    table = read(PLANT)
    assert (table.time, table.states) == ("t", ("level", "T", "pump"))


def test_columns_play_the_parts_that_they_are_given(read):
    table = read(PLANT, states="LEVEL", inputs=["3"])
    assert table.names == ("level", "pump") and table.u[0].ravel().tolist() == [0, 1, 1, 0]
    assert "Ignored: T (not chosen)." in table.notes
    assert read(PLANT, states="pump,level").states == ("pump", "level")


def test_targets_need_no_time_and_lose_incomplete_rows_aloud(read):
    table = read("dose,effect\n3,9\n1,1\n2,\n4,16\n", targets="effect")
    assert table.t is None and table.x[0].ravel().tolist() == [3, 1, 4]
    assert "Skipped line 4: a value is missing." in table.notes


def test_a_state_that_grows_is_not_taken_for_time(read):
    text = "cells,food\n1,9\n2,8\n4,6\n8,2\n"
    assert read(text).t is None
    assert read(text, step=4).t[0].tolist() == [0, 4, 8, 12]


@pytest.mark.parametrize(("header", "options"), [("trial", {}), ("flask", {"run": "flask"})])
@pytest.mark.parametrize("rows", ["b,0,1 b,1,2 a,0,3 a,1,4", "b,0,1 a,0,3 b,1,2 a,1,4"])
def test_labels_divide_a_file_into_runs(read, header, options, rows):
    table = read("\n".join([f"{header},t,x", *rows.split()]), **options)
    np.testing.assert_array_equal(table.x, [[[1], [2]], [[3], [4]]])


def test_unnamed_trials_are_runs(read):
    text = "% x\n" + "".join(f"{run} {t} {t * t + run}\n" for run in (0, 1) for t in range(6))
    assert len(read(text).x) == len(read(text, run="1").x) == 2


def test_files_are_runs_whose_columns_are_matched_by_name(tmp_path):
    paths = [tmp_path / name for name in ("a.csv", "b.csv", "c.csv")]
    texts = ["t,x,y\n0,1,5\n1,2,5\n", "y;t;x\n6;0;3\n7;1;4\n", "t,x\n0,1\n1,2\n"]
    for path, text in zip(paths, texts, strict=True):
        path.write_text(text)
    np.testing.assert_array_equal(read_table(paths[:2]).x, [[[1, 5], [2, 5]], [[3, 6], [4, 7]]])
    with pytest.raises(ValueError, match="c.csv: There is no column 'y'"):
        read_table(paths)


def test_two_columns_of_one_name_are_both_kept(read):
    assert read("t,x,x\n0,1,2\n1,3,5\n").states == ("x", "x_3")


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        (PLANT, {"states": ["depth"]}, "no column 'depth', only 'level', 'T'"),
        (PLANT, {"states": "pump", "inputs": "pump"}, "given twice"),
        (PLANT, {"time": "t", "step": 1}, "not both"),
        (PLANT, {"step": -1}, "positive"),
        (PLANT, {"encoding": "klingon"}, "Unknown encoding"),
        (PLANT.replace("290,1", "290,"), {"inputs": "pump"}, "Line 3 has no value for the input"),
        ("t,site\n0,a\n1,b\n", {}, "No column is left.*'site' is text"),
        ("t,site\n0,a\n1,b\n", {"states": "site"}, "holds text such as 'a' on line 2"),
    ],
)
def test_a_mistake_is_named(read, text, options, message):
    with pytest.raises(ValueError, match=message):
        read(text, **options)


def test_too_many_columns_are_refused(read):
    with pytest.raises(ValueError, match="limit of 1,000"):
        read("1," * (source.MAX_COLUMNS + 1))


@pytest.mark.parametrize("limit", ["MAX_BYTES", "MAX_CELLS", "MAX_LINES", "MAX_LINE_LENGTH"])
def test_a_file_past_a_limit_is_refused(read, monkeypatch, limit):
    monkeypatch.setattr(source, limit, 3)
    with pytest.raises(ValueError, match="er than the limit"):
        read(PLANT)


def test_a_workbook_is_measured_unpacked(tmp_path, monkeypatch):
    openpyxl.Workbook().save(tmp_path / "book.xlsx")
    monkeypatch.setattr(source, "MAX_BYTES", (tmp_path / "book.xlsx").stat().st_size)
    with pytest.raises(ValueError, match="unpacked"):
        read_table(tmp_path / "book.xlsx")
