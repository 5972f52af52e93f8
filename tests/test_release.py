"""Programs written against a release keep working, and what was stored with it opens whole.

Each folder of `fixtures/` was written by its release, and must never be regenerated. Release 0.2.0
wrote three.
"""

import inspect
import json
import pickle
import re
import subprocess
import sys
from functools import reduce
from pathlib import Path

import keras
import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.interpolate import PPoly
from sklearn.base import clone

import symanntex_keras as sx
from symanntex_cli.arguments import build_parser

RELEASE = Path(__file__).parent / "fixtures" / "0.1.0"
SECOND = RELEASE.with_name("0.2.0")
THIRD = RELEASE.with_name("0.2.0-released")
FOURTH = RELEASE.with_name("0.3.0")
FOLDERS = (RELEASE, SECOND, THIRD, FOURTH)
INTERFACES, (VALUES, SECOND_VALUES, THIRD_VALUES, FOURTH_VALUES) = (
    [json.loads((folder / name).read_text("utf-8")) for folder in FOLDERS]
    for name in ("interface.json", "values.json")
)
STORED = [
    (RELEASE, VALUES),
    (SECOND, SECOND_VALUES),
    (THIRD, THIRD_VALUES),
    (FOURTH, FOURTH_VALUES),
]
OPTIONS = [json.loads((folder / "options.json").read_text("utf-8")) for folder in (THIRD, FOURTH)]
FITS = sorted([*FOURTH.glob("estimator-*.pickle"), *FOURTH.glob("fit-*.json")])
KINDS = RELEASE.with_name("0.2.0-kinds")
FORECASTS = json.loads((KINDS / "values.json").read_text("utf-8"))
ESTIMATORS = sorted(RELEASE.parent.glob("*/estimator*.pickle"))
ROWS = np.array(VALUES["rows"])  # x, v, u, t
READING = "--decimal , --dates dmy --encoding cp1251 --sheet one"
COMMANDS = [
    f"fit a.csv b.csv --time t --states x v --inputs u --run trial {READING}",
    "fit a.csv --step 0.1 --order 2 --time-dependent --known x=v --operators sin exp",
    "fit a.csv --discrete --max-time 5 --seed 1 --save e.json --plot e.png --json",
    "fit a.csv --targets y",
    "simulate e.json --start 1 0 --from 0 --until 5 --step 0.1 --output run.csv",
    f"simulate e.json --start 1 0 --inputs u.csv --time t {READING}",
    *(f"export e.json --to {form}" for form in ("latex", "python", "keras e.keras")),
    "export e.json --to savedmodel served",
    "fit a.csv --long kind --run site --run plot --where dose=1 --from 2 --until 9 --delays",
    "fit a.csv --hidden h --known h=-k*h --bounds k=0: --varying k --input-kinds u=held",
    "fit a.csv --conserved a+b --units t=s --report r.html --denoised d.csv",
    "fit a.csv --forecast f.csv --ahead 5",
    "simulate e.json --start 1 0 --inputs u.csv --every 0.1 --set dose=2",
]


def unpickle(name, folder=RELEASE):
    return pickle.loads((folder / name).read_bytes())


@pytest.mark.parametrize(
    ("name", "released"), [pair for each in INTERFACES for pair in each.items()]
)
def test_a_released_name_still_takes_its_arguments(name, released):
    found = reduce(getattr, name.split("."), sx)
    if released is None:
        return
    now = [each for each in inspect.signature(found).parameters.values() if each.name != "self"]
    by_name = {each.name: each for each in now}
    for place, (argument, kind, optional) in enumerate(released):
        if kind.startswith("VAR_"):
            assert kind in {each.kind.name for each in now}
            continue
        assert by_name[argument].kind.name in (kind, "POSITIONAL_OR_KEYWORD")
        assert kind == "KEYWORD_ONLY" or now[place].name == argument
        assert not optional or by_name[argument].default is not inspect.Parameter.empty
    required = {p.name for p in now if p.default is p.empty and not p.kind.name.startswith("VAR_")}
    assert required <= {argument for argument, _, _ in released}


def test_a_star_import_gives_every_released_name():
    assert {name for each in INTERFACES for name in each if "." not in name} <= set(sx.__all__)


@pytest.mark.parametrize("command", COMMANDS)
def test_a_released_command_line_is_still_understood(command):
    assert build_parser().parse_args(command.split()).command == command.split()[0]


