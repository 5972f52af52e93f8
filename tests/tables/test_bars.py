"""Error bars become `sigma`, and values below a limit are censored."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

NAN = np.nan
T, A, B = [0, 1, 2, 3], [8.0, 6.5, 4.0, 2.5], [1.0, 3.5, 5.0, 7.5]
DA, DB = [0.4, 0.3, 0.2, 0.1], [0.15, 0.25, 0.35, 0.45]


def table_of(header, *columns):
    return header + "\n" + pd.DataFrame([T, *columns]).T.to_csv(header=False, index=False)


@pytest.mark.parametrize(
    "heading",
    ["sd", "SEM", "Error", "s.d.", "Std. Dev.", "sigma", "drug_sd", "sd_drug", "drugErr", "±"],
)
def test_a_column_of_error_bars_is_sigma_and_no_state(read, heading):
    text = table_of(f"t,drug,{heading}", A, DA)
    table = read(text)
    assert table.states == ("drug",) and table.sigma[0].T.tolist() == [DA]
    assert table.roles[heading] == "error bars of drug" and "sigma=" in " ".join(table.notes)
    for overruled in read(text, sigma={}), read(text, states=["drug", heading]):
        assert overruled.states == ("drug", heading) and overruled.sigma is None


@pytest.mark.parametrize(
    ("header", "columns"),
    [
        ("t,a,SD,b,SD", (A, DA, B, DB)),
        ("t,a (mM),SD (mM),b (mM),SD (mM)", (A, DA, B, DB)),
        ("t,a,b,b_err,a_err", (A, B, DB, DA)),
        ("t,y1,y2,sd1,sd2", (A, B, DA, DB)),
        ("t,Mean a,Mean b,SD a,SD b,n", (A, B, DA, DB, [3, 3, 2, 3])),
        ("t,mean,sd,mean,sd", (A, DA, B, DB)),
        ("t,a,sd,sem,b,b_sd", (A, B, DA, B, DB)),
    ],
)
def test_each_bar_goes_to_its_own_column(read, header, columns):
    table = read(table_of(header, *columns))
    assert table.x[0].T.tolist() == [A, B] and table.sigma[0].T.tolist() == [DA, DB]


@pytest.mark.parametrize(
    ("header", "values"),
    [
        ("t,y,error", [0.2, -0.1, 0.05, 0.0]),
        ("t,y,error", [0, 0, 1, 0]),
        ("t,strain,sigma", [80, 65, 41, 20]),
        ("t,Zn,Se", DA),
        ("t,y,tracking error", DA),
        ("t,y (m),error (V)", DA),
    ],
)
def test_a_column_that_only_sounds_like_error_bars_is_a_state(read, header, values):
    table = read(table_of(header, A, values))
    assert len(table.states) == 2 and table.sigma is None


def test_bars_may_precede_the_only_measurement(read):
    assert read(table_of("t,sd,drug", DA, A)).sigma[0].T.tolist() == [DA]


def test_the_user_may_pair_any_columns(read):
    table = read(table_of("t,a,b,spread", A, B, DA), sigma={"a": "spread"})
    np.testing.assert_array_equal(table.sigma[0].T, [DA, [NAN] * 4])


def test_bars_in_per_cent_are_relative_and_a_bar_of_zero_is_unknown(read):
    table = read(table_of("t,a,CV (%)", A, [0, 10, 5, 20]))
    np.testing.assert_allclose(table.sigma[0].T, [[NAN, 0.65, 0.2, 0.5]])


def test_a_formulas_bars_are_those_of_its_targets(read):
    table = read(table_of("x,a,a_sd,b,b_sd", A, DA, B, DB), targets="b")
    assert table.states == ("x", "a") and table.sigma[0].T.tolist() == [DB]
    assert "The error bars of a are not used." in table.notes


def test_bars_and_limits_follow_their_cells_through_long_and_wide_tables(read):
    table = read("name,t,value,sd\nhare,0,5,.5\nlynx,0,<1,\nlynx,1,2,.2\nhare,1,7,.7\n")
    np.testing.assert_array_equal(table.sigma, [[[0.5, NAN], [0.7, 0.2]]])
    assert table.censored[0].tolist() == [[False, True], [False, False]]
    table = read("mouse,0,2,4,8\nm1,9±1,7±2,<1,<1\nm2,8±3,6,4,<1\n")
    np.testing.assert_array_equal(np.squeeze(table.sigma), [[1, 2, NAN, NAN], [3, NAN, NAN, NAN]])
    assert np.squeeze(table.censored).tolist() == [[0, 0, 1, 1], [0, 0, 0, 1]]


CELLS = st.tuples(st.floats(1e-3, 1e6), st.floats(1e-6, 1e3), st.sampled_from(["", "±", "<"]))


@settings(derandomize=True, deadline=None, database=None, max_examples=60)
@given(
    cells=st.lists(CELLS, min_size=2, max_size=6),
    style=st.sampled_from([",.", ";,", "\t.", " ."]),
    signs=st.sampled_from([("±", "<"), (" ± ", "< "), (" +/- ", "<="), ("+-", "≤")]),
)
def test_any_cells_with_bars_and_limits_round_trip(read, cells, style, signs):
    cells = [(0.03125, 0.5, "±"), *cells]
    forms = {"": "{0!r}", "±": f"{{0!r}}{signs[0]}{{1!r}}", "<": f"{signs[1]}{{0!r}}"}
    rows = [f"{t}|{forms[cell[2]].format(*cell)}" for t, cell in enumerate(cells)]
    text = "\n".join(["t|x", *rows]).replace(".", style[1]).replace("|", style[0])
    table = read(text, states="x")
    values, bars, kinds = map(np.array, zip(*cells, strict=True))
    np.testing.assert_array_equal(table.x[0][:, 0], values)
    np.testing.assert_array_equal(table.sigma[0][:, 0], np.where(kinds == "±", bars, NAN))
    assert (table.censored[0][:, 0] == (kinds == "<")).all() if "<" in kinds else not table.censored


@pytest.mark.parametrize("word", ["BLQ", "ND", "n.d.", "<LOQ"])
def test_a_word_for_a_limit_is_missing_until_the_limit_is_given(read, word):
    text = f"t,c,m\n0,{word},{word}\n1,4,1\n2,2,3\n3,{word},<0.2\n"
    table = read(text)
    np.testing.assert_array_equal(table.x[0].T, [[NAN, 4, 2, NAN], [NAN, 1, 3, 0.2]])
    assert "2 in c. To use them, give limit=." in " ".join(table.notes)
    table = read(text, limit=0.5)
    assert table.x[0].T.tolist() == [[0.5, 4, 2, 0.5], [0.5, 1, 3, 0.2]]
    assert table.censored[0].T.tolist() == [[1, 0, 0, 1]] * 2
    assert read(text, limit={"M": 0.1}).censored[0].T.tolist() == [[0, 0, 0, 0], [1, 0, 0, 1]]


def test_labels_that_look_like_limits_are_labels(read):
    for labels in ("ND", "SD"), ("<5", "5"), ("+/-", "+/+"):
        rows = "".join(f"{label},{t},{t + n}.5\n" for n, label in enumerate(labels) for t in T)
        assert read(f"group,t,x\n{rows}").runs == labels


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("t,x\n<1,5\n2,4\n3,3\n", {}, "Line 2 has '<1'.* only what is measured"),
        ("t,x,u\n0,5,<1\n2,4,2\n", {"inputs": "u"}, "Line 2 has '<1'.* only what is measured"),
        ("t,x\n0,>9\n2,4\n3,3\n", {}, "Line 2 has '>9'"),
        ("t,x\n0,5±-1\n2,4±1\n3,3±1\n", {}, "Line 2 has '5±-1'"),
        ("t,x,d\n0,5,-1\n2,4,1\n", {"sigma": {"x": "d"}}, "cannot be negative"),
        ("t,x\n0,5\n2,4\n", {"sigma": "d"}, "must map columns"),
        ("t,x\n0,5\n2,4\n", {"limit": "low"}, "must be a number"),
        ("t,x\n0,5\n2,4\n", {"limit": {"y": 1}}, "limit for 'y', but only x"),
    ],
)
def test_a_mistake_is_named(read, text, options, message):
    with pytest.raises(ValueError, match=message):
        read(text, **options)
