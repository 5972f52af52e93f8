"""The paper's whole method: five folds, their roundings, and the AIC's choice."""

import math
import operator
import warnings
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, NamedTuple

import keras
import numpy as np
from rich.console import Console
from rich.progress import track

from symanntex_keras.checks import check_count
from symanntex_keras.network.builder import SEED_LIMIT, build_model
from symanntex_keras.network.flow import advance
from symanntex_keras.network.layers import PAPER_OPERATORS
from symanntex_keras.network.losses import SummedAbsoluteError
from symanntex_keras.network.readout import read_out
from symanntex_keras.operators import Operator, get_operators
from symanntex_keras.symbolic.equations import Equations
from symanntex_keras.training.population import Population
from symanntex_keras.training.selection import Rounding, choose, polish_best, score_roundings
from symanntex_keras.training.tasks import Task, make_task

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
# A series trains on the slopes of its segments, and through the integrator for this last share of
# the steps. Each of those costs four times as much, and a network far from any law would blow up.
FLOW_SHARE = 0.1
# The paper's tolerances are absolute, and so ruin a small coefficient on a large term. A network
# whose squared error is this many times below that of every rounding gets finer ones too.
RUINED = 4.0
FINER_TOLERANCES = (1e-5, 1e-4, 1e-3)


@dataclass(frozen=True)
class KFoldResult:
    """What `fit_kfold` found.

    Attributes:
        model: The network of the best fold as Adam left it, compiled, so that it can train further.
        equations: Its polished form, or with `polish=False` its rounding with the lowest AIC.
        candidates: Its roundings at every tolerance.
        losses: Each fold's loss on all rows, penalties included (folds,); NaN if it diverged.
    """

    model: keras.Model
    equations: Equations
    candidates: list[Rounding]
    losses: np.ndarray


def fit_kfold(
    x: Any,
    y: Any = None,
    stacks: int = 1,
    layers: int = 10,
    *,
    t: Any = None,
    u: Any = None,
    epochs: int = 6400,
    learning_rate: float = 0.01,
    operators: Iterable[str | Operator] = PAPER_OPERATORS,
    loss: Any = None,
    regularizer: Any = None,
    names: Iterable[str] | None = None,
    inputs: Iterable[str] = (),
    time: str | None = None,
    discrete: bool = False,
    targets: Iterable[str] | None = None,
    polish: bool = True,
    seed: int | None = None,
    verbose: int = 1,
) -> KFoldResult:
    """Train five networks, each without a fifth of the rows, and keep the best equations.

    Args:
        x: The states (rows, states), or a list of such runs. As in the paper, they are not scaled.
        y: Their derivatives, or any targets (rows, outputs). Without it, x is a series, which is
            cut into segments and followed by the integrator of `Flow`.
        stacks: The paper's K.
        layers: The paper's L.
        t: The times (rows,), a list of them for each run, or one step.
        u: Sampled inputs (rows, inputs), or a list of them, taken to be smooth.
        epochs: The passes over each fold's rows.
        learning_rate: Adam's rate, until it cools at the end.
        operators: The functions of `CommonOps`.
        loss: Any Keras loss, in place of `SummedAbsoluteError`.
        regularizer: Any Keras regularizer for every weight, in place of the paper's.
        names: One name for each column of x.
        inputs: The names of the columns of u, or of those columns of x that are inputs.
        time: The name of time, if the equations may use it.
        discrete: Learn a map, from each row to the next or to y.
        targets: The names of the columns of y, when they are not derivatives of the states.
        polish: Refit, prune and snap each network. With False, only round it as the paper does.
        seed: Fixes the folds, the batches and the initial weights.
        verbose: 0 hides the progress bar.

    Example:
        >>> x = np.linspace(-2, 2, 200)
        >>> print(sx.fit_kfold(x, -3 * x, epochs=200, names=["x"], seed=0, verbose=0).equations)
        dx/dt = -3 x
    """
    kind = {"inputs": inputs, "time": time, "discrete": discrete, "targets": targets}
    task = make_task(x, y, t, u, names, kind, MIN_ROWS)
    epochs = check_count(epochs, "epochs")
    if not 0 < learning_rate < math.inf:
        raise ValueError(f"learning_rate must be a number above 0, not {learning_rate!r}.")
    design = _Design(
        task.x.shape[1],
        task.y.shape[1],
        check_count(stacks, "stacks"),
        check_count(layers, "layers"),
        get_operators(operators),
        None if loss is None else keras.losses.get(loss),
        keras.regularizers.get(regularizer),
        (keras.config.floatx(), keras.config.dtype_policy().variable_dtype),
    )
    rng = np.random.default_rng(seed)
    models = [design.build(int(fold_seed)) for fold_seed in rng.integers(SEED_LIMIT, size=FOLDS)]
    weights = [np.stack(group) for group in zip(*(m.get_weights() for m in models), strict=True)]
    weights = _train(design, weights, task, epochs, learning_rate, rng, verbose)
    model = models[0]

    def load(fold: int) -> keras.Model:
        model.set_weights([weight[fold] for weight in weights])
        return model

    def total_loss(fold: int) -> float:
        error = _population(design).loss(task.y.astype(model.compute_dtype), load(fold)(task.x))
        return float(error) + float(sum(model.losses))

    losses = np.array([total_loss(fold) for fold in range(FOLDS)])
    folds = _survivors(losses)
    networks = [read_out(load(fold), task.columns) for fold in folds]
    errors = [np.mean(np.sum((np.asarray(load(k)(task.x)) - task.y) ** 2, axis=1)) for k in folds]
    tables = _round(networks, errors, task)
    if polish:
        best, equations = polish_best(networks, tables, task.columns, task.evidence)
    else:
        # The lowest loss can belong to a cheap imitation, such as abs(z) for z, which fits worse.
        best = int(np.argmin([min((c.aic for c in table), default=math.inf) for table in tables]))
        equations = choose(tables[best]).equations
    load(folds[best])
    model.compile(keras.optimizers.Adam(learning_rate), design.loss or SummedAbsoluteError())
    return KFoldResult(model, equations, tables[best], losses)


