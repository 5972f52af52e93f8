"""The second-order trainer computes what the layers do, and trains and prunes to the law."""

import keras
import numpy as np
import pytest
from scipy.special import expit

from symanntex_keras import build_model
from symanntex_keras.operators import get_operators
from symanntex_keras.training.marquardt import Examples, train, train_members
from symanntex_keras.training.pruning import prune
from symanntex_keras.training.wiring import Evaluator, Network, Unit, Weight

OPERATORS = get_operators(("tanh", "sin", "log", "sqrt"))


def wired_like(model, inputs, stacks):
    """The units of `build_model`, on the inputs and the constant."""
    units = []

    def add(kind, sources, values, free=True):
        weights = (Weight(s, float(v), free) for s, v in zip(sources, values, strict=True))
        units.append(Unit(kind, tuple(weights)))
        return inputs + len(units)

    sources = list(range(inputs + 1))
    for stack in range(1, stacks + 1):
        linear, poly, product, (kernel, *_) = (
            model.get_layer(f"{name}_{stack}").get_weights()
            for name in ("linear", "poly", "product", "operators")
        )
        grown = [add("linear", sources, column) for column in linear[0].T]
        grown += [add("power", sources, column) for column in poly[0].T]
        grown += [add("gated", sources, expit(column)) for column in product[0].T]
        mixture = model.get_layer(f"operators_{stack}").get_weights()[1]
        for column, shares in zip(kernel.T, mixture.T, strict=True):
            argument = add("linear", sources, column)
            calls = [add(operator, [argument], [1.0], free=False) for operator in OPERATORS]
            grown.append(add("linear", calls, shares))
        sources = grown + sources
    outputs = [add("linear", sources, c) for c in model.get_layer("output").get_weights()[0].T]
    return Network(inputs + 1, tuple(units), tuple(outputs))


@pytest.fixture(scope="module")
def twins():
    rng = np.random.default_rng(0)
    model = build_model(2, 2, 2, operators=OPERATORS, dtype="float64")
    model.set_weights([rng.normal(0, 0.3, weight.shape) for weight in model.get_weights()])
    x = rng.normal(size=(30, 2))
    return model, wired_like(model, 2, 2), np.vstack([x.T, np.full(30, 2.0)])


def test_the_units_equal_the_keras_layers_for_random_weights(twins):
    model, network, x = twins
    expected = keras.ops.convert_to_numpy(model(x[:2].T))
    np.testing.assert_allclose(network(x).T, expected, rtol=1e-9)


def test_the_slopes_equal_central_differences(twins):
    _, network, x = twins
    evaluator = Evaluator(network, x)
    shifts = 1e-7 * np.eye(len(network.values))[network.free]
    above, below = (evaluator.outputs(network.values + sign * shifts) for sign in (1, -1))
    slopes = evaluator.linearize(network.values[None])[1][0]
    np.testing.assert_allclose(slopes, (above - below) / 2e-7, rtol=1e-3, atol=1e-5)


def two_powers(*exponents):
    powers = (Unit("power", tuple(Weight(*each) for each in enumerate(row))) for row in exponents)
    return Network(3, (*powers, Unit("linear", (Weight(3), Weight(4, 0.1)))), outputs=(5,))


def test_training_reaches_exact_weights():
    x = np.random.default_rng(0).uniform(1, 3, (3, 100))
    y = 2 * x[0] ** 1.3 - 0.7 * x[1] * x[2]
    trained = train(two_powers([1, 0, 0], [0, 1.4, 0.6]), Examples(x, y[None]))
    np.testing.assert_allclose(trained.values, [1.3, 0, 0, 0, 1, 1, 2, -0.7], atol=1e-7)


def test_a_member_that_overflows_does_not_disturb_the_others():
    x = np.random.default_rng(0).uniform(1, 3, (3, 100))
    network = two_powers([1, 0, 0], [0, 1, 0])
    starts = np.array([network.values, 1e4 * network.values])
    members = train_members(network, starts, Examples(x, x[:1] ** 2 + x[1:2]), 50)
    assert members.squares[0] < 1e-12 and members.squares[1] == np.inf


def test_pruning_drops_a_needless_unit_and_snaps_only_plain_exponents():
    rng = np.random.default_rng(1)
    x = rng.uniform(1, 3, (3, 300))
    y = 3 * np.sqrt(x[0]) * x[2] ** 1.37 + rng.normal(0, 0.05, 300)
    power, output = prune(two_powers([1, 0, 1], [0, 1, 0]), Examples(x, y[None])).units
    assert power.weights == (Weight(0, 0.5, False), Weight(2, pytest.approx(1.37, abs=0.01), True))
    assert output.weights[0].value == pytest.approx(3, abs=0.03)
