"""Dosing tables in NONMEM's conventions, and PEtab's measurement table."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from symanntex_keras import Equations
from symanntex_keras.tables import source

NAN = np.nan


def lines(text):
    return "\n".join(text.split()) + "\n"


DOSED = {
    "dots": "ID,TIME,AMT,DV 7,0,50,. 7,1,.,4.1 7,3,.,2.2 7,6,25,. 7,8,.,3.3",
    "zeros": "ID,TIME,AMT,DV 7,0,50,0 7,1,0,4.1 7,3,0,2.2 7,6,25,0 7,8,0,3.3",
    "flags": "id,time,evid,mdv,amt,dv 7,0,1,1,50,9 7,1,0,0,50,4.1 7,3,0,0,0,2.2 7,6,1,1,25,9 "
    "7,8,0,0,0,3.3",
    "skipped rows": "C,ID,TIME,AMT,DV .,7,0,50,. .,7,1,.,4.1 C,7,9,.,lost .,7,3,.,2.2 "
    ".,7,6,25,. C,7,7,25,. .,7,8,.,3.3",
    "skipped subjects": "#ID,TIME,AMT,DV 7,0,50,. 7,1,.,4.1 C7,2,.,99 7,3,.,2.2 #7,4,.,99 "
    "7,6,25,. 7,8,.,3.3",
    "other names": "Subject,Time,AMT,CONC 7,0,50, 7,1,,4.1 7,3,,2.2 7,6,25, 7,8,,3.3",
    "monolix": "ID,TIME,AMOUNT,Y 7,0,50,. 7,1,.,4.1 7,3,.,2.2 7,6,25,. 7,8,.,3.3",
    "derived columns": "ID,TIME,TAD,AMT,DV,CMT,SS 7,0,0,50,.,1,0 7,1,1,.,4.1,1,. 7,3,3,.,2.2,1,. "
    "7,6,0,25,.,1,0 7,8,2,.,3.3,1,.",
}


@pytest.mark.parametrize("separator", ", ")
@pytest.mark.parametrize("form", DOSED)
def test_doses_are_impulses_and_their_rows_no_measurements(read, form, separator):
    text = lines(DOSED[form])
    if separator == " ":
        text = text.replace(",,", ",.,").replace(",\n", ",.\n").replace(",", "  ")
    table = read(text)
    assert table.t[0].tolist() == [0, 1, 3, 6, 8] and table.runs == ("7",)
    assert table.u[0].T.tolist() == [[50, 0, 0, 25, 0]]
    np.testing.assert_array_equal(table.x[0].T, [[NAN, 4.1, 2.2, NAN, 3.3]])
    assert table.input_kinds == {table.inputs[0]: "impulse"}


def test_a_measurement_beside_a_dose_is_kept_unless_a_flag_says_otherwise(read):
    table = read(lines("TIME,AMT,DV,MDV 0,5,0,0 1,0,4,1 2,5,3,0 3,0,2,0"))
    np.testing.assert_array_equal(table.x[0].T, [[0, NAN, 3, 2]])
    assert read(lines("TIME,AMT,DV 0,5,4 1,0,3 2,5,7")).x[0].T.tolist() == [[4, 3, 7]]


def test_rows_at_one_time_keep_their_order(read):
    table = read(lines("ID,TIME,AMT,DV 1,0,9,. 1,4,.,2 1,4,9,. 1,4,.,11 1,5,.,8 1,5,.,7.5"))
    assert table.t[0].tolist() == [0, 4, 4, 4, 5, 5]
    assert table.u[0].T.tolist() == [[9, 0, 9, 0, 0, 0]]


def test_options_overrule_a_dosing_table(read):
    text = lines(DOSED["derived columns"])
    assert read(text, states=["AMT", "DV"]).u is None
    assert read(text, inputs=[]).input_kinds == {}
    assert read(text, inputs=["AMT", "TAD"]).u[0][1].tolist() == [0, 1]
    plan = read(lines("TIME,AMT 0,5 4,. 8,2"), states=[], inputs="AMT")
    assert plan.u[0].T.tolist() == [[5, 0, 2]]
    assert read(text, states="DV").inputs == ("AMT",)


def test_a_dose_that_is_restated_is_an_event_and_one_written_once_is_not(read):
    table = read(lines("t,dose,drug 0,5,5.1 1,,3 2,5,6.9 3,,4 4,5,7.4"))
    assert table.u[0].T.tolist() == [[5, 0, 5, 0, 5]]
    table = read(lines("id,t,dose,conc 1,0,5,4 1,1,,3 1,2,,2 2,0,9,8 2,1,,6 2,2,,5"))
    assert table.covariates == ("dose",) and table.u[1].T.tolist() == [[9, 9, 9]]
    table = read(lines("ID,TIME,DOSE,DV 1,0,0,4 1,1,0,3 2,0,20,8 2,1,20,6"))
    assert table.covariates == ("DOSE",) and not table.input_kinds
    assert read(lines("t,amount,y 0,0,9 1,3,7 2,5,6")).states == ("amount", "y")


def test_infusions_are_held_rates_that_end_when_the_amount_is_in(read):
    text = (
        "ID,TIME,AMT,RATE,WT,DV 1,0,30,10,70,. 1,1,.,.,70,2 1,2,8,2,70,. 1,5,4,0,70,. 1,9,.,.,70,1"
    )
    table = read(lines(f"{text} 2,0,4,0,55,. 2,1,.,.,55,3"))
    assert table.inputs == ("AMT", "RATE", "WT") and table.t[0].tolist() == [0, 1, 2, 3, 5, 6, 9]
    assert table.u[0].T.tolist() == [[0, 0, 0, 0, 4, 0, 0], [10, 10, 12, 2, 2, 0, 0], [70] * 7]
    assert table.input_kinds == {"AMT": "impulse", "RATE": "held"}


def test_beside_clock_times_intervals_and_rates_are_in_hours(read):
    table = read(lines("TIME,AMT,RATE,ADDL,II,DV 08:00,6,3,1,4,. 15:00,.,.,.,.,2 16:00,.,.,.,.,1"))
    assert (table.t[0] / 3600).tolist() == [0, 2, 4, 6, 7, 8]
    np.testing.assert_allclose(3600 * table.u[0].T, [[3, 0, 3, 0, 0, 0]])


DOSES = st.tuples(*(st.integers(*ends) for ends in [(0, 9), (1, 9), (0, 4), (0, 3), (1, 5)]))


@settings(derandomize=True, deadline=None, database=None, max_examples=25)
@given(st.lists(DOSES, min_size=1, max_size=4))
def test_any_regimen_delivers_what_its_records_say(read, doses):
    rows = [(t, f"{amount},{rate},{more},{gap},.") for t, amount, rate, more, gap in doses]
    rows += [(t, f".,.,.,.,{t + 1}") for t in (0, 2.5, 7.25, 16.5)]
    body = "".join(f"{t},{cells}\n" for t, cells in sorted(rows, key=lambda row: row[0]))
    table = read(f"TIME,AMT,RATE,ADDL,II,DV\n{body}")
    total = Equations(
        [" + ".join(table.inputs)], ["a"], inputs=table.inputs, input_kinds=table.input_kinds
    )
    measured = ~np.isnan(table.x[0][:, 0]) & (table.t[0] > 0)
    expected = sum(
        np.clip((np.array([2.5, 7.25, 16.5]) - t - n * gap) * (rate or np.inf), 0, amount)
        for t, amount, rate, more, gap in doses
        for n in range(more + 1)
    )
    delivered = total.simulate([0], table.t[0], table.u[0])[measured, 0]
    np.testing.assert_allclose(delivered, expected, atol=1e-6)


def test_a_repeated_dose_follows_the_trough_of_its_time(read, monkeypatch):
    text = lines("TIME,AMT,ADDL,II,DV 0,5,1e12,0.1,. 0.3,.,.,.,2 0.35,.,.,.,6")
    table = read(text)
    assert table.t[0].tolist() == [0, 0.1, 0.2, 0.3, 0.3, 0.35]
    assert table.u[0].T.tolist() == [[5, 5, 5, 0, 5, 0]]
    with pytest.raises(ValueError, match=f"limit of {source.MAX_LINES:,} lines"):
        read(text.replace("0.1", "1e-12"))


def test_compartments_have_their_own_doses_and_states(read):
    table = read(lines("TIME,AMT,CMT,DV 0,9,1,. 1,.,2,4 1,.,3,1 2,7,2,. 3,.,2,6 3,.,3,2"))
    assert table.names == ("DV_2", "DV_3", "AMT_1", "AMT_2")
    assert np.nansum(table.x[0], axis=0).tolist() == [10, 3]
    assert table.u[0].sum(axis=0).tolist() == [9, 7]


def test_a_reset_begins_a_new_run(read):
    text = "ID,TIME,EVID,AMT,DV 1,0,4,9,. 1,2,0,.,4 1,0,4,5,. 1,3,0,.,2 2,0,1,9,. 2,1,0,.,6"
    table = read(lines(text))
    assert table.runs == ("1, 1", "1, 2", "2, 1") and table.names == ("DV", "AMT")


@pytest.mark.parametrize(
    ("columns", "cells", "options"),
    [("CENS,DV", "1,0.2", {}), ("LLOQ,BLQ,DV", "0.2,1,0", {}), ("BLQ,DV", "1,.", {"limit": 0.2})],
)
def test_a_flag_marks_a_value_below_the_limit(read, columns, cells, options):
    zeros = "0," * columns.count(",")
    text = f"TIME,AMT,{columns} 0,9,{zeros}. 1,.,{zeros}4 2,.,{zeros}2 9,.,{cells}"
    table = read(lines(text), **options)
    assert table.x[0][3, 0] == 0.2 and table.censored[0].T.tolist() == [[0, 0, 0, 1]]


@pytest.mark.parametrize(
    ("column", "cell", "meaning"),
    [
        ("SS", "1", "a steady-state dose"),
        ("RATE", "-2", "an infusion that a model times"),
        ("ADDL", "3", "doses with no interval"),
        ("EVID", "7", "no known event"),
        ("CENS", "-1", "a value above a limit"),
    ],
)
def test_what_cannot_be_honoured_is_refused_by_name(read, column, cell, meaning):
    with pytest.raises(ValueError, match=f"Line 2 has {cell} in '{column}', which means {meaning}"):
        read(lines(f"TIME,AMT,{column},DV 0,5,{cell},. 1,.,.,4 2,.,.,3"))


def test_a_dosing_tables_time_may_not_go_backwards(read):
    with pytest.raises(ValueError, match="from 4 to 3 at line 4"):
        read(lines("TIME,AMT,DV 0,5,. 4,.,4 3,.,3"))


PETAB = lines(
    "observableId|simulationConditionId|measurement|time|noiseParameters|datasetId "
    "pSTAT|high|7.5|10|0.4|fig1 pSTAT|high|1.5|0|0.1|fig1 pSTAT|high|7.9|10|0.5|fig2 "
    "total|high|9|0|sd_total|fig1 total|high|8|10|sd_total|fig1 total|high|5|inf|sd_total|fig1 "
    "pSTAT|low|2.5|10|0.2|fig1 pSTAT|low|1.4|0|0.1|fig1"
).replace("|", "\t")


def test_petabs_conditions_are_runs_and_its_observables_states(read):
    table = read(PETAB, inputs="auto")
    assert table.names == ("pSTAT", "total") and table.runs == ("high", "low")
    assert [t.tolist() for t in table.t] == [[0, 10, 10], [0, 10]]
    np.testing.assert_array_equal(table.x[0], [[1.5, 9], [7.5, 8], [7.9, NAN]])
    np.testing.assert_array_equal(table.sigma[0], [[0.1, NAN], [0.4, NAN], [0.5, NAN]])
    assert "Skipped line 7: a steady state" in " ".join(table.notes)


def test_options_overrule_petab(read):
    assert read(PETAB.upper()).names == ("PSTAT", "TOTAL")
    assert read(PETAB, sigma={}).sigma is None
    assert read(PETAB, states="total", where={"simulationConditionId": "high"}).names == ("total",)
    assert len(read(PETAB, run="simulationConditionId,observableId").x) == 3
