"""One table, saved in every way that people save it, reads the same."""

import codecs
import datetime
import traceback

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

from symanntex_keras import read_table

SEEDED = settings(derandomize=True, deadline=None, max_examples=150, database=None)
T = [0, 0.5, 1, 1.5, 2]
X = [[1250.5, -0.25], [1100.25, 0.125], [980.0, 1.5], [12345.75, 2.375], [1.5e-05, -3.0]]
HEADER, BODY = "time,prey,côté\n", "".join(f"{t},{a},{b}\n" for t, (a, b) in zip(T, X, strict=True))
CLEAN = HEADER + BODY
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")

FORMS = {
    "commas": CLEAN,
    "commas and spaces": CLEAN.replace(",", ", "),
    "semicolons": CLEAN.replace(",", ";"),
    "tabs": CLEAN.replace(",", "\t"),
    "spaces": "  " + CLEAN.replace(",", "   ").replace("\n", " \n "),
    "bars": CLEAN.replace(",", " | "),
    "quotes": "".join('"' + line.replace(",", '","') + '"\n' for line in CLEAN.splitlines()),
    "decimal commas": EUROPEAN,
    "decimal commas and tabs": EUROPEAN.replace(";", "\t"),
    "decimal commas and spaces": EUROPEAN.replace(";", " "),
    "thousands": CLEAN.replace("1250.5", '"1,250.5"').replace("12345.75", '"12,345.75"'),
    "thousands with points": EUROPEAN.replace("1250", "1.250").replace("12345", "12.345"),
    "thousands with spaces": EUROPEAN.replace("1250", "1\u202f250").replace("12345", "12 345"),
    "per cent": HEADER + BODY.replace("\n", " %\n"),
    "stray byte": CLEAN.encode() + "# été ".encode() + b"\xff\n",
    "accountants' brackets": CLEAN.replace("-0.25", "(0.25)").replace("-3.0", "(3.0)"),
    "trailing minus": EUROPEAN.replace("-0,25", "0,25-").replace("-3,0", "3,0-"),
    "full-width digits": HEADER + BODY.translate({c: c + 0xFEE0 for c in b"0123456789.-"}),
    "full-width commas": CLEAN.replace(",", "，"),
    "true minus": CLEAN.replace("-", "−"),
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.encode("utf-16"),
    "utf-16 big-endian": codecs.BOM_UTF16_BE + CLEAN.encode("utf-16-be"),
    "utf-16 unmarked": CLEAN.encode("utf-16-le"),
    "windows-1252": CLEAN.encode("cp1252"),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "comments": '# a, "b\n% c\n' + CLEAN.replace("\n1,", "\n# 9,9,9\n1,"),
    "commented header": "# made by numpy\n# " + CLEAN.replace(",", " "),
    "title": "Pond 3, spring survey\n\n" + CLEAN,
    "title as wide as the table": "Pond 3,spring,survey\n" + CLEAN,
    "metadata": "Model,DS1054\nDate,2022-03-14\nRate,2\nGain,1.5,2.5\n[Data]\n" + CLEAN,
    "long metadata": "".join(f"Setting {n},{n}\n" for n in range(40)) + CLEAN,
    "excel's hint": "sep=;\n" + EUROPEAN,
    "units": HEADER + "s,1000,m/s\n" + BODY,
    "units in brackets": "Title\n" + HEADER + "[h],[fish],\n" + BODY,
    "empty rows": "\n,,\n" + CLEAN.replace("\n", "\n\n,,\n"),
    "empty columns": "".join(f",{line.replace(',', ',,')}\n" for line in CLEAN.splitlines()),
    "trailing separators": CLEAN.replace("\n", ",\n"),
    "footer": CLEAN + "Total,1,2\nEnd of data\n",
    "repeated header": CLEAN.replace("\n1,", f"\n{HEADER}1,"),
    "pandas index": pd.DataFrame(np.c_[T, X], columns=["time", "prey", "côté"]).to_csv(),
    "r row names": (
        HEADER + "".join(f'"{n + 1}",{row}\n' for n, row in enumerate(BODY.split()))
    ).replace(",", " "),
    "upper case": CLEAN.replace("time", "TIME (s)"),
    "capital t": CLEAN.replace("time", "T"),
    "text and constant": "site,depth," + CLEAN.replace("\n", "\nWest bank,4,", len(T)),
    "everything": ("Teich 3\r\n" + EUROPEAN.replace("\n", ";\r\n")).encode("utf-16"),
}


def assert_clean(table, states=("prey", "côté")):
    assert table.states == states
    np.testing.assert_array_equal(table.t, [T])
    np.testing.assert_array_equal(table.x, [X])


@pytest.mark.parametrize("form", FORMS)
def test_every_form_reads_as_the_clean_file(read, form):
    assert_clean(read(FORMS[form]))


@pytest.mark.parametrize("separator", ",;\t ")
def test_without_a_header_columns_are_named_by_position(read, separator):
    table = read(BODY.replace(",", separator))
    assert_clean(table, ("column2", "column3"))
    assert "no header" in " ".join(table.notes)


