import io
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from symanntex_keras import Equations, read_table


@pytest.fixture(autouse=True)
def files(symanntex):
    Equations(["v", "-x"], ["x", "v"]).save("spring.json")
    Equations("pump", "level", inputs="pump").save("tank.json")
    Equations("2 x + t", "x", time="t", discrete=True).save("map.json")
    Equations("x + pump", "x", inputs="pump", discrete=True).save("steps.json")
    Equations("x", "x", targets="y").save("line.json")
    Equations("u_xx", "u", space="x").save("rod.json")
    Path("rod.csv").write_text("x,u\n0,0\n1,1\n2,1\n3,0\n")
    Path("twice.csv").write_text("x,u\n0,0\n1,1\n1,1\n3,0\n")
    Path("pump.csv").write_text("time,note,pump\n0,a,2\n1,b,2\n3,c,2\n")


def test_a_run_is_written_as_a_table_that_reads_back(symanntex):
    options = "--start -1e-3 0 --until 0.3 --step 0.1 --output run.csv"
    assert symanntex("simulate", "spring.json", *options.split()) == (0, "", "")
    table = read_table("run.csv")
    assert table.states == ("x", "v") and table.t[0].tolist() == [0, 0.1, 0.2, 0.3]
    np.testing.assert_allclose(table.x[0][:, 0], -1e-3 * np.cos(table.t[0]), rtol=1e-8)


def test_inputs_come_from_a_table(symanntex):
    outcome = symanntex("simulate", "tank.json", "--start", "1", "--inputs", "pump.csv")
    np.testing.assert_allclose(pd.read_csv(io.StringIO(outcome.out)), [[0, 1], [1, 3], [3, 7]])


@pytest.mark.parametrize(
    ("kind", "options", "expected"),
    [
        ("held", "--inputs plan.csv --every 1 --until 4", [0, 2, 4, 9, 14]),
        ("impulse", "--inputs plan.csv --every 1 --until 4", [2, 2, 7, 7, 7]),
        ("smooth", "--inputs plan.csv --every 1", [0, 2.75, 7]),
        ("held", "--set pump=3 --step 1 --until 2", [0, 3, 6]),
        ("impulse", "--set pump=3 --step 1 --until 2", [3, 3, 3]),
    ],
)
def test_an_input_acts_as_its_kind_says(symanntex, kind, options, expected):
    Path("plan.csv").write_text("t,pump (L)\n0,2\n2,5\n")
    Equations("pump", "level", inputs="pump", input_kinds={"pump": kind}).save("e.json")
    outcome = symanntex("simulate", "e.json", "--start", "0", *options.split())
    np.testing.assert_allclose(pd.read_csv(io.StringIO(outcome.out))["level"], expected, atol=1e-7)


@pytest.mark.parametrize(
    ("kind", "options", "times", "levels"),
    [
        ("held", "--from 5", [5, 8, 12], [0, 6, 18]),
        ("held", "--from 5 --until 7", [5, 7], [0, 4]),
        ("held", "--from 5 --until 10 --every 2", [5, 7, 8, 9, 10], [0, 4, 6, 9, 12]),
        ("impulse", "--from 5 --until 10", [5, 8, 10], [0, 3, 3]),
        ("smooth", "--from 6 --until 10", [6, 8, 10], [0, 5.5, 12]),
    ],
)
def test_a_run_starts_and_ends_between_rows_when_asked(symanntex, kind, options, times, levels):
    Path("plan.csv").write_text("t,pump\n0,1\n4,2\n8,3\n12,4\n")
    Equations("pump", "level", inputs="pump", input_kinds={"pump": kind}).save("e.json")
    outcome = symanntex("simulate", "e.json", *f"--start 0 --inputs plan.csv {options}".split())
    run = pd.read_csv(io.StringIO(outcome.out))
    np.testing.assert_allclose(run.T, [times, levels], atol=1e-7)


def test_a_delay_starts_from_a_steady_history(symanntex):
    Equations("-x(t - 1)", "x", delays=True).save("e.json")
    outcome = symanntex("simulate", "e.json", *["--start", "1", "--until", "2", "--step", "1"])
    np.testing.assert_allclose(pd.read_csv(io.StringIO(outcome.out))["x"], [1, 0, -0.5], atol=1e-5)