def _round(networks: list, errors: list[float], task: Task) -> list[list[Rounding]]:
    """Each network's roundings, given its own mean squared error."""
    data = task.columns, task.x, task.y
    tables = [score_roundings(network, *data) for network in networks]
    rounded = min((each.mse for table in tables for each in table), default=math.inf)
    for network, error, table in zip(networks, errors, tables, strict=True):
        if RUINED * error < rounded:
            table[:0] = score_roundings(network, *data, FINER_TOLERANCES)
    return tables


class _Design(NamedTuple):
    """Everything that the compiled training loop depends on, but for the data's shape."""

    inputs: int
    outputs: int
    stacks: int
    layers: int
    operators: tuple[Operator, ...]
    loss: Any
    regularizer: Any
    dtypes: tuple[str, str]

    def build(self, seed: int) -> keras.Model:
        model = build_model(
            self.inputs,
            self.stacks,
            self.layers,
            num_outputs=self.outputs,
            operators=self.operators,
            seed=seed,
            # Populations keep no half-precision copy of their weights.
            dtype="float64" if "float64" in self.dtypes else "float32",
        )
        if self.regularizer is not None:
            for layer in model.layers:
                for weight in layer.weights:
                    weight.regularizer = self.regularizer
                    # The layer's own copy is the one that is saved.
                    setattr(layer, f"{weight.name}_regularizer", self.regularizer)
        return model


@lru_cache(KEPT_DESIGNS)
def _population(design: _Design, flowing: bool = False) -> Population:
    loss = design.loss or SummedAbsoluteError(
        dtype="float64" if "float64" in design.dtypes else None
    )

    def mean_slopes(field: Callable, columns: Any) -> Any:
        """Over each segment. The columns are those of `Task.segments`."""
        states, width = design.outputs, design.inputs
        start, length = columns[:, :states], columns[:, -1:]
        drives = [columns[:, states:width], columns[:, width:-1]] if width > states else []
        return (advance(field, start, length, *drives) - start) / length

    return Population(
        design.build(0),
        lambda true, guess: keras.ops.mean(loss(true, guess)),
        mean_slopes if flowing else operator.call,
    )


def _train(
    design: _Design,
    weights: list[np.ndarray],
    task: Task,
    epochs: int,
    learning_rate: float,
    rng: np.random.Generator,
    verbose: int,
) -> list[np.ndarray]:
    x, y = task.x, task.y
    # The folds train in step, so each keeps equally many rows: those that follow its fifth.
    order, held_out = rng.permutation(len(x)), math.ceil(len(x) / FOLDS)
    kept = np.stack([np.roll(order, -(k * len(x) // FOLDS))[held_out:] for k in range(FOLDS)])
    rows = kept.shape[1]
    batch_size = min(math.isqrt(rows), MAX_BATCH_SIZE)
    steps = epochs * math.ceil(rows / batch_size)
    calls = math.ceil(steps / STEPS_PER_CALL)
    draw = _batches(rows, batch_size, rng)

    state = _population(design).start(weights)
    penalties = np.ones((STEPS_PER_CALL, FOLDS))
    console = Console(stderr=True)
    for call in track(range(calls), "Training five folds", console=console, disable=not verbose):
        # Every call is equally long, so that one program serves. Spare steps have a rate of zero.
        remaining = 1 - (call * STEPS_PER_CALL + np.arange(STEPS_PER_CALL)) / steps
        rates = learning_rate * np.clip(remaining / COOLING_SHARE, 0, 1)
        flowing = task.segments is not None and call >= max(1, math.floor((1 - FLOW_SHARE) * calls))
        population = _population(design, True) if flowing else _population(design)
        inputs: Any = task.segments if flowing else x
        state = population.advance(
            state, inputs[kept], y[kept], draw(STEPS_PER_CALL), rates, penalties
        )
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
