"""Ctrl-C and a full disk lose nothing that could be kept."""

import os
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from symanntex_keras import Equations
from symanntex_keras.inference.finder import Finder

FIT = ["fit", "t.csv", "--known", "x = -k*x"]
full_disk = pytest.mark.skipif(not os.path.exists("/dev/full"), reason="needs /dev/full")


@pytest.fixture(autouse=True)
def table(symanntex):
    Path("t.csv").write_text("t,x\n" + "".join(f"{t},{np.exp(-t / 4):.3f}\n" for t in range(15)))
    # Tests that run in the background start with the signal ignored.
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    assert signal.signal(signal.SIGINT, before) is signal.default_int_handler


@pytest.mark.parametrize("module", ["argparse", "symanntex_keras"])
def test_ctrl_c_while_starting_is_one_line_even_if_a_library_mishandles_it(module):
    script = f"""
import signal, sys
class Library:
    def find_spec(self, name, path, target):
        if name == {module!r}:
            try:
                signal.raise_signal(signal.SIGINT)
            except KeyboardInterrupt:
                raise ImportError("initialization failed")
sys.meta_path.insert(0, Library())
from symanntex_cli import main
sys.exit(main({[*FIT, "--save", "e.json"]}))
"""
    outcome = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert (outcome.returncode, outcome.stdout, outcome.stderr) == (130, "", "Interrupted.\n")
    assert os.listdir() == ["t.csv"]


def test_a_search_that_outlives_ctrl_c_writes_its_results_and_has_status_130(
    symanntex, monkeypatch
):
    def fit(self, *data, original=Finder.fit, **options):
        with pytest.raises(KeyboardInterrupt):
            signal.raise_signal(signal.SIGINT)
        return original(self, *data, **options)

    monkeypatch.setattr(Finder, "fit", fit)
    outcome = symanntex(*FIT, "--save", "e.json")
    assert outcome.status == 130 and outcome.out.startswith(str(Equations.load("e.json")))


@full_disk
def test_an_output_that_cannot_be_written_is_named_and_costs_no_other(symanntex):
    for name in ("e.json", "d.csv"):
        os.symlink("/dev/full", name)
    outcome = symanntex(*FIT, "--save", "e.json", "--denoised", "d.csv", "--forecast", "f.csv")
    assert outcome.status == 1 and outcome.out.startswith("dx/dt = ")
    assert "Cannot write e.json: No space left" in outcome.err
    assert outcome.err.endswith("Wrote f.csv.\nerror: Not written: e.json, d.csv.\n")
    assert Path("f.csv").read_text().startswith("t,x,x low,x high")


@full_disk
@pytest.mark.parametrize("command", ["export --to c", "simulate --start 1 --until 1 --output"])
def test_the_other_commands_name_a_file_that_they_cannot_write(symanntex, command):
    Equations("-x", "x").save("e.json")
    os.symlink("/dev/full", "out")
    name, *options = command.split()
    outcome = symanntex(name, "e.json", *options, "out")
    assert (outcome.status, outcome.err) == (1, "error: out: No space left on device.\n")
