"""From a trained network to its equations: polished, or rounded as in the paper."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import keras
import numpy as np
import sympy as sp

from symanntex_keras.checks import check_array
from symanntex_keras.network.readout import predict, read_out, verify
from symanntex_keras.network.signature import Columns, count_columns
from symanntex_keras.symbolic import rounding
from symanntex_keras.symbolic.equations import Equations
from symanntex_keras.training.polish import Evidence, Polisher

# The corrected AIC of even one parameter needs four rows.
MIN_ROWS = 4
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
    tolerances: Iterable[float] = rounding.TOLERANCES,
    inputs: Iterable[str] = (),
    time: str | None = None,
    discrete: bool = False,
    targets: Iterable[str] | None = None,
) -> Equations:
    """The equations of a trained network, as `AICSelection` gives them. The model stays as it is.

    Args:
        model: A model that `to_equations` can read, which may be a part of a larger one.
        x: Its inputs (rows, columns).
        y: What it should give (rows, outputs). With None, as for a part whose outputs nobody has
            measured, the result is the simplest form within about 1% of the model itself.
        names: The columns of x. This and the last four are as in `to_equations`.
        polish: Refit, prune and snap the network, and round each constant by its own error.
            With False, round at each tolerance and keep the lowest AIC, as the paper does.
        tolerances: By default the paper's eleven, from 0.01 to 1.

    Example:
        >>> rough = sx.Equations(["-2.9*x + 0.02*x^2"], ["x"]).to_keras()
        >>> x = np.linspace(-1, 1, 32)[:, None]
        >>> print(sx.select_equations(rough, x, -3 * x))
        dx/dt = -3 x
    """
    columns = Columns.of(model, names, inputs=inputs, time=time, discrete=discrete, targets=targets)
    return _select(model, columns, x, y, _check_tolerances(tolerances), polish)[0]


class AICSelection(keras.callbacks.Callback):
    """When training ends, turn the network into equations.

    List it after any callback that restores weights, such as `EarlyStopping`. The arguments are
    those of `select_equations`.

    Attributes:
        equations: The result, once training has ended.
        candidates: One `Rounding` for each tolerance whose rounding is finite. With
            `polish=False`, the result is the one with the lowest AIC.

    Example:
        >>> x = np.linspace(-1, 1, 32)[:, None]
        >>> model = keras.Sequential([keras.Input((1,)), sx.LinearComb()])
        >>> model.compile(keras.optimizers.SGD(0.5), "mse")
        >>> aic = sx.AICSelection(x, -3 * x, names=["x"])
        >>> _ = model.fit(x, -3 * x, epochs=5, callbacks=[aic], verbose=0)
        >>> print(aic.equations)
        dx/dt = -3 x
    """

    def __init__(
        self,
        x: Any,
        y: Any,
        names: Iterable[str] | None = None,
        *,
        polish: bool = True,
        tolerances: Iterable[float] = rounding.TOLERANCES,
        inputs: Iterable[str] = (),
        time: str | None = None,
        discrete: bool = False,
        targets: Iterable[str] | None = None,
    ) -> None:
        super().__init__()
        self.x, self.y = check_pairs(x, y, MIN_ROWS)
        self.polish, self.tolerances = polish, _check_tolerances(tolerances)
        self._kind: dict = {
            "inputs": inputs,
            "time": time,
            "discrete": discrete,
            "targets": targets,
        }
        self.names = Columns.given(self.x.shape[1], names, **self._kind).names
        self._names = None if names is None else self.names
        self.equations: Equations | None = None
        self.candidates: list[Rounding] = []

    def on_train_begin(self, logs: dict | None = None) -> None:
        # A model that cannot be read out should be refused before it has trained for an hour.
        check_array(self.x, "x", columns=count_columns(self.model, "inputs"))
        check_array(self.y, "y", columns=count_columns(self.model, "outputs"))
        self._columns = Columns.of(self.model, self._names, **self._kind)
        self._columns.equations([sp.S.Zero] * len(_read(self.model, self._columns, self.x)))

    def on_train_end(self, logs: dict | None = None) -> None:
        self.equations, self.candidates = _select(
            self.model, self._columns, self.x, self.y, self.tolerances, self.polish
        )


def _select(
    model: keras.Model, columns: Columns, x: Any, y: Any, tolerances: Sequence[float], polish: bool
) -> tuple[Equations, list[Rounding]]:
    x = check_array(x, "x", columns=len(columns.names))
    network, own = _read(model, columns, x), predict(model, columns, x)
    x, y = check_pairs(x, check_array(own if y is None else y, "y", columns=len(network)), MIN_ROWS)
    if np.allclose(y, own, rtol=1e-5, atol=1e-6 * np.abs(y).max()):
        # A network explains its own outputs perfectly, leftovers and all. Each row therefore comes
        # twice, too high and too low.
        error = OWN_ERROR * np.sqrt(np.mean(y**2, axis=0))
        x, y = np.vstack([x, x]), np.vstack([y + error, y - error])
    candidates = score_roundings(network, columns, x, y, tolerances)
    if not polish:
        return choose(candidates).equations, candidates
    return polish_best([network], [candidates], columns, Evidence(x, y))[1], candidates


def _read(model: keras.Model, columns: Columns, x: np.ndarray) -> list[sp.Expr]:
    network = read_out(model, columns)
    verify(model, columns, network, x[:: max(1, len(x) // CHECKED_ROWS)])
    return network


def polish_best(
    networks: list[list[sp.Expr]],
    tables: list[list[Rounding]],
    columns: Columns,
    evidence: Evidence,
) -> tuple[int, Equations]:
    """The network whose equations are best, and those. Each network's own rounding competes too."""
    polisher = Polisher(evidence, columns.names, networks)
    entries = [(index, polisher.polish(network)) for index, network in enumerate(networks)]
    entries += [
        (index, min(table, key=lambda each: each.aic).equations.sympy())
        for index, table in enumerate(tables)
        if table
    ]
    scores = [polisher.score(expressions) for _, expressions in entries]
    if not math.isfinite(min(scores)):
        raise ValueError("No form of the network is finite on the data. Scale them nearer to 1.")
    # The first that is as good as the best, so that a rounding wins only by a clear margin.
    index, expressions = next(
        e for e, s in zip(entries, scores, strict=True) if s < min(scores) + 2
    )
    return index, columns.equations(expressions)


