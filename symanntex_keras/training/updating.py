"""Make a model's weights hold the equations that were chosen for it.

Each term is given a unit if the model has one for it. Otherwise the weights are fitted to the
equations' values by least squares.
"""

import warnings
from collections.abc import Sequence
from functools import cache, partial
from typing import Any

import keras
import numpy as np
import sympy as sp
from scipy.optimize import least_squares

from symanntex_keras.network.readout import floats, predict, read_layer, read_out
from symanntex_keras.network.signature import Columns
from symanntex_keras.operators import BUILT_IN
from symanntex_keras.symbolic import tree
from symanntex_keras.symbolic.equations import Equations
from symanntex_keras.training.placement import Units, place
from symanntex_keras.training.wiring import Evaluator, Kind, Network, Unit, Weight

# A model within this share of each output agrees with its equations. Rounding in float32 stays
# below it unless large terms cancel.
AGREEMENT = 2e-3
# If the relative error of the outputs is below this, the weights hold the equations exactly.
EXACT = 1e-6
# A dense network gains little after this many steps, each of which factors its Jacobian.
MAX_STEPS = 40
# The rows that are fitted: several for each weight of the default network.
FITTED_ROWS = 600
# After an exact fit, weights below these shares of their layer's largest are tried at zero.
PRUNING_SHARES = (0.1, 0.01, 0.001)


def update_model(model: keras.Model, columns: Columns, equations: Equations, x: np.ndarray) -> None:
    """Write the equations into the trainable weights, or warn and keep the nearest weights on x."""
    values = columns.evaluate(equations, x)
    finite = np.isfinite(values).all(axis=1)
    x, values = x[finite], values[finite]
    units, trained = Units(model, columns), [v.numpy() for v in model.trainable_weights]

    def gap() -> float:
        for variable in model.trainable_weights:
            if variable.constraint:
                variable.assign(variable.constraint(variable.value))
        misses = np.linalg.norm(predict(model, columns, x) - values, axis=0)
        shares = misses / np.maximum(np.linalg.norm(values, axis=0), np.finfo(float).tiny)
        return float(np.nan_to_num(shares, nan=np.inf).max())

    plan, held = place(units, equations.sympy(), columns.names, x)
    units.fill(plan)
    if held and gap() < AGREEMENT:
        return
    if trained:
        fitter = _WeightFitter(model, columns, x, values)
        start = np.concatenate([weights.ravel() for weights in trained]).astype(float)
        held = fitter.fit([start, fitter.current()] if plan else [start])
    if (share := gap()) >= AGREEMENT or (trained and not held):
        warnings.warn(
            f"The model's trainable units cannot hold these equations:\n{equations}\nIt has the "
            f"nearest weights that were found, which differ from them by {100 * share:.2g}% on the "
            "data, and may differ by more elsewhere. Build it with a further stack, more layers or "
            "`adapt=(x, y)`, or deploy `equations.to_keras()`, which is exact.",
            stacklevel=4,
        )


