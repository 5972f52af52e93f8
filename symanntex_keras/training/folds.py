"""The paper's whole method: five folds, their roundings, and the AIC's choice."""

import math
import warnings
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, NamedTuple

import keras
import numpy as np
from rich.console import Console
from rich.progress import track

from symanntex_keras.checks import check_count, check_names
from symanntex_keras.network.builder import SEED_LIMIT, build_model
from symanntex_keras.network.layers import PAPER_OPERATORS
from symanntex_keras.network.losses import SummedAbsoluteError
from symanntex_keras.operators import Operator, get_operators
from symanntex_keras.symbolic.equations import Equations
from symanntex_keras.training.population import Population
from symanntex_keras.training.selection import Rounding, check_pairs, choose, score_roundings

FOLDS = 5
# The paper's batch is the square root of the training rows, up to this.
MAX_BATCH_SIZE = 32
# Two held-out rows for each fold.
MIN_ROWS = 2 * FOLDS
# Steps between two moves of the progress bar: a fraction of a second, in which Ctrl-C must wait.
STEPS_PER_CALL = 1000
# Compiling takes seconds, so this many compiled networks are kept for later fits.
KEPT_DESIGNS = 8
# At a constant rate the weights never stop shaking, by more than the finest tolerances. The rate
# falls to zero over this last share of the steps.
COOLING_SHARE = 0.2
# The paper's tolerances are absolute, and so ruin a small coefficient on a large term. A network
# whose squared error is this many times below that of every rounding gets finer ones too.
RUINED = 4.0
FINER_TOLERANCES = (1e-5, 1e-4, 1e-3)


@dataclass(frozen=True)
class KFoldResult:
    """What `fit_kfold` found.

    Attributes:
        model: The network of the fold with the lowest AIC, compiled, so that it can train further.
        equations: Its rounding with the lowest AIC.
        candidates: Its roundings at every tolerance.
        losses: Each fold's loss on all rows, penalties included (folds,); NaN if it diverged.
    """

    model: keras.Model
    equations: Equations
    candidates: list[Rounding]
    losses: np.ndarray


def fit_kfold(
    x: Any,
    y: Any,
    stacks: int = 1,
    layers: int = 10,
    *,
    epochs: int = 6400,
    learning_rate: float = 0.01,
    operators: Iterable[str | Operator] = PAPER_OPERATORS,
    loss: Any = None,
    regularizer: Any = None,
    names: Iterable[str] | None = None,
    seed: int | None = None,
    verbose: int = 1,
) -> KFoldResult:
    """Train five networks, each without a fifth of the rows, and keep the best rounding.

    Args:
        x: The states (rows, inputs). As in the paper, they are not scaled.
        y: Their derivatives, or any targets (rows, outputs).
        stacks: The paper's K.
        layers: The paper's L.
        epochs: The passes over each fold's rows.
        learning_rate: Adam's rate, until it cools at the end.
        operators: The functions of `CommonOps`.
        loss: Any Keras loss, in place of `SummedAbsoluteError`.
        regularizer: Any Keras regularizer for every weight, in place of the paper's.
        names: One name for each column of x.
        seed: Fixes the folds, the batches and the initial weights.
        verbose: 0 hides the progress bar.

    Example:
        >>> x = np.linspace(-2, 2, 200)
        >>> print(sx.fit_kfold(x, -3 * x, epochs=200, names=["x"], seed=0, verbose=0).equations)
        dx/dt = -3 x
    """
    x, y = check_pairs(x, y, MIN_ROWS)
    names = check_names(names, x.shape[1])
    epochs = check_count(epochs, "epochs")
    if not 0 < learning_rate < math.inf:
        raise ValueError(f"learning_rate must be a number above 0, not {learning_rate!r}.")
    design = _Design(
        x.shape[1],
        y.shape[1],
        check_count(stacks, "stacks"),
        check_count(layers, "layers"),
        get_operators(operators),
        None if loss is None else keras.losses.get(loss),
        keras.regularizers.get(regularizer),
    )
    rng = np.random.default_rng(seed)
    models = [design.build(int(fold_seed)) for fold_seed in rng.integers(SEED_LIMIT, size=FOLDS)]
    model, population = models[0], _population(design)
    weights = [np.stack(group) for group in zip(*(m.get_weights() for m in models), strict=True)]
    weights = _train(population, weights, x, y, epochs, learning_rate, rng, verbose)

    def load(fold: int) -> keras.Model:
        model.set_weights([weight[fold] for weight in weights])
        return model

    def total_loss(fold: int) -> float:
        error = population.loss(y.astype(model.compute_dtype), load(fold)(x))
        return float(error + sum(model.losses))

    losses = np.array([total_loss(fold) for fold in range(FOLDS)])
    tables = {fold: score_roundings(load(fold), x, y, names) for fold in _survivors(losses)}
    rounded = min((each.mse for table in tables.values() for each in table), default=math.inf)
    for fold, table in tables.items():
        if RUINED * np.mean(np.sum((np.asarray(load(fold)(x)) - y) ** 2, axis=1)) < rounded:
            table[:0] = score_roundings(load(fold), x, y, names, FINER_TOLERANCES)
    # The lowest loss can belong to a cheap imitation, such as abs(z) for z, which fits worse.
    best = min(tables, key=lambda fold: min((c.aic for c in tables[fold]), default=math.inf))
    load(best).compile(keras.optimizers.Adam(learning_rate), design.loss or SummedAbsoluteError())
    return KFoldResult(model, choose(tables[best]).equations, tables[best], losses)


