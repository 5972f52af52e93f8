"""The paper's choice of equations: round at each tolerance, and keep the lowest AIC."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import keras
import numpy as np

from symanntex_keras.checks import check_array, check_names
from symanntex_keras.network.readout import as_equations, count_columns, read_out
from symanntex_keras.symbolic import rounding
from symanntex_keras.symbolic.equations import Equations

# The corrected AIC of even one parameter needs four rows.
MIN_ROWS = 4


@dataclass(frozen=True)
class Rounding:
    """The network rounded at one tolerance, with its size, its error and its score."""

    tolerance: float
    parameters: int
    mse: float
    aic: float
    equations: Equations


class AICSelection(keras.callbacks.Callback):
    """When training ends, round the network at each tolerance and keep the lowest AIC.

    List it after any callback that restores weights, such as `EarlyStopping`.

    Args:
        x: The inputs (rows, inputs) on which to score.
        y: The targets (rows, outputs).
        names: One name for each column of x.
        tolerances: By default the paper's eleven, from 0.01 to 1.

    Attributes:
        equations: The winner, once training has ended.
        candidates: One `Rounding` for each tolerance whose rounding is finite.

    Example:
        >>> x = np.linspace(-1, 1, 32)[:, None]
        >>> model = keras.Sequential([keras.Input((1,)), sx.LinearComb()])
        >>> model.compile(keras.optimizers.SGD(0.5), "mse")
        >>> aic = sx.AICSelection(x, -3 * x, names=["x"])
        >>> _ = model.fit(x, -3 * x, epochs=30, callbacks=[aic], verbose=0)
        >>> print(aic.equations)
        dx/dt = -3 x
    """

    def __init__(
        self,
        x: Any,
        y: Any,
        names: Iterable[str] | None = None,
        *,
        tolerances: Iterable[float] = rounding.TOLERANCES,
    ) -> None:
        super().__init__()
        self.x, self.y = check_pairs(x, y, MIN_ROWS)
        self.names = check_names(names, self.x.shape[1])
        self.tolerances = tuple(check_array(list(tolerances), "tolerances").ravel().tolist())
        if min(self.tolerances) <= 0:
            raise ValueError(f"Tolerances must be above 0, but one is {min(self.tolerances)}.")
        self.equations: Equations | None = None
        self.candidates: list[Rounding] = []

    def on_train_begin(self, logs: dict | None = None) -> None:
        # A model that cannot be read out should be refused before it has trained for an hour.
        check_array(self.x, "x", columns=count_columns(self.model, "inputs"))
        check_array(self.y, "y", columns=count_columns(self.model, "outputs"))
        read_out(self.model, self.names)

    def on_train_end(self, logs: dict | None = None) -> None:
        self.candidates = score_roundings(self.model, self.x, self.y, self.names, self.tolerances)
        self.equations = choose(self.candidates).equations


def score_roundings(
    model: keras.Model,
    x: np.ndarray,
    y: np.ndarray,
    names: Sequence[str],
    tolerances: Iterable[float] = rounding.TOLERANCES,
) -> list[Rounding]:
    """Round a model at each tolerance, and score the result on the data."""
    expanded = rounding.expand(read_out(model, names))
    candidates = []
    for tolerance in tolerances:
        try:
            expressions = rounding.round_expressions(expanded, tolerance)
        except (ArithmeticError, ValueError):
            continue  # Rounding left a division by zero, or the logarithm of zero.
        equations = as_equations(expressions, names)
        with np.errstate(all="ignore"):
            mse = float(np.mean(np.sum((equations(x) - y) ** 2, axis=1)))
        parameters = rounding.count_parameters(expressions)
        aic = rounding.corrected_aic(mse, parameters, len(x))
        candidates.append(Rounding(tolerance, parameters, mse, aic, equations))
    return candidates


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
