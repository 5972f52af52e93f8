import numpy as np
import pytest
import sympy as sp

import symanntex_keras as sx
from symanntex_keras.training.population import Population

# At the paper's noise, finer roundings tie with the true one in AIC, and the processor decides.
DATA = sx.datasets.load("takens-bogdanov", state_noise=0, derivative_noise=0.002, seed=0)


def fit(epochs, **options):
    return sx.fit_kfold(DATA.x, DATA.y, epochs=epochs, names=DATA.names, seed=0, **options)


def test_five_folds_find_takens_bogdanov():
    result = fit(400, verbose=0)
    for found, true in zip(result.equations.sympy(), DATA.equations.sympy(), strict=True):
        assert set(sp.Poly(found).monoms()) == set(sp.Poly(true).monoms())
    error, least = (np.linalg.norm(f(DATA.x) - DATA.y) for f in (result.equations, DATA.equations))
    assert error < 1.15 * least
    loss = sx.SummedAbsoluteError()(DATA.y, result.model(DATA.x)) + sum(result.model.losses)
    assert np.isclose(float(loss), result.losses, rtol=1e-5).any()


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
    ],
)
def test_bad_input_names_its_cause(options, cause):
    with pytest.raises(ValueError, match=cause):
        sx.fit_kfold(**{"x": DATA.x, "y": DATA.y, **options})


def test_a_small_coefficient_on_a_large_term_survives_the_rounding():
    x = np.linspace(-400, 400, 100)
    result = sx.fit_kfold(x, 0.004 * x, layers=1, epochs=1500, operators=["sin"], seed=0, verbose=0)
    np.testing.assert_allclose(result.equations(x)[:, 0], 0.004 * x, atol=0.1)
