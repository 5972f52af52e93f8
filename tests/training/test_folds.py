import numpy as np
import pandas as pd
import pytest
import sympy as sp
from scipy.integrate import solve_ivp

import symanntex_keras as sx
from symanntex_keras.training.population import Population

DATA = sx.datasets.load("takens-bogdanov", seed=0)


def fit(epochs, **options):
    return sx.fit_kfold(DATA.x, DATA.y, epochs=epochs, names=DATA.names, seed=0, **options)


def terms(equations):
    return [set(expr.as_coefficients_dict()) for expr in equations.sympy()]


def test_five_folds_find_takens_bogdanov():
    result = fit(400, verbose=0)
    np.testing.assert_allclose(result.model(DATA.x), result.equations(DATA.x), atol=1e-4)
    assert terms(result.equations) == terms(DATA.equations)
    error, least = (np.linalg.norm(f(DATA.x) - DATA.y) for f in (result.equations, DATA.equations))
    assert error < 1.15 * least


@pytest.mark.parametrize("option", ["update_weights", "polish"])
def test_either_option_leaves_the_weights_of_a_fold(option):
    result = fit(30, verbose=0, **{option: False})
    loss = result.model.compute_loss(y=DATA.y.astype("float32"), y_pred=result.model(DATA.x))
    assert np.isclose(float(loss), result.losses, rtol=1e-5).any()
    assert ("input_scale" in [layer.name for layer in result.model.layers]) == (option != "polish")


def test_units_change_neither_the_losses_nor_the_terms():
    x_units, y_units = np.array([1e-6, 1e6]), np.array([1e3, 1e-6])
    plain = fit(30, verbose=0)
    x, y = DATA.x * x_units, DATA.y * y_units
    other = sx.fit_kfold(x, y, epochs=30, names=DATA.names, seed=0, verbose=0)
    np.testing.assert_allclose(other.losses, plain.losses, rtol=0.05)
    assert terms(other.equations) == terms(DATA.equations)
    np.testing.assert_allclose(other.model(x) / y_units, DATA.equations(DATA.x), atol=0.2)


def test_frames_are_matched_by_name():
    halves = slice(500), slice(500, None)
    x = [pd.DataFrame(DATA.x[rows], columns=DATA.names) for rows in halves]
    y = [pd.DataFrame(DATA.y[rows], columns=["dx/dt", "dy/dt"]) for rows in halves]
    x[0], y[1] = x[0].iloc[:, ::-1], y[1].iloc[:, ::-1]
    result = sx.fit_kfold(x, y, epochs=30, names=DATA.names, seed=0, verbose=0)
    assert result.equations == fit(30, verbose=0).equations


@pytest.mark.filterwarnings("error:The equation for", "error:The model's trainable units")
def test_two_stacks_find_michaelis_menten_and_serve_it():
    rng = np.random.default_rng(0)
    s = rng.uniform(0.1, 40, 500)
    rate = 0.6 - 1.5 * s / (4 + s)
    y = rate + 0.005 * rng.normal(size=500)
    result = sx.fit_kfold(s, y, stacks=2, layers=2, epochs=40, names=["s"], seed=0, verbose=0)
    above, below = (sp.Poly(part) for part in sp.fraction(sp.together(result.equations.sympy()[0])))
    assert above.degree() == below.degree() == 1
    far = np.array([[0.0], [400.0]])
    np.testing.assert_allclose(result.model(far), 0.6 - 1.5 * far / (4 + far), rtol=0.02)


def test_a_diverged_fold_is_dropped_with_a_warning(monkeypatch, capsys):
    start = Population.start

    def spoiled(self, weights):
        weights[0][2] = np.nan
        return start(self, weights)

    monkeypatch.setattr(Population, "start", spoiled)
    with pytest.warns(RuntimeWarning, match="1 of 5 folds"):
        result = fit(30)
    assert np.isnan(result.losses).tolist() == [False, False, True, False, False]
    assert "Training five folds" in capsys.readouterr().err


def test_if_all_folds_diverge_the_error_says_what_to_try():
    with pytest.raises(ValueError, match="All 5 folds diverged. Lower `learning_rate`"):
        fit(1, learning_rate=1e37, verbose=0)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"x": DATA.x[:5], "y": DATA.y[:5]}, "Too few rows"),
        ({"y": DATA.y[:50]}, "y has 50"),
        ({"y": DATA.y * np.inf}, "y must be finite"),
        ({"names": ["x"]}, "Expected 2 names"),
        ({"operators": ["sine"]}, "Unknown operator"),
        ({"learning_rate": 0}, "learning_rate"),
        ({"y": None}, "y is missing"),
        ({"x": DATA.runs, "y": None, "t": DATA.t[:9]}, "Run 0 has 250 rows, but 9 times"),
        ({"x": DATA.runs, "y": None, "t": DATA.t[::-1]}, "backwards"),
        ({"x": DATA.runs, "y": None, "t": 0}, "step t must be above 0"),
        ({"x": DATA.runs, "y": None, "t": 0 * DATA.t}, "two different times"),
        ({"x": DATA.runs, "y": None, "t": DATA.t, "u": DATA.t}, "u must have the rows of x"),
        ({"targets": ["a"]}, "Expected 2 names"),
    ],
)
def test_bad_input_names_its_cause(options, cause):
    with pytest.raises(ValueError, match=cause):
        sx.fit_kfold(**{"x": DATA.x, "y": DATA.y, **options})


def test_a_small_coefficient_on_a_large_term_survives_the_rounding():
    x = np.linspace(-400, 400, 100)
    result = sx.fit_kfold(x, 0.004 * x, layers=1, epochs=1500, operators=["sin"], seed=0, verbose=0)
    np.testing.assert_allclose(result.equations(x)[:, 0], 0.004 * x, atol=0.1)


def test_without_polish_the_answer_is_the_rounding_with_the_lowest_aic():
    result = fit(30, polish=False, verbose=0)
    assert result.equations == min(result.candidates, key=lambda each: each.aic).equations


def test_a_noisy_series_with_uneven_times_and_an_input_gives_the_exact_form():
    rng = np.random.default_rng(0)
    times = [np.sort(rng.uniform(0, 12, rows)) for rows in (200, 260)]

    def field(t, state):
        return [state[1], -2 * state[0] - 0.5 * state[1] + 3 * np.sin(0.7 * t)]

    runs = [solve_ivp(field, (0, 12), [2, -1], t_eval=t, rtol=1e-9).y.T for t in times]
    runs = [run + 0.01 * rng.normal(size=run.shape) for run in runs]
    inputs = [np.sin(0.7 * t) for t in times]
    options = {"layers": 1, "operators": ["sin"], "epochs": 200, "seed": 0, "verbose": 0}
    result = sx.fit_kfold(runs, t=times, u=inputs, names=["x", "v", "f"], **options)
    assert str(result.equations) == "dx/dt = v\ndv/dt = -2 x - 1/2 v + 3 f"
    # Without polishing, the integrator trains last, and leaves Adam's weights near the law too.
    model = sx.fit_kfold(runs, t=times, u=inputs, polish=False, **options).model
    errors = model(np.column_stack([runs[0], inputs[0]])) - result.equations(runs[0], inputs[0])
    assert np.median(np.abs(errors)) < 0.05


def test_a_map_is_learned_from_its_rows():
    x = [0.3]
    for _ in range(99):
        x.append(3.7 * x[-1] * (1 - x[-1]))
    result = sx.fit_kfold(x, discrete=True, names=["x"], epochs=400, seed=0, verbose=0)
    assert str(result.equations) == "x[k+1] = 3.7 x[k] - 3.7 x[k]^2"