def test_a_field_is_read_from_a_table_in_any_order_and_written_as_a_long_one(symanntex):
    x, y = (each.ravel() for each in np.meshgrid(np.arange(12) / 12, np.linspace(0, 1, 17)))
    mode = np.cos(2 * np.pi * x) * np.sin(np.pi * y / 2)
    table = pd.DataFrame({"T (K)": 5 + mode, "y": y, "x": x}).sample(frac=1, random_state=0)
    table.to_csv("plate.csv", index=False)
    Equations("0.01 (T_xx + T_yy)", "T", space=["x", "y"]).save("e.json")
    options = "--field plate.csv --boundary x=periodic y=5,no-flux --until 2 --step 1"
    run = pd.read_csv(io.StringIO(symanntex("simulate", "e.json", *options.split()).out))
    assert list(run) == ["t", "x", "y", "T"] and len(run) == 3 * len(x)
    mode = np.cos(2 * np.pi * run.x) * np.sin(np.pi * run.y / 2)
    np.testing.assert_allclose(run["T"], 5 + mode * np.exp(-0.0425 * np.pi**2 * run.t), atol=1e-3)


def test_a_rod_settles_between_the_values_at_its_ends(symanntex):
    options = "--field rod.csv --boundary -1 2 --until 50"
    run = pd.read_csv(io.StringIO(symanntex("simulate", "rod.json", *options.split()).out))
    np.testing.assert_allclose(run.u[-4:], [-1, 0, 1, 2], atol=1e-6)


def test_a_map_takes_whole_steps(symanntex):
    outcome = symanntex("simulate", "map.json", "--start", "1", "--from", "5", "--until", "7")
    assert outcome.out == "t,x\n5.0,1.0\n6.0,7.0\n7.0,20.0\n"


def test_a_name_like_a_formula_stays_text(symanntex):
    Equations(["0", "0", "0"], ["=1+1", "@a,b", "t"]).save("e.json")
    outcome = symanntex("simulate", "e.json", "--start", "1", "2", "3", "--until", "1")
    assert outcome.out.splitlines()[0] == "t_,'=1+1,\"'@a,b\",t"


@pytest.mark.filterwarnings("default")
def test_a_blow_up_is_one_line_of_warning(symanntex):
    Equations("x^2", "x").save("e.json")
    outcome = symanntex("simulate", "e.json", "--start", "1", "--until", "2")
    assert outcome.err.startswith("warning: The simulation stopped at t = 0.99")
    assert outcome.err.count("\n") == 1 and outcome.out.endswith("2.0,nan\n")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("spring.json --start 1 --until 1", "one value for each of x, v"),
        ("spring.json --start 1 0", "--until"),
        ("spring.json --start 1 nan --until 1", "expected a number"),
        ("spring.json --start 1 0 --until -1", "after the first time"),
        ("spring.json --start 1 0 --until 1e30 --step 1", "limit"),
        ("spring.json --start 1 0 --inputs pump.csv", "no inputs"),
        ("spring.json --start 1 0 --until 1 --output spring.json", "would overwrite"),
        ("tank.json --start 1 --until 1", "--inputs FILE"),
        ("tank.json --start 1 --until 9 --inputs pump.csv", "run from 0 to 3"),
        ("tank.json --start 1 --from 2 --until 1 --inputs pump.csv", "--until after --from"),
        ("steps.json --start 1 --from 0.5 --inputs pump.csv", "the times of rows"),
        ("tank.json --start 1 --until 1 --set tap=1", "the inputs are: pump"),
        ("tank.json --start 1 --until 1 --set pump=on", "needs a number"),
        ("rod.json --start 1 --until 1", "--field FILE"),
        ("rod.json --field rod.csv --until 1", "--boundary"),
        ("rod.json --field rod.csv --boundary wall --until 1", "'no-flux'"),
        ("rod.json --field twice.csv --boundary 0 --until 1", "one row for each place"),
        ("rod.json --field rod.csv --boundary 0 --until 1 --output rod.csv", "would overwrite"),
        ("spring.json --field rod.csv --until 1", "not in space"),
        ("line.json --start 1 --until 1", "nothing to simulate"),
        ("pump.csv --start 1 --until 1", "Cannot load pump.csv"),
    ],
)
def test_a_mistake_is_named(symanntex, arguments, message):
    outcome = symanntex("simulate", *arguments.split())
    assert outcome.status and not outcome.out and message in outcome.err.splitlines()[-1]
