import math

import keras
import numpy as np
import pytest
import sympy as sp

import symanntex_keras as sx
from symanntex_keras.symbolic import rounding

x, y = sp.symbols("x y", real=True)


@pytest.mark.parametrize(
    ("value", "tolerance", "rounded"),
    [(0.003, 0.01, "0"), (-4.4, 0.2512, "-13/3"), (2.14, 0.1, "15/7"), (-3.1416, 0.1, "-pi")],
)
def test_numbers_round_to_fractions_or_named_constants(value, tolerance, rounded):
    assert str(rounding.round_number(value, tolerance)) == rounded


@pytest.mark.parametrize(
    ("expr", "rounded"),
    [
        (4 * (0.5 * x + 0.001) * (0.499 * y + 0.002), x * y),
        (x * abs(0.01 * x + 1e-5) ** 2.001 * 1e4, x**3),
        (sp.exp(1.001 * x + math.log(3)) * abs(y) ** 0.501, 3 * sp.exp(x) * sp.sqrt(abs(y))),
        (sp.sign(0.001 * x + 1e-6, evaluate=False) + sp.sin(0.001 * y), sp.sign(x)),
    ],
)
def test_rounding_comes_after_expanding(expr, rounded):
    (found,) = rounding.round_expressions(rounding.expand([expr]), 0.1)
    assert found.doit() == rounded


def test_expanding_keeps_a_networks_values():
    model = sx.build_model(2, stacks=2, layers=1, seed=0)
    points = np.random.default_rng(0).uniform(-1, 1, (6, 2))
    expanded = sx.Equations(rounding.expand(sx.to_equations(model, ["x", "y"]).sympy()), ["x", "y"])
    np.testing.assert_allclose(expanded(points), model(points), atol=1e-2)


def test_the_aic_is_the_papers_and_counts_inner_parameters():
    assert rounding.corrected_aic(0.5, 3, 20) == pytest.approx(6 + 20 * math.log(0.5) + 40 / 15)
    assert rounding.corrected_aic(0.5, 18, 20) == math.inf
    assert rounding.count_parameters([y - x**2, 2 * sp.sin(3 * x + 1) + abs(x) ** 0.5]) == 7


def test_the_callback_keeps_the_lowest_of_eleven_scores():
    rng = np.random.default_rng(0)
    states = rng.normal(size=(64, 2))
    slopes = states @ [[0, -2.5], [1, 0]] + 0.01 * rng.normal(size=(64, 2))
    model = keras.Sequential([keras.Input((2,)), sx.LinearComb(2, seed=0)])
    model.compile(keras.optimizers.Adam(keras.optimizers.schedules.CosineDecay(0.2, 240)), "mse")
    aic = sx.AICSelection(states, slopes, names=["x", "y"], polish=False)
    model.fit(states, slopes, epochs=30, batch_size=8, callbacks=[aic], verbose=0)
    assert len(aic.candidates) == 11
    assert aic.equations == min(aic.candidates, key=lambda candidate: candidate.aic).equations
    assert aic.equations.sympy() == [y, -5 * x / 2]


def test_the_callback_refuses_bad_data_at_once():
    with pytest.raises(ValueError, match="y has 5"):
        sx.AICSelection(np.ones((9, 2)), np.ones((5, 2)))
    with pytest.raises(ValueError, match="Expected 2 names"):
        sx.AICSelection(np.ones((9, 2)), np.ones((9, 2)), names=["x"])