@pytest.mark.parametrize(
    ("command", "released"), [pair for each in OPTIONS for pair in each.items()]
)
def test_a_released_option_is_still_offered(command, released, capsys):
    with pytest.raises(SystemExit):
        build_parser().parse_args([command, "--help"])
    offered = set(re.findall(r"--[a-z-]+", capsys.readouterr().out))
    assert set(released) <= offered


@pytest.mark.parametrize(("folder", "stored"), [STORED[0], *STORED[2:]])
@pytest.mark.parametrize("form", ["json", "pickle"])
def test_stored_equations_give_the_same_values_and_the_same_run(form, folder, stored, tmp_path):
    name = f"equations.{form}"
    equations = sx.Equations.load(folder / name) if form == "json" else unpickle(name, folder)
    values = equations(ROWS[:, :2], u=ROWS[:, 2], t=ROWS[:, 3])
    np.testing.assert_allclose(values, stored["equations"], rtol=1e-12)
    run = equations.simulate(stored["run"][0], stored["times"], stored["inputs"])
    np.testing.assert_allclose(run, stored["run"], atol=1e-7)
    equations.save(tmp_path / "again.json")
    assert sx.Equations.load(tmp_path / "again.json") == unpickle("equations.pickle", folder)


@pytest.mark.parametrize(("folder", "values"), STORED)
def test_a_stored_network_predicts_reads_out_and_trains_on(folder, values):
    model, x = keras.saving.load_model(folder / "network.keras"), ROWS[:, :2]
    np.testing.assert_allclose(model.predict(x, verbose=0), values["network"], rtol=1e-5)
    np.testing.assert_allclose(sx.to_equations(model)(x), values["network"], rtol=1e-4)
    if folder == THIRD:  # It was saved before it was compiled.
        model.compile("adam", "mse")
    steps = int(model.optimizer.iterations)
    history = model.fit(x, np.zeros((2, 2)), epochs=1, verbose=0)
    assert np.isfinite(history.history["loss"]).all() and model.optimizer.iterations == steps + 1


@pytest.mark.parametrize(("folder", "values"), STORED)
def test_a_stored_formula_predicts_and_reads_out(folder, values):
    model = keras.saving.load_model(folder / "formula.keras")
    np.testing.assert_allclose(model(ROWS), values["equations"], rtol=1e-12)
    equations = sx.to_equations(model)
    # Models of 0.1.0 do not record which columns are inputs and time.
    drives = {} if folder == RELEASE else {"u": ROWS[:, 2], "t": ROWS[:, 3]}
    read = equations(ROWS[:, : 4 - len(drives)], **drives)
    np.testing.assert_allclose(read, values["equations"], rtol=1e-12)


@pytest.mark.parametrize(
    ("folder", "values", "result"), [(*STORED[1], "run"), (*STORED[3], "flow")]
)
def test_a_stored_flow_gives_the_same_run(folder, values, result):
    start, t, u = (np.array(values[key], float) for key in ("run", "times", "inputs"))
    run = keras.saving.load_model(folder / "flow.keras")([start[:1], t[None], u[None, :, None]])
    np.testing.assert_allclose(run[0], values[result], rtol=1e-10)


@pytest.mark.parametrize("form", ["json", "pickle"])
def test_stored_equations_in_space_give_the_same_rates_and_the_same_run(form):
    name, stored = f"equations-space.{form}", FOURTH_VALUES["space"]
    equations = sx.Equations.load(FOURTH / name) if form == "json" else unpickle(name, FOURTH)
    grid = {"space": {"x": stored["places"]}, "boundary": "periodic"}
    np.testing.assert_allclose(equations(stored["start"], **grid), stored["rates"], atol=1e-12)
    run = equations.simulate(stored["start"], [0, 1], **grid)
    np.testing.assert_allclose(run[-1], stored["end"], atol=1e-6)
    assert equations.units == {"x": "m"}


def test_a_stored_model_of_fields_predicts_and_reads_out():
    model, stored = keras.saving.load_model(FOURTH / "field.keras"), FOURTH_VALUES["space"]
    np.testing.assert_allclose(model(np.array([stored["start"]]))[0], stored["model"], atol=1e-5)
    assert str(sx.to_equations(model, ["c"])) == stored["read out"]


