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
from symanntex_keras.network.builder import SEED_LIMIT, build_model, column_scales
from symanntex_keras.network.flow import advance
from symanntex_keras.network.layers import PAPER_OPERATORS
from symanntex_keras.network.losses import SummedAbsoluteError
from symanntex_keras.network.readout import read_out
from symanntex_keras.operators import Operator, get_operators
from symanntex_keras.symbolic.equations import Equations
from symanntex_keras.training.population import Population
from symanntex_keras.training.segments import Ends
from symanntex_keras.training.selection import Rounding, polish_model, round_model, score_roundings
from symanntex_keras.training.tasks import Task, make_task

FOLDS = 5
# The paper's batch is the square root of the training rows, up to this.
MAX_BATCH_SIZE = 32
# Two held-out rows for each fold.
MIN_ROWS = 2 * FOLDS
# The most epochs that the paper uses. Its rounding needs that many.
PAPER_EPOCHS = 6400
# On scaled data Adam has settled after this many steps, and polishing does the rest.
POLISHED_STEPS = 20_000
# On outputs near 1, the paper's penalties prune a sine before it has found its frequency. On scaled
# data they therefore grow from zero over this share of the steps.
WARMING_SHARE = 0.4
# They stop at this share of their strength, since polishing removes what they leave.
SCALED_PENALTY = 0.3
# The returned model already holds the equations, so it is compiled with this share of the learning
# rate.
SETTLED_RATE = 0.01
# Steps between two moves of the progress bar: a fraction of a second, in which Ctrl-C must wait.
STEPS_PER_CALL = 1000
# Compiling takes seconds, so this many compiled networks are kept for later fits.
CACHED_DESIGNS = 8
# At a constant rate the weights keep fluctuating by more than the finest tolerances. The rate
# therefore falls to zero over this last share of the steps.
COOLING_SHARE = 0.2
# A series trains on the mean slopes of its segments. With `polish=False`, this last share of the
# steps goes through the integrator instead, which would blow up on an untrained network.
FLOW_SHARE = 0.1
# The paper's tolerances are absolute, and so round away a small coefficient on a large term. If a
# network's squared error is this many times below that of every rounding, finer ones are tried.
ROUNDING_LOSS_RATIO = 4.0
FINER_TOLERANCES = (1e-5, 1e-4, 1e-3)


@dataclass(frozen=True)
class KFoldResult:
    """What `fit_kfold` found.

    Attributes:
        model: The network whose weights hold the equations, compiled so that it can train further.
            With `update_weights=False` or `polish=False`, it is the best fold as Adam left it.
        equations: The polished form, or with `polish=False` the rounding with the lowest AIC.
        candidates: The best fold's roundings at every tolerance.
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
    epochs: int | None = None,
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
    update_weights: bool = True,
    seed: int | None = None,
    verbose: int = 1,
) -> KFoldResult:
    """Train five networks, each without a fifth of the rows, and keep the best equations.

    A warning says if they leave far more than the noise, or have terms that cancel.

    Args:
        x: The states (rows, states), or a list of such runs. DataFrames are matched by name.
        y: Their derivatives, or any targets (rows, outputs). Without it, x is a series, which is
            cut into `Segments`, and may have NaN for its missing cells.
        stacks: The paper's K.
        layers: The paper's L.
        t: The times (rows,), a list of them for each run, or one step.
        u: Sampled inputs (rows, inputs), or a list of them, taken to be smooth.
        epochs: The passes over each fold's rows. By default they make 20,000 steps, or with
            `polish=False` there are the paper's 6,400.
        learning_rate: Adam's rate, until it cools at the end.
        operators: The functions of `CommonOps`.
        loss: Any Keras loss, in place of `SummedAbsoluteError`.
        regularizer: Any Keras regularizer for every weight, in place of the paper's.
        names: One name for each column of x.
        inputs: The names of the columns of u, or of those columns of x that are inputs.
        time: The name of time, if the equations may use it.
        discrete: Learn a map, from each row to the next or to y.
        targets: The names of the columns of y, when they are not derivatives of the states.
        polish: Scale the data, and refit, prune and snap the networks. With False, train on the
            data as they are and only round, as the paper does.
        update_weights: Write the polished equations into the model. If its units cannot hold them,
            it gets the nearest weights, with a warning.
        seed: Fixes the folds, the batches and the initial weights.
        verbose: 0 hides the progress bar.

    Example:
        >>> x = np.linspace(-2, 2, 200)
        >>> print(sx.fit_kfold(x, -3 * x, epochs=200, names=["x"], seed=0, verbose=0).equations)
        dx/dt = -3 x
    """
    kind = {"inputs": inputs, "time": time, "discrete": discrete, "targets": targets}
    task = make_task(x, y, t, u, names, kind, MIN_ROWS)
    if epochs is not None or not polish:
        epochs = check_count(PAPER_EPOCHS if epochs is None else epochs, "epochs")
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
    # Scaling the data and not the networks lets one compiled program serve all data.
    x, y = (table / column_scales(table) if polish else table for table in (task.x, task.y))
    segments = None if polish or task.ends is None else _side_by_side(task.ends, y.shape[1])
    schedule = _Schedule(epochs, learning_rate, warming=polish)
    weights = _train(design, weights, x, y, segments, schedule, rng, verbose)
    model = design.build(0, adapt=(task.x, task.y)) if polish else models[0]

    def load(fold: int, into: keras.Model = model) -> keras.Model:
        into.set_weights([weight[fold] for weight in weights])
        return into

    def total_loss(fold: int) -> float:
        plain = load(fold, models[0])
        error = _population(design).loss(y.astype(plain.compute_dtype), plain(x))
        return float(error) + float(sum(plain.losses))

    losses = np.array([total_loss(fold) for fold in range(FOLDS)])
    folds = sorted(_finite_folds(losses), key=losses.__getitem__)
    networks = [read_out(load(fold), task.columns) for fold in folds]
    errors = [np.mean(np.sum((np.asarray(load(k)(task.x)) - task.y) ** 2, axis=1)) for k in folds]
    if polish:
        (candidates,) = _round(networks[:1], errors[:1], task)
        equations = polish_model(load(folds[0]), networks, task, update_weights)
    else:
        tables = _round(networks, errors, task)
        # The lowest loss can belong to a cheap imitation, such as abs(z) for z, which fits worse.
        best = int(np.argmin([min((c.aic for c in table), default=math.inf) for table in tables]))
        candidates, equations = tables[best], round_model(tables[best], task)
        load(folds[best])
    rate = learning_rate * (SETTLED_RATE if polish and update_weights else 1)
    model.compile(keras.optimizers.Adam(rate), design.loss or SummedAbsoluteError())
    return KFoldResult(model, equations, candidates, losses)


def _round(networks: list, errors: list[float], task: Task) -> list[list[Rounding]]:
    """Each network's roundings, given its own mean squared error."""
    tables = [score_roundings(network, task) for network in networks]
    rounded = min((each.mse for table in tables for each in table), default=math.inf)
    for network, error, table in zip(networks, errors, tables, strict=True):
        if ROUNDING_LOSS_RATIO * error < rounded:
            table[:0] = score_roundings(network, task, FINER_TOLERANCES)
    return tables