def test_a_comment_may_name_only_the_last_columns(read):
    table = read("% x v\n" + "".join(f" 0 {row.replace(',', ' ')}\n" for row in BODY.split()))
    assert_clean(table, ("x", "v"))


def test_a_workbook_reads_as_the_clean_file(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["Read me first"])
    page = book.create_sheet("Data")
    start = datetime.datetime(2022, 3, 14)
    rows = [[None, start + datetime.timedelta(seconds=t), *x] for t, x in zip(T, X, strict=True)]
    for row in [["Pond 3"], [], [None, "time", "prey", "côté"], *rows]:
        page.append(row)
    book.save(tmp_path / "book.xlsx")
    table = read_table(tmp_path / "book.xlsx")
    assert_clean(table)
    assert "sheet 'Data'" in " ".join(table.notes)
    with pytest.raises(ValueError, match="no sheet 'Other'"):
        read_table(tmp_path / "book.xlsx", sheet="Other")


@pytest.mark.parametrize(
    ("form", "note"),
    [
        ("title", "Skipped line 1: text above"),
        ("units", "Skipped line 2: units"),
        ("footer", "Skipped lines 7, 8: text below"),
        ("comments", "Skipped line 6: comments"),
        ("text and constant", "Ignored: site (text), depth (constant)"),
        ("pandas index", "Ignored: column1 (row numbers)"),
        ("trailing minus", "Read 0,25- in côté, line 2, and its like as negative"),
        ("decimal commas", "decimal commas"),
        ("per cent", "côté in per cent"),
        ("windows-1252", "Windows-1252"),
    ],
)
def test_nothing_is_dropped_or_retyped_in_silence(read, form, note):
    assert note in " ".join(read(FORMS[form]).notes)


@pytest.mark.parametrize("cell", ["", "NA", "#N/A", "nan", "n/a", "#DIV/0!"])
@pytest.mark.parametrize("old", ["1250.5", "980.0", "-3.0"])
def test_a_missing_cell_is_nan_and_is_counted(read, cell, old):
    table = read(CLEAN.replace(old, cell))
    np.testing.assert_array_equal(table.x[0], np.where(np.equal(X, float(old)), np.nan, X))
    assert "Missing cells: 1 in" in " ".join(table.notes)


def test_names_are_kept_as_they_are(read):
    names = ("N", "E", "I", "lambda", "θ", "angle (rad)", "a$b_%", "=1+1", "NA")
    rows = "".join(f"{t}{f',{t * t}.5' * len(names)}\n" for t in range(4))
    assert read(f"t,{','.join(names)}\n{rows}").states == names


def test_names_that_are_also_units_are_not_lost_to_a_title(read):
    assert_clean(read("Pond 3,spring,survey\nx,m,V\n" + BODY), ("m", "V"))


def test_another_code_page_is_named_by_option(read):
    table = read(CLEAN.replace("côté", "рысь").encode("cp1251"), encoding="cp1251")
    assert_clean(table, ("prey", "рысь"))


@pytest.mark.parametrize(
    ("encoding", "header"),
    [
        ("gbk", "时间,温度,压力"),
        ("gbk", "t,浓度,细胞数"),
        ("gbk", "时间,电流,功率"),
        ("cp932", "時間,温度,圧力"),
        ("cp932", "t,ウサギ,キツネ"),
        ("cp949", "시간,온도,압력"),
        ("cp949", "t,토끼,여우"),
        ("cp1252", "t,Bob’s °C,Größe"),
    ],
)
def test_east_asian_names_are_read_and_the_guess_is_said(read, encoding, header):
    table = read(f"{header}\n{BODY}".encode(encoding))
    assert_clean(table, tuple(header.split(",")[1:]))
    assert "encoding=" in " ".join(table.notes)


@pytest.mark.parametrize(
    ("text", "units"),
    [
        (HEADER + "s,1000,a.u.\n" + BODY, {"time": "s", "prey": "1000", "côté": "a.u."}),
        (HEADER + "[h],[fish],\n" + BODY, {"time": "h", "prey": "fish"}),
        ("t / s,x(t),Vin [mV]\n" + BODY, {"t / s": "s", "Vin [mV]": "mV"}),
    ],
)
def test_units_are_kept_as_labels(read, text, units):
    assert read(text).units == units


@pytest.mark.parametrize(("cell", "decimal"), [("1,250", ","), ("1.250", ".")])
def test_a_mark_that_could_be_either_is_asked_about(read, cell, decimal):
    text = f"t;x\n0;{cell}\n1;980\n2;700\n"
    with pytest.raises(ValueError, match=f"Line 2 has '{cell}'.*decimal="):
        read(text)
    assert read(text, decimal=decimal).x[0][0] == 1.25
    assert read(text, decimal=",.".replace(decimal, "")).x[0][0] == 1250