@pytest.mark.parametrize("path", FITS, ids=lambda path: path.name)
def test_a_fit_of_the_third_release_answers_as_it_did(path):
    stored = FOURTH_VALUES[path.stem.replace("estimator", "fit")]
    if path.suffix == ".json":
        estimator = sx.SymANNTEx.load(path)
        assert sx.Equations.load(path) == estimator.equations_
    else:
        estimator = unpickle(path.name, FOURTH)
    assert str(estimator.equations_) == stored["text"] and stored["text"] in estimator.report()
    assert estimator.verdict_ == stored["verdict"]
    assert [[each.value, each.error] for each in estimator.constants_] == stored["constants"]
    assert [[each.name, each.probability] for each in estimator.candidates_] == stored["candidates"]
    _, low, high = stored["interval"]
    assert list(estimator.interval("c1")) == pytest.approx(
        stored["interval"], abs=(high - low) / 20
    )
    last = len(estimator.candidates_) - 1
    assert estimator.choose(last).equations_.names == estimator.candidates_[last].equations.names

    if "predicted" in stored:
        np.testing.assert_allclose(estimator.predict(stored["given"]), stored["predicted"])
        return
    given = np.array(stored["given"])
    x = np.full((stored["rows"], *given.shape[1:]), np.nan)
    x[: len(given)] = given
    mean, low, high = estimator.forecast(x, **stored["arguments"])
    assert np.all(np.abs(mean[-1] - stored["mean"]) < 0.1 * np.array(stored["width"]))
    np.testing.assert_allclose(high[-1] - low[-1], stored["width"], rtol=0.15)


@pytest.mark.parametrize("kind", ["hidden", "delay", "reactions"])
def test_an_estimator_of_the_second_release_reports_and_forecasts(kind):
    estimator = unpickle(f"estimator-{kind}.pickle", SECOND)
    stored = SECOND_VALUES[kind]
    assert stored["text"] in estimator.report() and estimator.verdict_ == stored["verdict"]
    assert [[each.value, each.error] for each in estimator.constants_] == stored["constants"]
    given, t = np.array(stored["given"]), stored["times"]
    x = np.vstack([given, np.full((len(t) - len(given), given.shape[1]), np.nan)])
    forecast = estimator.forecast(x, t=t, u=stored["inputs"])
    np.testing.assert_allclose(forecast.mean[-1], stored["last"], atol=1e-3)
    assert np.all(forecast.low[-1] < forecast.high[-1])


@pytest.mark.parametrize("kind", ["varying", "hidden", "second-order"])
def test_an_estimator_of_the_second_release_forecasts_with_the_same_band(kind):
    estimator, stored = unpickle(f"estimator-{kind}.pickle", THIRD), THIRD_VALUES["forecasts"][kind]
    assert str(estimator.equations_) == stored["text"] and stored["text"] in estimator.report()
    mean, low, high = estimator.forecast(stored["given"] + [np.nan] * 20, t=stored["t"])
    np.testing.assert_allclose(mean[-1], stored["mean"], atol=1e-3)
    # The band comes from 400 draws, which give its width to about 4%.
    np.testing.assert_allclose(high[-1] - low[-1], stored["width"], rtol=0.1)


@pytest.mark.parametrize("kind", FORECASTS)
def test_every_kind_of_series_of_the_second_release_forecasts_as_it_did(kind):
    estimator, stored = unpickle(f"estimator-{kind}.pickle", KINDS), FORECASTS[kind]
    x = np.full((stored["rows"], len(stored["mean"])), np.nan)
    x[: len(stored["given"])] = stored["given"]
    mean, low, high = estimator.forecast(x, **stored["arguments"])
    assert np.all(np.abs(mean[-1] - stored["mean"]) < 0.1 * np.array(stored["width"]))
    np.testing.assert_allclose(high[-1] - low[-1], stored["width"], rtol=0.15)


def test_an_estimator_of_the_second_release_has_every_attribute():
    estimator = unpickle("estimator.pickle", THIRD)
    assert str(estimator.equations_) == THIRD_VALUES["text"]
    np.testing.assert_allclose(estimator.predict(ROWS[:, :2]), THIRD_VALUES["estimator"])
    errors = [each.error for each in estimator.constants_]
    np.testing.assert_allclose(np.sqrt(np.diag(estimator.covariance_)), errors)
    assert np.all(np.linalg.eigvalsh(estimator.covariance_) > 0)
    np.testing.assert_allclose(estimator.states_[0][0], estimator.starts_[0], atol=1e-3)
    assert estimator.run_equations_ == [estimator.equations_]
    assert estimator.forcing_ == {"x": 0, "v": 0}
    assert {(each.probability, each.name) for each in estimator.candidates_} == {(None, None)}
    assert "<svg" in estimator._repr_html_() or "<img" in estimator._repr_html_()
    with pytest.raises(ValueError, match="Fit again"):
        estimator.choose(1)
    assert len(set(unpickle("estimator-varying.pickle", THIRD).run_equations_)) > 1


