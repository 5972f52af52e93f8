"""Equations near one state: their Jacobians, and the rates of small disturbances."""

import warnings
from typing import Any

import numpy as np
import sympy as sp
from scipy.interpolate import BarycentricInterpolator

from symanntex_keras.symbolic.chain_rule import differentiate
from symanntex_keras.symbolic.drive import RightSides

# The past is collocated at this many Chebyshev points, which gives the rightmost roots of a
# delay equation to ten digits (Breda, Maset and Vermiglio, SIAM J. Sci. Comput. 27, 482, 2005).
PAST_POINTS = 32
# Collocation adds spurious roots. One that misses the characteristic equation by over this share is
# dropped.
MAX_RESIDUAL = 1e-3


class Steady:
    """Right-hand sides with the inputs and the time held, and a past that equals the present."""

    def __init__(self, sides: RightSides, u: np.ndarray, t: float = 0.0) -> None:
        self.sides = sides
        self._held = dict(zip(sides.input_kinds, u, strict=True))
        self._held |= {sides.time: np.float64(t)} if sides.time else {}
        self.lags = sorted({lag for name, lag in sides.delayed if name in sides.states})

    def evaluate(self, states: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The right-hand sides (rows, outputs), and their Jacobians (rows, outputs, states)."""
        values, slopes = self._with_slopes(states)
        return values, self._by(slopes, self.sides.states)

    def term_sizes(self, states: np.ndarray) -> np.ndarray:
        """The sum of the terms' magnitudes (rows, outputs), which rounding is a share of."""
        values, sizes = self._values(states), np.zeros((len(states), len(self.sides.expressions)))
        for output, expr in enumerate(self.sides.expressions):
            for term in sp.Add.make_args(expr):
                sizes[:, output] += np.abs(differentiate(term, values, ()).value)
        return sizes

    def matrices(self, state: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The slopes by the states (outputs, states), and by the inputs (outputs, inputs)."""
        slopes = self._with_slopes(state[None])[1][0]
        return self._by(slopes, self.sides.states), self._by(slopes, tuple(self.sides.input_kinds))

    def eigenvalues(self, state: np.ndarray) -> np.ndarray:
        """Those of the Jacobian or, with delays, the leading roots of the characteristic equation.

        Where a slope is not finite they are NaN.
        """
        slopes = self._with_slopes(state[None])[1][0]
        lagged = [self._by(slopes, self.sides.states, lag) for lag in (0.0, *self.lags)]
        if not np.isfinite(lagged).all():
            return np.full(len(state), np.nan, complex)
        roots = _delay_roots(lagged, self.lags) if self.lags else np.linalg.eigvals(lagged[0])
        return roots.astype(complex)

    def _values(self, states: np.ndarray) -> dict[str, Any]:
        values = dict(zip(self.sides.states, states.T, strict=True)) | self._held
        return values | {past.label: values[past.name] for past in self.sides.delayed}

    def _with_slopes(self, states: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        values, columns = self._values(states), self.sides.columns
        results = np.zeros((len(states), len(self.sides.expressions)))
        slopes = np.zeros((*results.shape, len(columns)))
        for output, expr in enumerate(self.sides.expressions):
            results[:, output], own = differentiate(expr, values, columns)
            for name, slope in own.items():
                slopes[:, output, columns.index(name)] = slope
        return results, slopes

    def _by(self, slopes: np.ndarray, names: tuple, lag: float | None = None) -> np.ndarray:
        """The slopes by some variables, as they were `lag` ago or summed over all their lags."""
        result = np.zeros((*slopes.shape[:-1], len(names)))
        sources = [(name, 0.0, name) for name in names]
        sources += [(*past, past.label) for past in self.sides.delayed if past.name in names]
        for name, own_lag, label in sources:
            if lag in (None, own_lag):
                result[..., names.index(name)] += slopes[..., self.sides.columns.index(label)]
        return result


def linearize(steady: Steady, state: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The matrices A and B at a state, or an error if they would misstate the dynamics."""
    for past in steady.sides.delayed:
        if past.name in steady.sides.states:
            raise ValueError(
                f"A and B cannot hold the delay in {past.label}. "
                "For the stability with that delay, use equilibria()."
            )
    with np.errstate(all="ignore"):
        values = steady.evaluate(state[None])[0]
        by_states, by_inputs = steady.matrices(state)
    if not np.isfinite(np.hstack([values.T, by_states, by_inputs])).all():
        raise ValueError(
            f"The equations have no finite slope at {state.tolist()}, as sqrt(x) has none at 0. "
            "Linearize at another state."
        )
    if steady.sides.delayed:
        labels = ", ".join(past.label for past in steady.sides.delayed)
        warnings.warn(f"B leaves out the dead time in {labels}. Add it to B's input.", stacklevel=3)
    return by_states, by_inputs


def _delay_roots(lagged: list[np.ndarray], lags: list[float]) -> np.ndarray:
    """The roots s of det(s - sum of J exp(-s lag)), given the Jacobians J at 0 and at `lags`."""
    times = max(lags) * (np.cos(np.linspace(0, np.pi, PAST_POINTS)) - 1) / 2
    basis = BarycentricInterpolator(times, np.eye(PAST_POINTS), rng=0)
    pairs, identity = list(zip((0.0, *lags), lagged, strict=True)), np.eye(len(lagged[0]))
    generator = np.kron(basis.derivative(times), identity)
    generator[: len(identity)] = sum(np.kron(basis(-lag), jacobian) for lag, jacobian in pairs)
    roots = np.linalg.eigvals(generator)[:, None, None]
    pull = sum(np.nan_to_num(jacobian * np.exp(-lag * roots)) for lag, jacobian in pairs)
    misses = np.linalg.svd(roots * identity - pull, compute_uv=False)[:, -1]
    misses /= np.abs(roots.ravel()) + 1 / max(lags)
    return roots.ravel()[(misses <= max(MAX_RESIDUAL, misses.min())) | (roots.ravel().real > 0)]
