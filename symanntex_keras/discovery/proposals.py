"""Train a population of small networks on one output, to propose terms that no list holds."""

from collections.abc import Callable, Sequence
from functools import lru_cache
from typing import Any, NamedTuple

import keras
import numpy as np
from keras import ops

from symanntex_keras.discovery.canonical import ABS, COS, SIGN, SIN
from symanntex_keras.discovery.evaluation import evaluate
from symanntex_keras.discovery.harvest import Harvest
from symanntex_keras.discovery.regression import Fit, Rates
from symanntex_keras.discovery.terms import Product
from symanntex_keras.discovery.vocabulary import RECIPROCAL
from symanntex_keras.network.builder import build_model
from symanntex_keras.operators import Operator
from symanntex_keras.training.backend import compiled
from symanntex_keras.training.population import Population

# The shapes are the same for any data, so that a process compiles each network once.
MEMBERS, ROWS, BATCH, STEPS = 32, 512, 32, 800
MOST_INPUTS = 4
# (stacks, units of each kind in a stack)
ARCHITECTURES = ((1, 2), (2, 1))
# The rate falls so that the weights settle, and the penalty rises so that they first explore.
LEARNING_RATES = np.geomspace(0.05, 0.005, STEPS)
PENALTY_RAMP = np.linspace(0, 1, STEPS) ** 2
PENALTIES = (0.003, 0.1)
# The spread of an operator's initial argument, from nearly linear to several turns.
WIDTHS = (0.4, 2.5)


def propose(
    rates: Rates,
    fits: Sequence[Fit],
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
    harvest = Harvest(inputs, usable, operators)
    for stacks, units in ARCHITECTURES:
        x = np.array([_view(inputs, usable, random) for _ in range(MEMBERS)])
        network = _network(x.shape[-1], stacks, units, _trainable(operators))
        weights = _train(network, x, y[..., None], random)
        named = dict(zip(network.names, weights, strict=True))
        harvest.gather(named, x, np.asarray(network.first_stack(weights, x)), network.operators)
    return harvest.products


class _Network(NamedTuple):
    population: Population
    first_stack: Callable[[list[np.ndarray], np.ndarray], Any]
    names: list[str]
    operators: tuple[Operator, ...]


@lru_cache(maxsize=2 * MOST_INPUTS * len(ARCHITECTURES))
def _network(width: int, stacks: int, units: int, operators: tuple[Operator, ...]) -> _Network:
    model = build_model(
        width, stacks, units, num_outputs=1, operators=operators, seed=0, dtype="float32"
    )
    variables = model.trainable_weights
    inner = keras.Model(model.input, model.get_layer("stack_1").output)

    def member(arguments: Any) -> Any:
        with keras.StatelessScope(list(zip(variables, arguments[0], strict=True))):
            return inner(arguments[1])

    first_stack = compiled(lambda weights, x: ops.vectorized_map(member, (weights, x)))
    names = ["/".join(variable.path.split("/")[-2:]) for variable in variables]
    return _Network(Population(model, _loss), first_stack, names, operators)


def _loss(goal: Any, output: Any) -> Any:
    # Quadratic near the goal, for a clean signal, and linear far from it, against overflow.
    return ops.mean(ops.sqrt(1 + 4 * ops.square(goal - output)) - 1)


def _trainable(operators: tuple[Operator, ...]) -> tuple[Operator, ...]:
    """The operators that a gradient can steer, and that `PolyComb` or a sine does not cover."""
    covered = (SIGN, RECIPROCAL, *([COS] if SIN in operators else []))
    return tuple(op for op in operators if not op.positive and op not in covered) or (ABS,)


def _view(inputs: np.ndarray, usable: Sequence[int], random: np.random.Generator) -> np.ndarray:
    """(rows, inputs) for one member: scaled, which keeps powers, or centred too."""
    chosen = inputs[np.sort(random.permutation(usable)[:MOST_INPUTS])].T
    chosen = chosen - chosen.mean(axis=0) * random.integers(2)
    return (chosen / (np.sqrt(np.mean(chosen**2, axis=0)) + 1e-300)).astype("float32")


def _train(
    network: _Network, x: np.ndarray, y: np.ndarray, random: np.random.Generator
) -> list[np.ndarray]:
    shapes = [tuple(v.shape) for v in network.population.model.trainable_weights]
    weights = [_initial(*each, random) for each in zip(network.names, shapes, strict=True)]
    penalties = np.outer(PENALTY_RAMP, _log_uniform(PENALTIES, MEMBERS, random))
    batches = random.integers(ROWS, size=(STEPS, BATCH))
    return network.population.train(weights, x, y, batches, LEARNING_RATES, penalties).weights


def _initial(name: str, shape: tuple[int, ...], random: np.random.Generator) -> np.ndarray:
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


def _log_uniform(limits: tuple[float, float], shape: Any, random: np.random.Generator) -> Any:
    return np.exp(random.uniform(*np.log(limits), shape))
