"""Time that stands in a header, counters, and plates."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from symanntex_keras import read_table
from symanntex_keras.tables import source

COUNTS = np.arange(12)
VOLTS = (5 * np.exp(-COUNTS / 4)).round(4)
COUNTED = "".join(f"{n},{v}\n" for n, v in zip(COUNTS, VOLTS, strict=True))
BARE = "".join(f"{v}\n" for v in VOLTS)
SCOPE = "X,CH2,Start,Increment,\nSequence,Volt,-6.0e-03,2.0e-03,\n" + COUNTED.replace("\n", ",\n")


def segment(values, step="0,002", start="-0,006"):
    rows = "".join(f"\t{v}\t{2 * v}\n" for v in values).replace(".", ",")
    return (
        f"\t\nChannels\t2\t\t\nSamples\t{len(values)}\t{len(values)}\t\n"
        "Date\t2024/01/09\t2024/01/09\t\nY_Unit_Label\tVolts\tAmps\t\n"
        f"X0\t{start}\t{start}\t\nDelta_X\t0,002\t{step}\t\n***End_of_Header***\t\t\t\n"
        f"X_Value\tCH2\tload\tComment\n{rows}"
    )


LABVIEW = "LabVIEW Measurement\t\nDecimal_Separator\t,\nTime\t09:12:44,5\n***End_of_Header***\t\n"
STATED = {
    "beside the names": SCOPE,
    "in the names": "X,CH2,t0 = -6e-3s,tInc = 2e-3\n" + COUNTED,
    "in the first row": "n,CH2,Start,Ts\n" + COUNTED.replace("\n", ",-0.006,0.002\n", 1),
    "in settings": "Model,TBS\nSample Interval,2e-3\nXZERO,-0.006\n\nindex,CH2\n" + COUNTED,
    "as a rate": "Sampling rate: 0.5 kHz\nStart: -6 ms\n\nCH2\n" + BARE,
    "in brackets": "Sample rate (Hz),500\nStart (ms),-6\nStart time,10:30:00\nn,CH2\n" + COUNTED,
    "in a comment": "# N=12 dt=0.002 t0=-0.006\nstep,CH2\n" + COUNTED,
    "labview": LABVIEW + segment(VOLTS),
}


@pytest.mark.parametrize("form", STATED)
def test_time_is_the_headers_start_and_step(read, form):
    table = read(STATED[form])
    assert table.states[0] == "CH2" and "step= or time=" in " ".join(table.notes)
    np.testing.assert_allclose(table.t[0], -0.006 + 0.002 * COUNTS, atol=1e-15)
    np.testing.assert_array_equal(table.x[0][:, 0], VOLTS)
    overruled = read(STATED[form], step=3)
    assert overruled.states == table.states and overruled.t[0][1] == 3


def test_a_counters_gaps_are_gaps_in_time(read):
    table = read(SCOPE.replace(f"3,{VOLTS[3]},\n", ""))
    np.testing.assert_allclose(table.t[0][2:4], [-0.002, 0.002])
    assert read(SCOPE, time="X").t[0].tolist() == COUNTS.tolist()


@pytest.mark.parametrize(
    "above", ["Interval: 0:30:00", "Increment,5 mV", "Confidence interval,95", "dt,0", "Period,3"]
)
def test_other_settings_are_no_step(read, above):
    assert read(f"{above}\n\nCH2\n{BARE}").t is None


@pytest.mark.parametrize("heading", ["t", "day"])
def test_a_time_column_outranks_the_header(read, heading):
    assert read(f"# dt = 0.5\n{heading},CH2\n{COUNTED}").t[0].tolist() == COUNTS.tolist()


def test_settings_beside_the_first_rows_are_skipped(read):
    margins = ["Record Length,12,Points", "Sample Interval,1,s", "Source,CH1,", *[",,"] * 9]
    table = read("\n".join(map(",".join, zip(margins, COUNTED.split(), strict=True))))
    assert table.t[0].tolist() == COUNTS.tolist() and table.x[0].T.tolist() == [VOLTS.tolist()]


def test_labviews_segments_are_runs_with_their_units(read, monkeypatch):
    text = LABVIEW + segment(VOLTS) + segment(VOLTS[:5] / 2, start="1")
    table = read(text)
    assert [len(t) for t in table.t] == [12, 5] and table.t[1][0] == 1
    assert table.units == {"CH2": "Volts", "load": "Amps"}
    monkeypatch.setattr(source, "MAX_TABLES", 1)
    with pytest.raises(ValueError, match="more separate tables than the limit"):
        read(text)


def test_channels_with_steps_of_their_own_are_refused(read):
    with pytest.raises(ValueError, match="each channel its own step"):
        read(LABVIEW + segment(VOLTS, step="0,004"))


@settings(derandomize=True, deadline=None, database=None, max_examples=30)
@given(st.floats(-1e3, 1e3), st.floats(1e-9, 1e3), st.sampled_from(["{:.17e}", "{!r}"]))
def test_any_start_and_step_are_read_exactly(read, start, step, form):
    text = SCOPE.replace("-6.0e-03", form.format(start)).replace("2.0e-03", form.format(step))
    np.testing.assert_array_equal(read(text).t[0], start + step * COUNTS)


@pytest.mark.parametrize(
    ("heading", "values"),
    [
        ("RECORD", [7, 8, 9, 0, 0, 1, 2, 3, 4, 6, 7, 8]),
        ("Scan No.", 500 + 10 * COUNTS),
        ("Messung", 31 + COUNTS),
        ("pkt", (250 + COUNTS) % 256),
    ],
)
def test_a_counter_is_no_state_unless_it_is_named(read, heading, values):
    text = pd.DataFrame({"t": COUNTS / 2, heading: values, "V": VOLTS}).to_csv(index=False)
    table = read(text, inputs="auto")
    assert table.names == ("V",) and table.roles[heading] == "ignored (a counter)"
    assert read(text, states=[heading, "V"]).states == (heading, "V")


@pytest.mark.parametrize(
    ("heading", "values"), [("count", COUNTS**2), ("x", COUNTS), ("depth (m)", COUNTS)]
)
def test_whole_numbers_that_rise_may_be_a_state(read, heading, values):
    text = pd.DataFrame({"t": COUNTS / 2, heading: values, "V": VOLTS}).to_csv(index=False)
    assert read(text).states == (heading, "V")


HOURS = np.arange(12) / 2
CURVES = (1 / (1 + np.array([[30], [50], [80]]) * np.exp(-1.3 * HOURS))).round(3)
FLICKER = 37 + 0.1 * (COUNTS // 3 % 2)
PLATE = pd.DataFrame(
    {"Cycle Nr.": COUNTS + 1, "Time [h]": HOURS, "Temp. [°C]": FLICKER}
    | {"C3": CURVES[0], "C4": CURVES[1], "D3": CURVES[2], "H12": 0.04 + 0.001 * (COUNTS % 2)}
)
UPRIGHT = PLATE.to_csv(index=False)
PLATES = {
    "wells across": UPRIGHT,
    "in small letters": UPRIGHT.replace("C3,C4,D3", "c3,c4,d3"),
    "wells down": "Mode,Kinetic\n\n" + PLATE.T.to_csv(header=False) + "\nEnd Time:,9:15\n",
    "with results": UPRIGHT + "\nResults\n,3,4,12\nC,0.31,0.32,,Max V\nD,0.3,,,Max V\n",
}


@pytest.mark.parametrize("form", PLATES)
def test_a_plates_wells_are_runs_and_nothing_drives_them(read, form):
    table = read(PLATES[form], inputs="auto")
    assert table.names == ("value",) and "".join(table.runs).upper() == "C3C4D3"
    np.testing.assert_array_equal(np.squeeze(table.x), CURVES)
    np.testing.assert_array_equal(table.t, [HOURS] * 3)
    assert "H12 (a blank)" in " ".join(table.notes) and "steady" in table.roles["Temp. [°C]"]


def test_cycles_that_a_reader_never_ran_are_skipped(read):
    rows = "".join(f"{n}:00:00,{a},{b}\n" for n, (a, b, _) in enumerate(CURVES.T))
    table = read(f"Plate 1\n600\nTime,E5,E6\n{rows}0:00:00,,\n0:00:00,,\n")
    assert table.states == ("OD",) and table.t[1][-1] == 11 * 3600


def test_options_overrule_what_is_made_of_a_plate(read):
    assert read(UPRIGHT, replicates=[]).states == ("C3", "C4", "D3", "H12")
    assert read(UPRIGHT, states="C3,C4").states == ("C3", "C4")
    assert read(UPRIGHT, replicates=["C3", "H12"]).runs == ("C3", "H12")
    assert read(UPRIGHT, inputs="Temp.").u[2].ravel().tolist() == FLICKER.tolist()


def side_by_side(header, columns=CURVES):
    return f"t,{header}\n" + pd.DataFrame(np.c_[HOURS, np.transpose(columns)]).to_csv(
        header=False, index=False
    )


@pytest.mark.parametrize(
    ("header", "state"),
    [
        ("rep1,rep2,rep3", "value"),
        ("Mouse 1,Mouse 2,Mouse 3", "value"),
        ("OD_rep_A,OD_rep_B,OD_rep_C", "OD"),
        ("Trial 1 height (m),Trial 2 height (m),Trial 3 height (m)", "height"),
        ("cells,cells,cells", "cells"),
        ("cells,cells.1,cells.2", "cells"),
        ("A1,A2,A3", "value"),
        ("GFP_B02,GFP_B03,GFP_B04", "GFP"),
    ],
)
def test_replicates_side_by_side_are_runs_of_one_state(read, header, state):
    table = read(side_by_side(header))
    assert table.names == (state,) and "replicates=[]" in " ".join(table.notes)
    np.testing.assert_array_equal(np.squeeze(table.x), CURVES)
    assert len(read(side_by_side(header), replicates=[]).states) == 3


@pytest.mark.parametrize(
    ("header", "columns"),
    [
        ("x1,x2,x3", CURVES),
        ("C1,C2,C3", CURVES),
        ("a1,a2,a3", CURVES),
        (",".join(f"N{n}" for n in range(1, 11)), np.sin(np.outer(range(1, 11), HOURS)).round(2)),
        ("H1,H2,P1,P2", [*CURVES, CURVES[0] * 9]),
        ("A1,B1", CURVES[:2]),
        ("A1,A2,A3", [VOLTS, CURVES[0], np.sin(HOURS).round(3)]),
        ("x,x", [VOLTS, CURVES[0]]),
    ],
)
def test_numbered_compartments_stay_states(read, header, columns):
    np.testing.assert_array_equal(read(side_by_side(header, columns)).x, [np.transpose(columns)])


def test_replicates_may_have_several_states_treatments_or_times(read):
    both = [CURVES[0], VOLTS, CURVES[1], VOLTS / 2]
    table = read(side_by_side("n_run1,food_run1,n_run2,food_run2", both))
    assert table.states == ("n", "food") and table.runs == ("run1", "run2")
    np.testing.assert_array_equal(table.x[1].T, both[2:])
    assert len(read(side_by_side("control rep1,control rep2,drug rep1,drug rep2", both)).x) == 4
    table = read(side_by_side("n,t,n", [CURVES[0], HOURS + 0.25, CURVES[1]]))
    assert table.names == ("n",) and table.t[1].tolist() == (HOURS + 0.25).tolist()


def test_plates_in_several_files_may_use_other_wells(tmp_path):
    paths = [tmp_path / "monday.csv", tmp_path / "friday.csv"]
    for path, header in zip(paths, ["B2,B3,B4", "F7,F8,G7"], strict=True):
        path.write_text(side_by_side(header))
    np.testing.assert_array_equal(np.squeeze(read_table(paths).x), [*CURVES, *CURVES])


def test_a_temperature_is_a_state_if_it_moves_or_is_alone(read):
    warming = (37 + 0.8 * CURVES[0]).round(3)
    assert read(side_by_side("Temp,x", [warming, VOLTS])).states == ("Temp", "x")
    assert read(side_by_side("Temp,x", [FLICKER, VOLTS]), inputs="auto").names == ("x",)
    assert read(side_by_side("Temp", [FLICKER])).states == ("Temp",)