def score_roundings(
    network: Sequence[sp.Expr],
    columns: Columns,
    x: np.ndarray,
    y: np.ndarray,
    tolerances: Iterable[float] = rounding.TOLERANCES,
) -> list[Rounding]:
    """Round a network's expressions at each tolerance, and score the result on the data."""
    try:
        expanded = rounding.expand(network)
    except (ArithmeticError, ValueError):
        return []  # A coefficient is beyond any float.
    candidates = []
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


def choose(candidates: Sequence[Rounding]) -> Rounding:
    """The candidate with the lowest AIC."""
    if not any(math.isfinite(candidate.aic) for candidate in candidates):
        raise ValueError(
            "No rounding of the network has an AIC: each has too many parameters for so few rows, "
            "or is not finite on the data. Give more rows, train for longer, or use fewer layers."
        )
    return min(candidates, key=lambda candidate: candidate.aic)


def check_pairs(x: Any, y: Any, min_rows: int) -> tuple[np.ndarray, np.ndarray]:
    """Return finite inputs and targets with the same, sufficient number of rows."""
    x, y = check_array(x, "x"), check_array(y, "y")
    if len(x) != len(y):
        raise ValueError(
            f"x has {len(x)} rows, but y has {len(y)}. Give one row of each for every sample."
        )
    if len(x) < min_rows:
        raise ValueError(f"Too few rows: x has {len(x)}, and at least {min_rows} are needed.")
    return x, y
