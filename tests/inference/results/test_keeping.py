"""Every kind of fit comes back whole from a file and from a pickle."""

import io
import json
import pickle

import numpy as np
import pandas as pd
import pytest
import sympy as sp
from scipy.special import erf, expit
from sklearn.base import clone
from sklearn.exceptions import NotFittedError

import symanntex_keras as sx
from symanntex_keras.operators import OPERATORS

T = np.linspace(0, 6, 40)
POINTS = np.random.default_rng(1).uniform(1, 2, (40, 2))
DOSES = np.isin(np.arange(40), [0, 12, 25]) * 2.0
GUT = np.exp(-1.5 * T)
BLOOD = 1.25 * (np.exp(-0.3 * T) - GUT)
RIVALS = {"first order": {"x": "-k*x"}, "second order": {"x": "-k*x^2"}}


def iterates(step, start, count):
    return [start] + (iterates(step, step(start), count - 1) if count > 1 else [])


def dosed(t, times):
    return sum(2 * np.exp(-0.5 * (t - each)) * (t >= each) for each in times)


# By kind, the clean states, any targets, and the options.
KINDS = {
    "flow": (np.exp(-T / 2), None, {"t": T, "operators": (), "units": {"x": "m", "t": "s"}}),
    "map": (
        np.array(iterates(lambda x: 2.9 * x * (1 - x), 0.05, 40)),
        None,
        {"discrete": True, "known": {"x": "r*x*(1 - x)"}},
    ),
    "formula": (
        POINTS,
        POINTS[:, 0] / POINTS[:, 1],
        {"names": ["mass (kg)", "V"], "targets": ["y"], "known": {"y": "c*[mass (kg)]/V"}},
    ),
    "pairs": (POINTS, -POINTS[:, ::-1], {"names": ["x", "v"], "operators": ()}),
    "hidden": (
        BLOOD,
        None,
        {
            "t": T,
            "hidden": ["g"],
            "known": {"x": "a*g - b*x", "g": "-a*g"},
            "starts": {"g": 1},
            "bounds": {"a": (0, None), "b": (0, 5)},
        },
    ),
    "delay": (
        dosed(T, T[DOSES > 0] + 0.4),
        None,
        {
            "t": T,
            "u": DOSES,
            "names": ["x", "u"],
            "delays": True,
            "known": {"x": "-k*x + u(t - L)"},
        },
    ),
    "varying": (
        [np.exp(-k * T) for k in (0.3, 0.5, 0.8)],
        None,
        {"t": T, "known": {"x": "-k*x"}, "varying": ["k"]},
    ),
    "second order": (np.cos(2 * T), None, {"t": T, "order": 2, "known": {"x": "-k*x"}}),
    "observed": (
        GUT + 2 * BLOOD,
        None,
        {
            "t": T,
            "hidden": ["g", "b"],
            "observed": {"x": "g + 2*b"},
            "known": {"g": "-a*g", "b": "a*g - k*b"},
            "starts": {"b": 0},
        },
    ),
    "time": (
        np.sin(T + 1000),
        None,
        {"t": T + 1000, "time_dependent": True, "known": {"x": "a*cos(t)"}},
    ),
    "limits": (
        np.maximum(np.exp(-T / 2), 0.1),
        None,
        {
            "t": T,
            "sigma": 0.005,
            "censored": np.exp(-T / 2) < 0.1,
            "laws": RIVALS,
            "search": False,
        },
    ),
}
SERIES = [kind for kind, (_, y, _) in KINDS.items() if y is None]


@pytest.fixture(scope="module")
def fitted(fit):
    """The estimator of a kind, which is fitted once."""
    estimators = {}

    def fitted(kind):
        if kind not in estimators:
            x, y, options = KINDS[kind]
            noise = 0.005 * np.random.default_rng(0).standard_normal(
                np.shape(x if y is None else y)
            )
            data = (x, y + noise) if y is not None else (x + noise,)
            data = (list(data[0]),) if isinstance(x, list) else data
            estimators[kind] = fit(*data, **{"names": ["x"]} | options)
        return estimators[kind]

    return fitted