@pytest.mark.parametrize("path", ESTIMATORS, ids=lambda path: f"{path.parent.name}/{path.stem}")
def test_a_stored_estimator_can_be_kept_in_the_new_forms(path, tmp_path):
    estimator = unpickle(path.name, path.parent)
    estimator.save(tmp_path / "fit.json")
    again = pickle.dumps(estimator)
    assert b"discovery" not in again and b"scipy" not in again
    for kept in (pickle.loads(again), sx.SymANNTEx.load(tmp_path / "fit.json")):
        assert kept.report() == estimator.report() and kept.candidates_ == estimator.candidates_


def test_a_stored_estimator_opens_before_anything_is_imported():
    script = "import pickle, sys; print(pickle.load(sys.stdin.buffer).equations_)"
    stored = (SECOND / "estimator-delay.pickle").read_bytes()
    result = subprocess.run([sys.executable, "-c", script], input=stored, capture_output=True)
    assert result.stdout.decode().strip() == SECOND_VALUES["delay"]["text"], result.stderr


@pytest.mark.parametrize("whole", [True, False])
def test_opening_a_stored_delay_leaves_scipys_own_pickles_alone(whole):
    stored = (SECOND / "estimator-delay.pickle").read_bytes()
    if whole:
        pickle.loads(stored)
    else:
        # One frame holds it all, and must be there, so the damage is a byte that is no opcode.
        cut = stored.index(b"PPoly") + len(b"PPoly")
        with pytest.raises(pickle.UnpicklingError):
            pickle.loads(stored[:cut] + b"\xff" + stored[cut + 1 :])
    line = pickle.loads(pickle.dumps(PPoly([[2.0], [1.0]], [0, 1])))
    assert line(0.5) == 2


@pytest.mark.parametrize("again", [False, True], ids=["as stored", "pickled again"])
def test_a_stored_estimator_keeps_its_results(again):
    estimator = unpickle("estimator.pickle")
    estimator = pickle.loads(pickle.dumps(estimator)) if again else estimator
    assert str(estimator.equations_) == VALUES["text"] and estimator.verdict_ == "determined"
    np.testing.assert_allclose(estimator.predict(ROWS[:, :2]), VALUES["estimator"], rtol=1e-12)
    assert estimator.score(ROWS[:, :2], VALUES["estimator"]) == pytest.approx(1)
    assert estimator.noise_ == pytest.approx({"x": 0.02, "v": 0.02}, rel=0.01)
    np.testing.assert_allclose(estimator.starts_, [[2.5, 0]], atol=0.01)
    choice, constant = estimator.candidates_[0], estimator.constants_[-1]
    assert isinstance(choice, sx.Candidate) and isinstance(constant, sx.Constant)
    assert (choice.equations, choice.size, choice.score) == (estimator.equations_, 3, 0)
    assert (constant.equation, constant.term) == ("v", "c sin(x)")
    assert (constant.value, constant.error) == pytest.approx((-3.997, 0.0054), abs=1e-4)
    assert "Candidate" in repr(choice) and "Constant" in repr(constant)


def test_a_stored_estimator_still_reports():
    report = unpickle("estimator.pickle").report()
    for fact in (VALUES["text"], "determined", "-3.997", "0.0054", "300 rows", "sin(0.002 + x)"):
        assert fact in report
    assert any("held-out" in line and "2.4%" in line for line in report.splitlines())


def test_a_stored_estimator_has_the_defaults_of_newer_options():
    estimator, fresh = unpickle("estimator.pickle"), sx.SymANNTEx(verbose=0)
    assert estimator.get_params() == clone(estimator).get_params() == fresh.get_params()
    assert repr(estimator) == repr(fresh)


def test_a_stored_estimator_fits_again():
    t = np.linspace(0, 10, 100)
    x = solve_ivp(lambda _, s: [s[1], -2 * s[0]], (0, 10), [1, 0], t_eval=t, rtol=1e-9).y.T
    x += 0.002 * np.random.default_rng(0).standard_normal(x.shape)
    estimator = unpickle("estimator.pickle").fit(x, t=t, names=["x", "v"])
    np.testing.assert_allclose(estimator.predict(np.eye(2)), [[0, -2], [1, 0]], atol=0.01)
    assert str(estimator.equations_) in estimator.report()