@pytest.mark.parametrize(
    ("contents", "message"),
    [
        (CLEAN.replace("1250.5", "1250.5x"), "Line 2 has '1250.5x' in the column 'prey'"),
        (CLEAN.replace("980.0", ">5"), "Line 4 has '>5'"),
        (CLEAN.replace("-3.0", "inf"), "Line 6 has 'inf'"),
        (CLEAN.replace("980.0", "1e999"), "Line 4 has '1e999'"),
        (CLEAN.replace("1250.5", "1,250.5"), "Line 2 has more cells"),
        (CLEAN.replace("980.0", '"980.0'), "Line 4 opens a quotation"),
        (EUROPEAN.replace("980,0", "980.0"), "Line 4 .* decimal mark ','"),
        (CLEAN.replace("980.0,", "").replace(",", " "), "Line 4 has 2 cells"),
        ("x\n1,5\n2,25\n3,5\n", "decimal comma"),
        ("", "no rows of numbers"),
        (HEADER, "no rows of numbers"),
        (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR", "not text"),
        (b"PK\x03\x04 cut short", "workbook"),
    ],
    ids=range(13),
)
def test_what_cannot_be_read_is_refused_with_its_line(read, contents, message):
    with pytest.raises(ValueError, match=f"table.csv: .*{message}"):
        read(contents)


@SEEDED
@example(
    rows=[(0.0, 2.9176902091937773e225), (3.7, 0.0)],
    names=["a", "b"],
    style=" ,",
    encoding="utf-8",
    ending="\n",
)
@given(
    rows=st.lists(
        st.tuples(*[st.floats(allow_nan=False, allow_infinity=False)] * 2), min_size=2, max_size=8
    ),
    names=st.lists(
        st.from_regex(r"[a-zθé][a-zθé _$%(,;\"]{0,6}_x", fullmatch=True),
        min_size=2,
        max_size=2,
        unique_by=lambda name: tuple(name.split()),
    ),
    style=st.sampled_from([",.", ";,", ";.", "\t.", "\t,", " .", " ,"]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]),
    ending=st.sampled_from(["\n", "\r\n", "\r"]),
)
def test_any_table_round_trips_to_the_last_bit(read, rows, names, style, encoding, ending):
    frame = pd.DataFrame(rows, columns=names, index=pd.Index(np.arange(len(rows)) / 2, name="t"))
    text = frame.to_csv(sep=style[0], decimal=style[1], lineterminator=ending)
    table = read(text.encode(encoding), states=["2", "3"])
    assert table.states == tuple(" ".join(name.split()) for name in names)
    np.testing.assert_array_equal(table.x[0], rows)
    np.testing.assert_array_equal(table.t[0], frame.index)


CELLS = ["t", "date", "run", "x", "", "NA", "1", "2", "1,5", "1.250", "-1e308", "1e308", '"', "# x"]
CELLS += ["name", "a", "b", "day 1", "day 2", "day 3", "3", "(1)", "5%", "1 days 00:00"]
CELLS += ["2022-03-14", "3/4/22", "31/31/2022", "09:05", "2022-13-01 25:00", "Jan 0000", "s"]
CELLS += ["<1", "BLQ", "2±1", "-0:00:05", "dt=2", "Increment", "***End_of_Header***", "Results"]
GRIDS = st.builds(
    lambda rows, separator: "\n".join(map(separator.join, rows)),
    st.lists(st.lists(st.sampled_from(CELLS), max_size=4), max_size=6),
    st.sampled_from(",; \t"),
)
DAMAGED = st.builds(
    lambda text, place, patch: text[:place] + patch + text[place + 2 :],
    st.sampled_from([form for form in FORMS.values() if isinstance(form, str)]),
    st.integers(0, 120),
    st.text(max_size=3) | st.sampled_from(CELLS),
)


HEADERS = [
    *("ID,TIME,AMT,DV", "C,TIME,EVID,AMT", "TIME,AMT,RATE,DV", "TIME,AMT,ADDL,II,CMT,DV"),
    *("TIME,AMT,BLQ,LLOQ,DV", "t,x,sd,CV%", "Time,A01,A02,Temp", "t,rep1,rep2,t", "t,x,x"),
    *("observableId,experimentId,measurement,time,noiseParameters", "X,V,Start,Increment"),
]
VALUES = [
    "0",
    "0",
    "1",
    "1",
    "2",
    "3",
    "4",
    ".",
    "0.5",
    "-1",
    "1e308",
    "inf",
    "C",
    "<1",
    "ND",
    "2±1",
]
CONVENTIONS = st.sampled_from(HEADERS).flatmap(
    lambda header: st.lists(
        st.tuples(*[st.sampled_from(VALUES)] * len(header.split(","))).map(",".join), max_size=6
    ).map(lambda rows: "\n".join([header, *rows]))
)


@settings(SEEDED, max_examples=700)
@given(st.binary() | st.text() | GRIDS | DAMAGED | CONVENTIONS)
def test_any_input_gives_a_table_or_our_own_error(read, contents):
    try:
        table = read(contents, inputs="auto")
    except ValueError as error:
        origin = traceback.extract_tb((error.__cause__ or error).__traceback__)[-1]
        assert "symanntex_keras" in origin.filename and origin.line.startswith("raise"), error
    else:
        assert all(run.shape[1] == len(table.states) for run in table.x)
        for beside in filter(None, [table.sigma, table.censored]):
            assert [run.shape for run in beside] == [run.shape for run in table.x]
