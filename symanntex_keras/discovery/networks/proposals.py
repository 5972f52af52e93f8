"""Train a population of small networks on one output, to propose terms that no list holds."""

from collections.abc import Sequence
from functools import lru_cache
from typing import Any

import numpy as np
from keras import ops

from symanntex_keras.discovery.networks.reading import UnitReader, Weights
from symanntex_keras.discovery.search.regression import EquationFit, Rates
from symanntex_keras.discovery.search.vocabulary import monomials, polynomials
from symanntex_keras.discovery.terms.canonical import ABS, COS, RECIPROCAL, SIGN, SIN
from symanntex_keras.discovery.terms.derivatives import evaluate, evaluate_products
from symanntex_keras.discovery.terms.forms import Product, is_linear
from symanntex_keras.network.builder import build_model
from symanntex_keras.operators import Operator
from symanntex_keras.training.population import Population

# The shapes are the same for any data, so that a process compiles each network once.
MEMBERS, INPUTS, ROWS, BATCH, STEPS = 64, 4, 512, 32, 1200
# (stacks, units of each kind in a stack)
ARCHITECTURES = ((1, 2), (2, 1))
# The rate falls so that the weights settle, and the penalty rises so that they first explore.
LEARNING_RATES = np.geomspace(0.05, 0.005, STEPS)
PENALTY_RAMP = np.linspace(0, 1, STEPS) ** 2
PENALTIES = (0.003, 0.1)
# The spread of an operator's initial argument, from nearly linear to several turns.
WIDTHS = (0.4, 2.5)

Random = np.random.Generator


def propose(
    rates: Rates,
    fits: Sequence[EquationFit],
    usable: Sequence[int],
    operators: tuple[Operator, ...],
    seed: Sequence[int],
) -> list[Product]:
    """The terms that the networks grew, on the output and on what short fits leave of it."""
    random = np.random.default_rng(seed)
    rows = np.resize(random.permutation(len(rates.values)), ROWS)
    inputs, values = rates.regression.inputs[:, rows], rates.values[rows]
    shortest = sorted((fit for fit in fits if fit.terms), key=lambda fit: fit.price)
    leftovers = [values - evaluate(fit.terms, inputs) for fit in shortest[1:4:2]]
    goals = np.array([values, values, *leftovers])
    goals = goals[np.arange(MEMBERS) % len(goals)]
    y = (goals - goals.mean(axis=1, keepdims=True)) / (goals.std(axis=1, keepdims=True) + 1e-300)
    reader = UnitReader(inputs, usable, operators)
    for stacks, units in ARCHITECTURES:
        x = _views(inputs, usable, random)
        network = _network(stacks, units, _trainable(operators))
        weights = _train(network, x, y[..., None], random)
        reader.gather(weights, x, _first_stack(network, weights, x), _trainable(operators))
    return reader.products


@lru_cache(maxsize=4 * len(ARCHITECTURES))
def _network(stacks: int, units: int, operators: tuple[Operator, ...]) -> Population:
    model = build_model(
        INPUTS, stacks, units, num_outputs=1, operators=operators, seed=0, dtype="float32"
    )
    return Population(model, _loss)


def _first_stack(network: Population, weights: Weights, x: np.ndarray) -> np.ndarray:
    """(members, rows, width): the first stack's units, then its inputs and the constant."""
    columns = np.swapaxes(np.asarray(network.model.get_layer("constant").call(x)), 1, 2)
    units = []
    for layer in map(network.model.get_layer, ("linear_1", "poly_1", "product_1", "operators_1")):
        own = (weights[f"{layer.name}/{variable.name}"] for variable in layer.weights)
        units.append(layer.combine(*map(ops.convert_to_tensor, (columns, *own))))
    return np.swapaxes(np.concatenate([*units, columns], axis=1), 1, 2)


def _loss(goal: Any, output: Any) -> Any:
    # Quadratic near the goal, for a clean signal, and linear far from it, against overflow.
    return ops.mean(ops.sqrt(1 + 4 * ops.square(goal - output)) - 1)


def _trainable(operators: tuple[Operator, ...]) -> tuple[Operator, ...]:
    """The operators that a gradient can steer, and that `PolyComb` or a sine does not cover."""
    covered = (SIGN, RECIPROCAL, *([COS] if SIN in operators else []))
    return tuple(op for op in operators if not op.positive and op not in covered) or (ABS,)


def _views(inputs: np.ndarray, usable: Sequence[int], random: Random) -> np.ndarray:
    """(members, rows, INPUTS): some inputs for each member, and their products in the room left."""
    plain = polynomials(inputs, usable)
    extras = evaluate_products(
        [p for p in monomials(usable, 2) + plain.factors if not is_linear(p)],
        inputs,
    )
    views = []
    for _ in range(MEMBERS):
        chosen = inputs[random.permutation(usable)[: INPUTS - (random.random() < 0.25)]]
        view = np.vstack(
            [chosen, extras[random.integers(len(extras), size=INPUTS - len(chosen))]]
        ).T
        # Scaling alone keeps powers, and centring lets an argument turn within the data.
        view = view - view.mean(axis=0) * random.integers(2)
        views.append(view / (np.sqrt(np.mean(view**2, axis=0)) + 1e-300))
    return np.array(views, "float32")


def _train(network: Population, x: np.ndarray, y: np.ndarray, random: Random) -> Weights:
    start = {
        (name := f"{layer.name}/{variable.name}"): _initial(name, tuple(variable.shape), random)
        for layer in network.model.layers
        for variable in layer.trainable_weights
    }
    penalties = np.outer(PENALTY_RAMP, _log_uniform(PENALTIES, MEMBERS, random))
    batches = random.integers(ROWS, size=(STEPS, BATCH))
    trained = network.train(list(start.values()), x, y, batches, LEARNING_RATES, penalties)
    return dict(zip(start, trained.weights, strict=True))


def _initial(name: str, shape: tuple[int, ...], random: Random) -> np.ndarray:
    """Wider than the paper's starts and partly sparse, so that the members differ."""
    draws = random.standard_normal((MEMBERS, *shape))
    kept = random.random(draws.shape) < random.uniform(0.4, 1.2, (MEMBERS, 1, shape[1]))
    if name.startswith("product"):
        draws = 2 * draws - (3 if name.startswith("product_2") else 0)
    elif name.startswith("operators") and name.endswith("kernel"):
        widths = _log_uniform(WIDTHS, (MEMBERS, 1, shape[1]), random)
        draws = draws * kept * widths / np.sqrt(shape[0] / 2)
    elif name.startswith("poly_1"):
        draws = random.uniform(0, 2, draws.shape) * kept
    else:
        draws = draws * kept * (0.1 if name.startswith(("poly", "output")) else 0.3)
    return draws.astype("float32")


def _log_uniform(limits: tuple[float, float], shape: Any, random: Random) -> Any:
    return np.exp(random.uniform(np.log(limits[0]), np.log(limits[1]), shape))
