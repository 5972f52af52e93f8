"""The command fits a field, and writes its results as long tables and as images."""

import json
from pathlib import Path

import pandas as pd
import pytest

from symanntex_cli import main

ROD = str(Path(__file__).parents[2] / "examples/rod.csv")


def test_sensors_at_given_places_give_the_rods_constants(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    model = ["--space", "1,3,5,7,9,12,15,18,22,26", "--known", "T = D*T_xx - k*(T - room)"]
    assert main(["fit", ROD, *model, "--json", "--denoised", "a.csv", "--report", "a.html"]) == 0
    found = {
        each["term"]: each["value"] for each in json.loads(capsys.readouterr().out)["constants"]
    }
    assert found == pytest.approx({"D": 0.34, "k": 0.002, "room": 21}, rel=0.03)
    assert Path("a.html").read_text("utf-8").count("<img") == 3
    denoised = pd.read_csv("a.csv").set_index(["time (s)", "x"])["T"].unstack()
    assert denoised.to_numpy() == pytest.approx(
        pd.read_csv(ROD, comment="#", index_col=0).to_numpy(), abs=0.25
    )


def test_an_option_that_does_not_apply_is_refused_by_name(capsys):
    assert main(["fit", ROD, "--space", "--hidden", "1"]) == 1
    assert "--hidden does not apply to fields. Leave out it or --space." in capsys.readouterr().err
