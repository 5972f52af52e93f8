"""Subjects, covariates, inputs, and long and wide tables get their roles with no option."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.signal import lfilter

TIMES = [0, 1, 2, 4, 8]


def crossed(**labels):
    """A row for every combination of labels and every time, with a value of its own."""
    frame = pd.MultiIndex.from_product([*labels.values(), TIMES], names=[*labels, "time"])
    frame = frame.to_frame(index=False)
    return frame.assign(value=np.random.default_rng(0).uniform(1, 9, len(frame)).round(4))


def csv(frame):
    return frame.to_csv(index=False)


@pytest.mark.parametrize("interleaved", [False, True])
@pytest.mark.parametrize(
    "labels",
    [
        {"Subject": [3, 1, 2]},
        {"Tree": [101, 102, 104]},
        {"Seed": [301, 307, 311]},
        {"Treatment": ["salt", "sugar"]},
        {"Well no.": ["A1", "B2", "C3"]},
        {"variable": [f"R_{n}" for n in range(3)]},
        {"who": ["control", "drug"]},
        {"plant": list("ABC")},
        {"name": ["ash", "beech", "cedar", "elm", "fir", "oak", "pine", "yew", "larch"]},
        {"site": ["north", "south"], "rep": [1, 2, 3]},
        {"line": ["L1", "L2"], "replicate": [1, 2]},
    ],
    ids=lambda labels: "+".join(labels),
)
def test_labels_at_which_time_starts_again_are_runs(read, labels, interleaved):
    frame = crossed(**labels)
    table = read(csv(frame.sort_values("time", kind="stable") if interleaved else frame))
    assert table.names == ("value",)
    np.testing.assert_array_equal(np.ravel(table.x), frame["value"])
    np.testing.assert_array_equal(table.t, [TIMES] * (len(frame) // len(TIMES)))


def test_words_beside_a_named_measurement_are_runs(read):
    frame = crossed(pond=["north", "south"]).rename(columns={"value": "algae"})
    assert read(csv(frame)).runs == ("north", "south")


def test_short_runs_still_show_which_column_is_the_time(read):
    table = read("Tree,age,girth\n1,118,30\n1,484,58\n2,118,33\n2,484,69\n3,118,30\n3,484,51\n")
    assert (table.time, table.states, table.runs) == ("age", ("girth",), ("1", "2", "3"))


def test_a_slip_in_one_run_is_reported_at_its_own_line(read):
    frame = crossed(Subject=range(6)).astype({"time": float})
    frame.loc[22, "time"] = 0.5
    with pytest.raises(ValueError, match="from 1.0 to 0.5 at line 24"):
        read(csv(frame))


def test_replicates_at_one_time_are_not_runs(read):
    assert len(read("t,n\n0,1\n0,2\n1,2\n1,3\n2,3\n2,5\n3,5\n3,8\n").x) == 1


@pytest.mark.parametrize("heading", ["", "rownames", "Unnamed: 0"])
@pytest.mark.parametrize("numbers", [[1, 2, 3, 4], [13, 14, 17, 18]])
def test_row_names_are_neither_time_nor_state(read, heading, numbers):
    frame = pd.DataFrame({heading: numbers, "conc": [1, 3, 9, 27], "rate": [5, 9, 12, 13]})
    table = read(csv(frame))
    assert table.t is None and table.states == ("conc", "rate")
    assert read(csv(frame), targets="rate").states == ("conc",)


def test_an_unnamed_index_of_times_is_still_the_time(read):
    assert read(",x\n0.0,5\n0.1,4\n0.2,2\n").t[0].tolist() == [0, 0.1, 0.2]


def test_what_is_constant_within_each_run_is_a_covariate(read):
    frame = crossed(Subject=[1, 2, 3])
    frame["Wt"] = frame["Subject"].map({1: 70.5, 2: 58.2, 3: 70.5}).where(frame["time"] == 0)
    frame["cage"] = frame["Subject"].map({1: 1, 2: 1, 3: 2})
    table = read(csv(frame))
    assert (table.states, table.inputs, table.covariates) == (("value",), ("Wt",), ("Wt",))
    assert [set(run.ravel()) for run in table.u] == [{70.5}, {58.2}, {70.5}]
    assert table.roles["cage"] == "ignored (labels)"
    assert read(csv(frame), inputs=[]).u is None and read(csv(frame), states="value").u is None


def test_an_amount_that_labels_the_runs_is_a_covariate_too(read):
    table = read(csv(crossed(dose=[5, 20, 50])))
    assert table.runs == ("5", "20", "50") and table.covariates == ("dose",)


RANDOM, ROWS = np.random.default_rng(0), np.arange(200)
LEVELS = np.repeat(RANDOM.uniform(0, 5, 20), 10)
SET = {
    "one step": 1.0 * (ROWS > 30),
    "levels": LEVELS,
    "measured levels": LEVELS + RANDOM.normal(0, 0.005, 200),
    "doses": 5.0 * (ROWS % 32 == 0),
    "random bits": RANDOM.integers(0, 2, 200),
    "staircase": ROWS // 20,
}
FREE = {
    "smooth": np.sin(ROWS / 9),
    "noise": RANDOM.normal(size=200),
    "coarsely read": np.round(6 * np.exp(-ROWS / 70)),
    "seldom read": np.sin(ROWS // 5 / 9),
    "dies out": np.round(100 * np.exp(-ROWS / 2)),
    "outbreak": np.round(300 * np.exp(-(((ROWS - 50) / 8) ** 2))),
    "jumps and decays": lfilter([1], [1, -0.9], SET["doses"]),
    "follows a step": lfilter([0.3], [1, -0.7], SET["one step"]) + RANDOM.normal(0, 0.01, 200),
    "with an outlier": np.sin(ROWS / 9) + 999 * (ROWS == 77),
}


@pytest.mark.parametrize("kind", [*SET, *FREE])
def test_only_a_column_that_sits_at_levels_is_an_input_and_only_when_asked(read, kind):
    text = csv(pd.DataFrame({"t": ROWS, "x": np.cos(ROWS / 7), "q": (SET | FREE)[kind]}))
    assert read(text, inputs="auto").inputs == (("q",) if kind in SET else ())
    assert read(text).states == ("x", "q") and "inputs=" in " ".join(read(text).notes)


def test_found_inputs_join_named_ones_and_a_unit_need_not_be_typed(read):
    frame = pd.DataFrame({"t": ROWS, "x": FREE["noise"], "Vin (V)": FREE["smooth"], "q": LEVELS})
    assert read(csv(frame), inputs=["auto", "Vin"]).inputs == ("Vin (V)", "q")
    assert read(csv(frame.rename(columns={"x": "auto"})), inputs="auto").inputs == ("auto",)


@pytest.mark.parametrize("heading", ["name", "what"])
@pytest.mark.parametrize("subjects", [["Ann"], ["Ann", "Bob"], [1, 2, 3]])
@pytest.mark.parametrize("order", [[], ["time"], ["patient", "time"]])
def test_a_long_table_has_a_state_for_each_name(read, heading, subjects, order):
    frame = crossed(**{"patient": subjects, heading: ["glucose", "insulin"]})
    table = read(csv(frame.sort_values(order, kind="stable")))
    assert table.names == ("glucose", "insulin") and "long table" in " ".join(table.notes)
    expected = frame["value"].to_numpy().reshape(len(subjects), 2, -1).transpose(0, 2, 1)
    np.testing.assert_array_equal(table.x, expected)


def test_a_long_table_keeps_units_and_times_that_differ(read):
    rows = ["a,0,5,mg", "b,0.5,6,K", "a,1,7,mg", "b,1.5,8,K", "a,2,9,mg"]
    table = read("\n".join(["name,time,value,unit", *rows]))
    assert table.t[0].tolist() == [0, 0.5, 1, 1.5, 2] and table.units == {"a": "mg", "b": "K"}
    np.testing.assert_array_equal(table.x[0][:2], [[5, np.nan], [np.nan, 6]])


def test_error_bars_do_not_hide_that_a_table_is_long(read):
    frame = crossed(name=["hare", "lynx"]).rename(columns={"value": "mean"})
    assert read(csv(frame.assign(sd=frame["mean"] / 9))).names == ("hare", "lynx")


def test_a_slip_in_a_label_and_a_total_make_no_new_state(read):
    text = csv(crossed(name=["hare", "lynx"])).replace("hare,2", "Hare.,2") + "Total,30,50\n"
    table = read(text)
    assert table.states == ("hare", "lynx") and not np.isnan(table.x).any()
    assert "Took 'Hare.' in name for 'hare'." in table.notes
    assert read(csv(crossed(genotype=["AA", "Aa"]))).runs == ("AA", "Aa")


def test_options_settle_whether_labels_are_states_or_runs(read):
    assert read(csv(crossed(name=["x1", "x2"])), long="name").states == ("x1", "x2")
    text = csv(crossed(name=["hare", "lynx"]))
    assert read(text, run="name").runs == ("hare", "lynx")
    assert read(text, inputs="lynx").states == ("hare",)
    with pytest.raises(ValueError, match="Line 8 has '>1'"):
        read(text.replace(text.split()[7], "lynx,1,>1"))


@pytest.mark.parametrize("subjects", [("Ann", "Bob"), ("s1", "s2"), ("7", "9")])
@pytest.mark.parametrize(
    ("header", "state"),
    [
        ("0,2,4,8", "value"),
        ("0e+00,2e+00,4e+00,8e+00", "value"),
        ("t0,t2,t4,t8", "value"),
        ("X0,X2,X4,X8", "value"),
        ("Day 0,Day 2,Day 4,Day 8", "value"),
        ("conc_0h,conc_2h,conc_4h,conc_8h", "conc"),
        ("2022-03-01,2022-03-03,2022-03-05,2022-03-09", "value"),
    ],
)
def test_a_wide_table_has_a_run_for_each_row(read, header, state, subjects):
    table = read(f"mouse,{header}\n{subjects[0]},9.5,7,,1\n{subjects[1]},8.5,6,4,2\n")
    assert table.states == (state,) and table.runs == subjects
    np.testing.assert_array_equal(table.t, [[0, 2, 4, 8]] * 2)
    np.testing.assert_array_equal(np.squeeze(table.x), [[9.5, 7, np.nan, 1], [8.5, 6, 4, 2]])


def test_a_wide_table_may_have_covariates_or_a_state_a_row(read):
    assert read("id,Wt,0,1,2\na,70.5,9,7,4\nb,61,8,6,5\n").covariates == ("Wt",)
    assert read("arm,id,0,1,2\nctl,a1,9,7,4\nctl,a2,8,6,5\n").runs == ("a1", "a2")
    table = read("Year,1900,1901,1902\nhare,30,47,70\nlynx,4,6,9\n")
    assert table.states == ("hare", "lynx") and table.x[0].tolist() == [[30, 4], [47, 6], [70, 9]]


@pytest.mark.parametrize("header", ["t,400,450,500", ",0,1,2", "id,X1,X2,X3", "id,T1,T2,T3"])
def test_numbered_channels_are_not_times(read, header):
    table = read(f"{header}\n0,1.5,7,3\n1,2.5,5,9\n2,4.5,6,1\n")
    assert table.states == tuple(header.split(",")[1:])


def test_rows_are_chosen_by_value_and_by_time(read):
    frame = crossed(dose=[0.0, 0.5, 2.0], sex=["f", "m"])
    text = csv(frame).replace(str(frame["value"].iloc[-1]), "<1")
    table = read(text, where={"dose": [0, "2"], "SEX": "f"}, since=1, until=4)
    chosen = frame.query("dose != 0.5 and sex == 'f' and 1 <= time <= 4")
    np.testing.assert_array_equal(np.ravel(table.x), chosen["value"])
    with pytest.raises(ValueError, match="No row has x in 'sex', which holds f, m"):
        read(text, where={"sex": "x"})
    with pytest.raises(ValueError, match="They run from 0 to 8"):
        read(text, since=9)


@settings(derandomize=True, deadline=None, max_examples=40, database=None)
@given(subjects=st.integers(2, 5), times=st.integers(3, 6), seed=st.integers(0, 99))
def test_tidy_long_and_wide_forms_of_one_study_read_alike(read, subjects, times, seed):
    x = np.random.default_rng(seed).uniform(1, 9, (subjects, times, 2))
    index = pd.MultiIndex.from_product([range(subjects), 0.5 * np.arange(times)], names=["id", "t"])
    tidy = pd.DataFrame(x.reshape(-1, 2), index, ["drug", "effect"])
    long = tidy.reset_index().melt(["id", "t"])
    wide = tidy.unstack("t")
    wide.columns = [f"{name}_t{time}" for name, time in wide.columns]
    for text in (tidy.to_csv(), long.to_csv(), wide.to_csv()):
        table = read(text)
        assert table.names == ("drug", "effect")
        np.testing.assert_array_equal(table.x, x)
