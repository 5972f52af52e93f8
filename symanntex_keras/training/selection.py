"""From a trained network to its equations: polished, or rounded as in the paper."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import keras
import numpy as np
import sympy as sp

from symanntex_keras.checks import as_floats, as_names, by_name, check_array, outputs_by_name
from symanntex_keras.network.differences import derivatives_in
from symanntex_keras.network.flow import Flow
from symanntex_keras.network.readout import predict, read_out, verify
from symanntex_keras.network.signature import Columns, count_columns
from symanntex_keras.symbolic import rounding
from symanntex_keras.symbolic.equations import Equations
from symanntex_keras.training.placement import Units
from symanntex_keras.training.polish import Evidence, polished
from symanntex_keras.training.shortfalls import warn_of_shortfalls
from symanntex_keras.training.tasks import Segments, Task, check_pairs, headings
from symanntex_keras.training.updating import update_model

# The read-out is checked against the model on about this many rows.
CHECKED_ROWS = 32
# Where a network's own outputs stand in for y, they are trusted to this share of their size.
OWN_ERROR = 0.01


@dataclass(frozen=True)
class Rounding:
    """The network rounded at one tolerance, with its size, its error and its score."""

    tolerance: float
    parameters: int
    mse: float
    aic: float
    equations: Equations


def select_equations(
    model: keras.Model,
    x: Any,
    y: Any = None,
    names: Iterable[str] | None = None,
    *,
    polish: bool = True,
    update_weights: bool = False,
    tolerances: Iterable[float] = rounding.TOLERANCES,
    inputs: Iterable[str] = (),
    time: str | None = None,
    discrete: bool = False,
    targets: Iterable[str] | None = None,
) -> Equations:
    """The equations of a trained network, as `AICSelection` gives them.

    A warning says if they leave far more than the noise, or have terms that cancel.

    Args:
        model: A model that `to_equations` can read, which may be a part of a larger one. Of a model
            with one `Flow`, that is its field.
        x: Its inputs (rows, columns), or `Segments`, which also stand for y and the names.
            After `AppendDerivatives`, x and y are fields (batch, nx[, ny], fields).
        y: What it should give (rows, outputs). With None, as for a part whose outputs nobody has
            measured, the result is the simplest form within about 1% of the model itself.
        names: The columns of x. This and the last four are as in `to_equations`.
        polish: Refit, prune and snap the network, and round each constant by its own error.
            With False, round at each tolerance and keep the lowest AIC, as the paper does.
        update_weights: Write the polished equations into the model's trainable weights. If its
            units cannot hold them, it gets the nearest weights, with a warning.
        tolerances: By default the paper's eleven, from 0.01 to 1.

    Example:
        >>> rough = sx.Equations(["-2.9*x + 0.02*x^2"], ["x"]).to_keras()
        >>> x = np.linspace(-1, 1, 32)[:, None]
        >>> print(sx.select_equations(rough, x, -3 * x))
        dx/dt = -3 x
    """
    kind = {"inputs": inputs, "time": time, "discrete": discrete, "targets": targets}
    model, tolerances = _field_of(model), _check_tolerances(tolerances)
    task = _task(model, x, y, names, kind)
    network = _read(model, task)
    if polish:
        return polish_model(model, [network], task, update_weights)
    return round_model(score_roundings(network, task, tolerances), task)


class AICSelection(keras.callbacks.Callback):
    """When training ends, turn the network into equations, and make its weights hold them.

    List it after any callback that restores weights, such as `EarlyStopping`. The arguments are
    those of `select_equations`. `update_weights=False` or `polish=False` leaves the weights as the
    optimizer left them.

    Attributes:
        equations: The result, once training has ended.
        candidates: One `Rounding` of the optimizer's weights for each tolerance at which it is
            finite. With `polish=False`, the result is the one with the lowest AIC.

    Example:
        >>> x = np.linspace(-1, 1, 32)[:, None]
        >>> model = keras.Sequential([keras.Input((1,)), sx.LinearComb()])
        >>> model.compile(keras.optimizers.SGD(0.5), "mse")
        >>> aic = sx.AICSelection(x, -3 * x, names=["x"])
        >>> _ = model.fit(x, -3 * x, epochs=5, callbacks=[aic], verbose=0)
        >>> print(aic.equations)
        dx/dt = -3 x
        >>> model.get_weights()[0].tolist()
        [[-3.0]]
    """

    def __init__(
        self,
        x: Any,
        y: Any = None,
        names: Iterable[str] | None = None,
        *,
        polish: bool = True,
        update_weights: bool = True,
        tolerances: Iterable[float] = rounding.TOLERANCES,
        inputs: Iterable[str] = (),
        time: str | None = None,
        discrete: bool = False,
        targets: Iterable[str] | None = None,
    ) -> None:
        super().__init__()
        self.polish, self.update_weights = polish, update_weights
        self.tolerances = _check_tolerances(tolerances)
        kind: dict = {"inputs": inputs, "time": time, "discrete": discrete, "targets": targets}
        if isinstance(x, Segments):
            task = _series_task(x, y, names, kind)
            self.x, self.y, self.names = task.x, task.y, task.columns.names
        elif getattr(x, "ndim", 0) > 2:
            self.x, self.y, self.names = x, y, () if names is None else as_names(names)
        else:
            self.x, self.y = check_pairs(x, y)
            self.names = Columns.given(self.x.shape[1], names, **kind).names
        self._given = x, y, None if names is None else self.names, kind
        self.equations: Equations | None = None
        self.candidates: list[Rounding] = []

    def on_train_begin(self, logs: dict | None = None) -> None:
        # A model that cannot be read out should be refused before it has trained for an hour.
        model = _field_of(self.model)
        task = _task(model, *self._given)
        task.columns.equations([sp.S.Zero] * len(_read(model, task)))

    def on_train_end(self, logs: dict | None = None) -> None:
        model = _field_of(self.model)
        task = _task(model, *self._given)
        network = _read(model, task)
        self.candidates = score_roundings(network, task, self.tolerances)
        if self.polish:
            self.equations = polish_model(model, [network], task, self.update_weights)
        else:
            self.equations = round_model(self.candidates, task)


def polish_model(
    model: keras.Model, networks: list[list[sp.Expr]], task: Task, update_weights: bool
) -> Equations:
    """The best equations that some trained networks lead to. Each has the layers of `model`."""
    capacity = Units(model, task.columns).capacity
    found = polished(networks, task.columns.names, task.evidence, capacity)
    equations = task.columns.equations(found)
    warn_of_shortfalls(equations, task.columns, task.evidence)
    if update_weights:
        update_model(model, task.columns, equations, task.x)
    return equations


def round_model(candidates: Sequence[Rounding], task: Task) -> Equations:
    """The equations of the rounding with the lowest AIC."""
    if not any(math.isfinite(candidate.aic) for candidate in candidates):
        raise ValueError(
            "No rounding of the network has an AIC: each has too many parameters for so few rows, "
            "or is not finite on the data. Give more rows, train for longer, or use fewer layers."
        )
    equations = min(candidates, key=lambda candidate: candidate.aic).equations
    warn_of_shortfalls(equations, task.columns, task.evidence)
    return equations


def _field_of(model: keras.Model) -> keras.Model:
    """The model itself, or the one field that it integrates."""
    layers = model._flatten_layers() if isinstance(model, keras.Layer) else ()
    fields = {id(layer.field): layer.field for layer in layers if isinstance(layer, Flow)}
    return next(iter(fields.values())) if len(fields) == 1 else model


def _task(model: keras.Model, x: Any, y: Any, names: Iterable[str] | None, kind: dict) -> Task:
    if isinstance(x, Segments):
        task = _series_task(x, y, names, kind)
        check_array(task.x, "x", columns=count_columns(model, "inputs"))
        check_array(task.y, "y", columns=count_columns(model, "outputs"))
        return task
    if layer := derivatives_in(model):
        x = keras.ops.convert_to_numpy(layer(as_floats(x, "x")))
        x, y = x.reshape(-1, x.shape[-1]), y if y is None else np.reshape(y, (x[..., 0].size, -1))
    rows = check_array(x, "x", columns=count_columns(model, "inputs"))
    columns = Columns.of(model, names, **kind)
    _check_order(x, by_name(x, columns.names, "x"), "x")
    _check_order(
        y, outputs_by_name(y, headings(x) or columns.states, columns.options["targets"]), "y"
    )
    own = predict(model, columns, rows)
    x, y = check_pairs(rows, check_array(own if y is None else y, "y", columns=own.shape[1]))
    if np.all(np.abs(y - own) <= 1e-5 * np.abs(own) + 1e-6 * np.abs(y).max(axis=0)):
        # A network fits its own outputs perfectly, so nothing would be pruned. Each row is
        # therefore given twice, slightly too high and too low, to act as noise.
        error = OWN_ERROR * np.sqrt(np.mean(y**2, axis=0))
        x, y = np.vstack([x, x]), np.vstack([y + error, y - error])
    return Task(columns, x, y, Evidence(x, y))


def _check_order(given: Any, matched: Any, what: str) -> None:
    if headings(given) != headings(matched):
        raise ValueError(
            f"{what} has the columns {headings(given)}, where {headings(matched)} are expected. A "
            "model reads its columns by position, so give them in that order, here and to `fit`."
        )


def _series_task(segments: Segments, y: Any, names: Iterable[str] | None, kind: dict) -> Task:
    if y is not None or names is not None or any(kind.values()):
        raise ValueError(
            "With `Segments` there is no y, and the columns have their names and roles already. "
            "Give `names`, `inputs` and `time` to `Segments`."
        )
    return segments._task


def _read(model: keras.Model, task: Task) -> list[sp.Expr]:
    network = read_out(model, task.columns)
    verify(model, task.columns, network, task.x[:: max(1, len(task.x) // CHECKED_ROWS)])
    return network


def score_roundings(
    network: Sequence[sp.Expr], task: Task, tolerances: Iterable[float] = rounding.TOLERANCES
) -> list[Rounding]:
    """Round a network's expressions at each tolerance, and score the result on the data."""
    try:
        expanded = rounding.expand(network)
    except (ArithmeticError, ValueError):
        return []  # A coefficient is beyond any float.
    columns, x, y, candidates = task.columns, task.x, task.y, []
    for tolerance in tolerances:
        try:
            expressions = rounding.round_expressions(expanded, tolerance)
        except (ArithmeticError, ValueError):
            continue  # Rounding left a division by zero, or the logarithm of zero.
        equations = columns.equations(expressions)
        with np.errstate(all="ignore"):
            mse = float(np.mean(np.sum((columns.evaluate(equations, x) - y) ** 2, axis=1)))
        parameters = rounding.count_parameters(expressions)
        aic = rounding.corrected_aic(mse, parameters, len(x))
        candidates.append(Rounding(tolerance, parameters, mse, aic, equations))
    return candidates


def _check_tolerances(tolerances: Iterable[float]) -> tuple[float, ...]:
    checked = tuple(check_array(list(tolerances), "tolerances").ravel().tolist())
    if min(checked) <= 0:
        raise ValueError(f"Tolerances must be above 0, but one is {min(checked)}.")
    return checked