def forecast_of(estimator, kind):
    """The second half of the first run, from its first half."""
    x, _, options = KINDS[kind]
    x = np.where(np.arange(40) < 20, x[0] if isinstance(x, list) else x, np.nan)
    return estimator.forecast(x, **{key: options[key] for key in "tu" if key in options})


def through_a_file(estimator, path):
    estimator.save(path)
    return sx.SymANNTEx.load(path)


def through_a_pickle(estimator, _):
    return pickle.loads(pickle.dumps(estimator))


@pytest.mark.parametrize("keep", [through_a_file, through_a_pickle])
@pytest.mark.parametrize("kind", KINDS)
def test_a_fit_comes_back_whole(kind, keep, fitted, tmp_path):
    estimator = fitted(kind)
    kept = keep(estimator, tmp_path / "fit.json")
    assert kept.report() == estimator.report()
    assert vars(kept).keys() == vars(estimator).keys()
    for name in (name for name in vars(estimator) if not name.startswith("_")):
        np.testing.assert_equal(getattr(kept, name), getattr(estimator, name), name)
    if kind in SERIES:
        np.testing.assert_array_equal(forecast_of(kept, kind), forecast_of(estimator, kind))
    else:
        np.testing.assert_array_equal(kept.predict(POINTS), estimator.predict(POINTS), strict=True)


@pytest.mark.parametrize("kind", SERIES)
def test_a_forecast_follows_the_true_run(kind, fitted):
    x = KINDS[kind][0]
    x = np.exp(-T / 2) if kind == "limits" else x[0] if isinstance(x, list) else x
    # An observed column follows the states.
    mean, low, high = np.array(forecast_of(fitted(kind), kind))[..., -1 * (kind == "observed")]
    np.testing.assert_allclose(mean, x, atol=0.02)
    assert np.all(high - low < 0.1) and np.all(abs(mean - x) <= high - low + 1e-6)


@pytest.mark.parametrize("kind", KINDS)
def test_the_true_values_validate_every_kind_of_fit(kind, fitted):
    x, y, options = KINDS[kind]
    data = {key: options[key] for key in ("t", "u", "censored") if key in options}
    errors = fitted(kind).validate(x[1] if kind == "varying" else x, y, **data)
    expected = {"formula": ["y"], "pairs": ["dx/dt", "dv/dt"]}.get(kind, ["x"])
    assert list(errors) == expected and max(errors.values()) < 0.03


@pytest.mark.parametrize("kind", KINDS)
def test_a_pickle_names_no_class_but_the_estimators_and_numpys(kind, fitted):
    named = set()

    class Listing(pickle.Unpickler):
        def find_class(self, module, name):
            named.add(name if module.split(".")[0] != "numpy" else "numpy")
            return super().find_class(module, name)

    Listing(io.BytesIO(pickle.dumps(fitted(kind)))).load()
    assert named == {"SymANNTEx", "numpy"}


@pytest.mark.parametrize("kind", KINDS)
def test_another_candidate_is_chosen_alike_before_and_after_saving(kind, fitted, tmp_path):
    estimator = fitted(kind)
    assert estimator.choose(0).report() == estimator.report()
    if len(estimator.candidates_) > 1:
        chosen = estimator.choose(1)
        assert chosen.equations_ == chosen.candidates_[1].equations != estimator.equations_
        assert through_a_file(estimator, tmp_path / "a.json").choose(1).report() == chosen.report()
        assert through_a_file(chosen, tmp_path / "b.json").report() == chosen.report()
        back = chosen.choose(0)
        assert back.verdict_ == estimator.verdict_
        for one, other in zip(back.constants_, estimator.constants_, strict=True):
            assert (one.term, one.unit) == (other.term, other.unit)
            assert (one.value, one.error) == pytest.approx((other.value, other.error), rel=0.02)


def test_a_saved_fit_is_also_an_equation_file(fitted, tmp_path):
    fitted("delay").save(tmp_path / "fit.json")
    assert sx.Equations.load(tmp_path / "fit.json") == fitted("delay").equations_