def _side_by_side(ends: Ends, states: int) -> np.ndarray:
    """Each segment's first row, the change in the columns that are not states, and its length."""
    return np.hstack([ends.first, (ends.last - ends.first)[:, states:], ends.length])


class _Schedule(NamedTuple):
    """The learning rate and the penalties' strength, by the share of the steps that are done."""

    epochs: int | None
    learning_rate: float
    warming: bool

    def rates(self, done: np.ndarray) -> np.ndarray:
        return self.learning_rate * np.clip((1 - done) / COOLING_SHARE, 0, 1)

    def penalties(self, done: np.ndarray) -> np.ndarray:
        warmed = SCALED_PENALTY * np.minimum(done / WARMING_SHARE, 1)
        return warmed if self.warming else np.ones_like(done)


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

    def build(self, seed: int, adapt: tuple | None = None) -> keras.Model:
        model = build_model(
            self.inputs,
            self.stacks,
            self.layers,
            num_outputs=self.outputs,
            operators=self.operators,
            adapt=adapt,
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


@lru_cache(CACHED_DESIGNS)
def _population(design: _Design, flowing: bool = False) -> Population:
    loss = design.loss or SummedAbsoluteError(
        dtype="float64" if "float64" in design.dtypes else None
    )

    def mean_slopes(field: Callable, columns: Any) -> Any:
        """Over each segment. The columns are those of `_side_by_side`."""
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
    x: np.ndarray,
    y: np.ndarray,
    segments: np.ndarray | None,
    schedule: _Schedule,
    rng: np.random.Generator,
    verbose: int,
) -> list[np.ndarray]:
    # The folds train in lockstep, so each must keep equally many rows.
    order, held_out = rng.permutation(len(x)), math.ceil(len(x) / FOLDS)
    kept = np.stack([np.roll(order, -(k * len(x) // FOLDS))[held_out:] for k in range(FOLDS)])
    rows = kept.shape[1]
    batch_size = min(math.isqrt(rows), MAX_BATCH_SIZE)
    steps = schedule.epochs * math.ceil(rows / batch_size) if schedule.epochs else POLISHED_STEPS
    calls = math.ceil(steps / STEPS_PER_CALL)
    draw = _batches(rows, batch_size, rng)

    state = _population(design).start(weights)
    console = Console(stderr=True)
    for call in track(range(calls), "Training five folds", console=console, disable=not verbose):
        # Every call is equally long, so that one program serves. Spare steps have a rate of zero.
        done = (call * STEPS_PER_CALL + np.arange(STEPS_PER_CALL)) / steps
        rates, penalties = schedule.rates(done), np.tile(schedule.penalties(done)[:, None], FOLDS)
        flowing = segments is not None and call >= max(1, math.floor((1 - FLOW_SHARE) * calls))
        population = _population(design, True) if flowing else _population(design)
        inputs: Any = segments if flowing else x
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


def _finite_folds(losses: np.ndarray) -> list[int]:
    diverged = ~np.isfinite(losses)
    if diverged.all():
        raise ValueError(
            f"All {FOLDS} folds diverged. Lower `learning_rate`, use fewer stacks, "
            "or leave `polish` on, which scales the data."
        )
    if diverged.any():
        message = f"Dropped {diverged.sum()} of {FOLDS} folds, which diverged."
        warnings.warn(message, RuntimeWarning, stacklevel=3)
    return np.flatnonzero(~diverged).tolist()