class _Design(NamedTuple):
    """Everything that the compiled training loop depends on, but for the data's shape."""

    inputs: int
    outputs: int
    stacks: int
    layers: int
    operators: tuple[Operator, ...]
    loss: Any
    regularizer: Any

    def build(self, seed: int) -> keras.Model:
        model = build_model(
            self.inputs,
            self.stacks,
            self.layers,
            num_outputs=self.outputs,
            operators=self.operators,
            seed=seed,
        )
        if self.regularizer is not None:
            for layer in model.layers:
                for weight in layer.weights:
                    weight.regularizer = self.regularizer
                    # The layer's own copy is the one that is saved.
                    setattr(layer, f"{weight.name}_regularizer", self.regularizer)
        return model


@lru_cache(KEPT_DESIGNS)
def _population(design: _Design) -> Population:
    loss = design.loss or SummedAbsoluteError()
    return Population(design.build(0), lambda true, guess: keras.ops.mean(loss(true, guess)))


def _train(
    population: Population,
    weights: list[np.ndarray],
    x: np.ndarray,
    y: np.ndarray,
    epochs: int,
    learning_rate: float,
    rng: np.random.Generator,
    verbose: int,
) -> list[np.ndarray]:
    # The folds train in step, so each keeps equally many rows: those that follow its fifth.
    order, held_out = rng.permutation(len(x)), math.ceil(len(x) / FOLDS)
    kept = np.stack([np.roll(order, -(k * len(x) // FOLDS))[held_out:] for k in range(FOLDS)])
    rows = kept.shape[1]
    batch_size = min(math.isqrt(rows), MAX_BATCH_SIZE)
    steps = epochs * math.ceil(rows / batch_size)
    calls = math.ceil(steps / STEPS_PER_CALL)
    draw = _batches(rows, batch_size, rng)

    state, data = population.start(weights), (x[kept], y[kept])
    penalties = np.ones((STEPS_PER_CALL, FOLDS))
    console = Console(stderr=True)
    for call in track(range(calls), "Training five folds", console=console, disable=not verbose):
        # Every call is equally long, so that one program serves. Spare steps have a rate of zero.
        remaining = 1 - (call * STEPS_PER_CALL + np.arange(STEPS_PER_CALL)) / steps
        rates = learning_rate * np.clip(remaining / COOLING_SHARE, 0, 1)
        state = population.advance(state, *data, draw(STEPS_PER_CALL), rates, penalties)
    return list(state.weights)


def _batches(rows: int, batch_size: int, rng: np.random.Generator) -> Callable[[int], np.ndarray]:
    """A source of batches (count, batch_size). An epoch's last one is filled up from its first."""
    shape = math.ceil(rows / batch_size), batch_size

    def stream() -> Any:
        while True:
            yield from np.resize(rng.permutation(rows), shape)

    batches = stream()
    return lambda count: np.array([next(batches) for _ in range(count)])


def _survivors(losses: np.ndarray) -> list[int]:
    diverged = ~np.isfinite(losses)
    if diverged.all():
        raise ValueError(
            f"All {FOLDS} folds diverged. Lower `learning_rate`, use fewer stacks, "
            "or scale x and y nearer to 1."
        )
    if diverged.any():
        message = f"Dropped {diverged.sum()} of {FOLDS} folds, which diverged."
        warnings.warn(message, RuntimeWarning, stacklevel=3)
    return np.flatnonzero(~diverged).tolist()