def test_frames_dates_and_equations_among_the_options_are_kept(tmp_path):
    dates = pd.date_range("2020-03-01", periods=40, freq="D")
    known = sx.Equations(["-0.2*n"], ["n"])
    estimator = sx.SymANNTEx(known=known, units={"t": "day"}, verbose=0)
    estimator.fit(pd.DataFrame({"n": np.exp(-np.arange(40) / 10)}), t=dates)
    kept = through_a_file(estimator, tmp_path / "fit.json")
    assert kept.get_params() == estimator.get_params() and list(kept.feature_names_in_) == ["n"]
    np.testing.assert_allclose(kept.forecast([1, np.nan], t=dates[[0, 10]]).mean[1], np.exp(-1))


def test_an_operator_of_ones_own_is_kept(fit, tmp_path):
    soft = sx.Operator("soft", None, lambda x: np.logaddexp(0, x), expit, sp.Function("soft"))
    sx.register_operator(soft)
    x = np.linspace(-3, 3, 40)
    estimator = fit(x, 2 * soft.numpy(x), targets=["y"], known={"y": "a*soft(x0)"})
    for keep in (through_a_file, through_a_pickle):
        assert str(keep(estimator, tmp_path / "fit.json").equations_) == "y = 2 soft(x0)"


def erf_slope(x):
    return 2 / np.sqrt(np.pi) * np.exp(-(x**2))


def test_an_operator_that_was_never_registered_forecasts_and_pickles(fit, solve):
    operator = sx.Operator("error_function", erf, erf, erf_slope, sp.erf)
    x = solve(lambda _, s: -erf(s), [3], T)[:, 0]
    stored = pickle.dumps(fit(x + 0.001 * np.cos(np.arange(40) ** 2), t=T, operators=[operator]))
    assert "erf" not in OPERATORS
    kept = pickle.loads(stored)
    assert str(kept.equations_) == "dx0/dt = -erf(x0)"
    np.testing.assert_allclose(kept.forecast([3] + [np.nan] * 39, t=T).mean[:, 0], x, atol=0.01)


def erf_of_square(x):
    return (sp.erf if isinstance(x, sp.Expr) else erf)(x**2)


def erf_of_square_slope(x):
    return 2 * x * erf_slope(x**2)


def test_a_function_that_text_cannot_hold_is_pickled_and_not_saved(fit, tmp_path):
    operator = sx.Operator("dip", erf_of_square, erf_of_square, erf_of_square_slope, erf_of_square)
    x = np.linspace(-2, 2, 60)
    y = 2 * erf(x**2) + 0.001 * np.cos(np.arange(60) ** 2)
    estimator = fit(x, y, targets=["y"], operators=[operator])
    assert "erf" in str(estimator.equations_)
    assert through_a_pickle(estimator, None).candidates_ == estimator.candidates_
    with pytest.raises(ValueError, match="register_operator"):
        estimator.save(tmp_path / "fit.json")
    assert not list(tmp_path.iterdir())


def test_an_estimator_that_is_not_fitted_pickles_and_refuses_to_save(tmp_path):
    estimator = through_a_pickle(sx.SymANNTEx(order=2), None)
    assert estimator.get_params() == clone(sx.SymANNTEx(order=2)).get_params()
    with pytest.raises(NotFittedError):
        estimator.save(tmp_path / "fit.json")


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda file: file.pop("fit"), "no fit. Read it with Equations.load"),
        (lambda file: file.update(fit=[1]), "damaged"),
        (lambda file: file["fit"]["record"].pop("findings"), "damaged"),
        (lambda file: file["fit"]["record"].update(version=99), "Upgrade"),
        (lambda file: file["fit"]["record"]["findings"].update(chosen=50), "damaged"),
        (lambda file: file["fit"]["record"]["states"][0].update(shape=[3, 3]), "damaged"),
        (
            lambda file: file["fit"]["record"]["findings"]["candidates"][0]["equations"].update(
                expressions=["__import__('os')"]
            ),
            "Unknown function",
        ),
    ],
)
def test_a_damaged_file_gets_an_error_that_names_it(damage, message, fitted, tmp_path):
    fitted("limits").save(path := tmp_path / "fit.json")
    damage(file := json.loads(path.read_text("utf-8")))
    path.write_text(json.dumps(file), "utf-8")
    with pytest.raises(ValueError, match=f"Cannot load .*fit.json.*{message}"):
        sx.SymANNTEx.load(path)
