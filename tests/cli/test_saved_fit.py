"""A saved fit is checked on another table, and continues it."""

import io
import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

T = np.arange(20.0)
FIT = ["fit", "first.csv", "--known", "h = g*q - k*h"]


def tank(start, before, after, k=0.25):
    """The inflow steps at t = 8."""
    q, h = np.where(T < 8, before, after), [start]
    for level in q[:-1]:
        h.append(level / k + (h[-1] - level / k) * np.exp(-k))
    return pd.DataFrame({"time (s)": T, "h": np.round(h, 3), "q": q})


@pytest.fixture(autouse=True)
def saved(symanntex):
    tank(1, 0.5, 2).to_csv("first.csv", index=False)
    assert symanntex(*FIT, "--inputs", "q", "--save", "fit.json").status == 0


def test_another_table_is_validated_by_its_names_or_by_those_given(symanntex):
    tank(9, 1, 3)[["q", "time (s)", "h"]].assign(other=T**2).to_csv("same.csv", index=False)
    outcome = symanntex("validate", "fit.json", "same.csv", "--plot", "check.png")
    assert float(outcome.out.split()[-1].rstrip("%")) < 0.1 and Path("check.png").stat().st_size
    leaky = tank(9, 1, 3, k=0.4).set_axis(["time (min)", "level", "flow"], axis=1)
    leaky.to_csv("leaky.csv", index=False)
    roles = ["--states", "level", "--inputs", "flow"]
    outcome = symanntex("validate", "fit.json", "leaky.csv", *roles, "--json")
    assert json.loads(outcome.out)["h"] > 1
    assert "time (min) is in min here, but was in s in the fit" in outcome.err


def test_a_plan_of_inputs_is_forecast_from_its_first_row(symanntex):
    truth = tank(9, 1, 3)
    truth.assign(h=truth.h.where(T == 0)).to_csv("plan.csv", index=False)
    outcome = symanntex("forecast", "fit.json", "plan.csv", "--plot", "plan.png")
    forecast = pd.read_csv(io.StringIO(outcome.out))
    assert list(forecast) == ["time (s)", "h", "h low", "h high"] and Path("plan.png").exists()
    np.testing.assert_allclose(forecast.h, truth.h, atol=0.005)


def test_a_known_start_needs_only_the_inputs(symanntex):
    symanntex(*FIT, "--inputs", "q", "--starts", "h=1", "--save", "fit.json")
    truth = tank(1, 1, 3)
    truth.assign(h=np.nan).to_csv("plan.csv", index=False)
    outcome = symanntex("forecast", "fit.json", "plan.csv", "--states", "--plot", "plan.png")
    assert outcome.status == 0, outcome.err
    np.testing.assert_allclose(pd.read_csv(io.StringIO(outcome.out)).h, truth.h, atol=0.005)


def test_a_forecast_from_the_file_is_that_of_the_fit(symanntex):
    how = ["--ahead", "30", "--level", "0.5"]
    symanntex(*FIT, "--inputs", "q", "--forecast", "one.csv", *how)
    symanntex("forecast", "fit.json", "first.csv", "--output", "other.csv", *how)
    assert Path("one.csv").read_text() == Path("other.csv").read_text()
    assert pd.read_csv("one.csv").iloc[-1, :2].tolist() == pytest.approx([49, 8], abs=0.005)


def test_a_hidden_state_needs_no_column(symanntex):
    known = ["--known", "h = a*w - k*h", "w = 5*(q - w)", "--hidden", "w", "--inputs", "q"]
    symanntex(*FIT[:2], *known, "--save", "fit.json")
    tank(9, 1, 3).to_csv("other.csv", index=False)
    for command in ("validate", "forecast"):
        outcome = symanntex(command, "fit.json", "other.csv", "--plot", "picture.svg")
        assert outcome.status == 0, outcome.err
    assert outcome.out.startswith("time (s),h,h low,h high,w,w low,w high")


def test_intervals_are_printed_and_a_slip_in_one_loses_nothing(symanntex):
    outcome = symanntex(*FIT, "--inputs", "q", "--interval", "g/k", "--json")
    gain = json.loads(outcome.out)["intervals"]["g/k"]
    assert 3.99 < gain["low"] < gain["value"] < gain["high"] < 4.01
    outcome = symanntex(*FIT, "--inputs", "q", "--interval", "1/k", "1/tau", "--save", "kept.json")
    assert outcome.status == 1 and "'tau' is no constant" in outcome.err
    assert "With 95% intervals:\n  1/k = " in outcome.out and Path("kept.json").exists()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (
            "validate fit.json first.csv --states h q",
            "one column for each of the fit's, which are: h",
        ),
        ("validate fit.json bare.csv", "'q'"),
        ("validate first.csv first.csv", "Cannot load first.csv"),
        ("forecast fit.json first.csv --output fit.json", "would overwrite"),
        ("forecast fit.json first.csv first.csv --plot a.png", "Pick one with --where"),
    ],
)
def test_a_mistake_is_named(arguments, message, symanntex):
    tank(1, 1, 2).drop(columns="q").to_csv("bare.csv", index=False)
    outcome = symanntex(*arguments.split())
    assert outcome.status == 1 and message in outcome.err