class _WeightFitter:
    """Fits the trainable weights of a model to values (rows, outputs) on x (rows, columns)."""

    def __init__(self, model: keras.Model, columns: Columns, x: np.ndarray, y: np.ndarray) -> None:
        self.variables = model.trainable_weights
        symbols = {id(v): _symbols(index, v.shape) for index, v in enumerate(self.variables)}
        read = partial(read_layer, entries=lambda v: symbols.get(id(v), floats(v)))
        weights = [symbol for table in symbols.values() for symbol in table.flat]
        self.network = _wired(read_out(model, columns, read), columns.names, weights)
        rows = np.random.default_rng(0).permutation(len(x))[:FITTED_ROWS]
        self.evaluator = Evaluator(self.network, np.vstack([x[rows].T, np.ones(len(rows))]))
        lengths = np.linalg.norm(y[rows], axis=0)[:, None]
        self.y, self.lengths = y[rows].T, np.where(lengths > 0, lengths, 1)

    def current(self) -> np.ndarray:
        """The model's weights as they stand, (weights,)."""
        return np.concatenate([floats(variable).ravel() for variable in self.variables])

    @np.errstate(all="ignore")
    def fit(self, starts: Sequence[np.ndarray]) -> bool:
        """Give the model the best weights that the starts lead to, and say if they are exact."""
        weights = min(
            (self._fitted(each, np.ones(len(each), bool)) for each in starts), key=self._gap
        )
        if exact := self._gap(weights) < EXACT:
            sizes = [np.abs(part).ravel() / np.abs(part).max() for part in self._split(weights)]
            kept = (np.concatenate(sizes) > share for share in PRUNING_SHARES)
            trials = (self._fitted(weights * free, free) for free in kept)
            weights = next((trial for trial in trials if self._gap(trial) < EXACT), weights)
        for variable, part in zip(self.variables, self._split(weights), strict=True):
            variable.assign(part)
        return exact

    def _split(self, weights: np.ndarray) -> list[np.ndarray]:
        ends = np.cumsum([np.prod(variable.shape, dtype=int) for variable in self.variables])
        parts = zip(np.split(weights, ends[:-1]), self.variables, strict=True)
        return [part.reshape(variable.shape) for part, variable in parts]

    def _member(self, weights: np.ndarray) -> np.ndarray:
        return np.concatenate([weights, self.network.values[len(weights) :]])[None]

    def _errors(self, weights: np.ndarray) -> np.ndarray:
        return ((self.evaluator.outputs(self._member(weights))[0] - self.y) / self.lengths).ravel()

    def _gap(self, weights: np.ndarray) -> float:
        return float(np.nan_to_num(np.linalg.norm(self._errors(weights)), nan=np.inf))

    def _fitted(self, start: np.ndarray, free: np.ndarray) -> np.ndarray:
        def whole(values: np.ndarray) -> np.ndarray:
            weights = start.copy()
            weights[free] = values
            return weights

        def slopes(values: np.ndarray) -> np.ndarray:
            table = self.evaluator.linearize(self._member(whole(values)))[1][0, free] / self.lengths
            return np.nan_to_num(table.reshape(len(values), -1).T, posinf=0, neginf=0)

        if not (free.any() and np.isfinite(self._errors(start) ** 2).all()):
            return start
        # A trust region in the weights' own units leaves unused units as they are.
        fit = least_squares(
            lambda values: self._errors(whole(values)),
            start[free],
            slopes,
            gtol=None,
            max_nfev=MAX_STEPS,
        )
        return whole(fit.x)


def _symbols(variable: int, shape: tuple) -> np.ndarray:
    count = int(np.prod(shape))
    return np.array([sp.Dummy(f"w{variable}", real=True) for _ in range(count)]).reshape(shape)


def _wired(expressions: list[sp.Expr], names: Sequence[str], weights: list[Any]) -> Network:
    """A network of the inputs and the constant 1, whose first units are the free weights."""
    one = len(names)
    units = [Unit("linear", (Weight(one),)) for _ in weights]
    places = {s: place for place, s in enumerate([*map(tree.symbol, names), sp.S.One, *weights])}

    def unit(kind: Kind, *sources: int, value: float = 1.0) -> int:
        units.append(Unit(kind, tuple(Weight(source, value, False) for source in sources)))
        return one + len(units)

    @cache
    def node(expr: sp.Expr) -> int:
        if expr in places:
            return places[expr]
        if expr.is_Atom:
            return unit("linear", one, value=float(expr))
        if expr.is_Add or expr.is_Mul:
            return unit("linear" if expr.is_Add else "product", *map(node, expr.args))
        if expr.is_Pow and expr.exp.is_Integer:
            product = unit("product", *[node(expr.base)] * abs(int(expr.exp)))
            return product if expr.exp >= 0 else unit(BUILT_IN["reciprocal"], product)
        if expr.is_Pow:
            size = unit("power", node(expr.base))  # Never quite zero, as in `PolyComb`.
            growth = unit("product", unit(BUILT_IN["log"], size), node(expr.exp))
            return unit(BUILT_IN["exp"], growth)
        if (call := tree.as_call(expr)) is None:
            raise ValueError(f"The trainer has no unit for {expr.func}.")
        return unit(call[0], node(call[1]))

    outputs = tuple(map(node, expressions))
    return Network(one + 1, tuple(units), outputs)
