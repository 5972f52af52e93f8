"""The states at which nothing changes, found by Newton's method from many starts in a box."""

import warnings
from dataclasses import dataclass

import numpy as np

from symanntex_keras.symbolic.linearization import Steady

# The number of random starts, which is enough for all 64 equilibria of six competing species.
STARTS = 2_000
# Half of the starts are drawn toward 0 by up to this many decades, since a box is often generous.
DECADES = 8
# At a triple root a step removes only a third of the distance.
MAX_ITERATIONS = 120
# The longest step, as a share of the box, which keeps Newton's method near its start.
MAX_STEP = 0.25
# The relative size of rounding errors, in a number or in the box's width.
ROUNDING = 1e-14
# Roots whose relative difference is below this are the same. Rounding moves a triple root by 1e-5.
DISTINCT = 1e-4
# Near 0, differences are taken relative to this share of the box's width.
MIN_SCALE = 1e-7
# A Jacobian is singular if its condition number exceeds the inverse of this.
SINGULAR = 1e-10
# A curve or a surface of equilibria is sampled at this spacing, as a share of the box.
SPACING = 0.2


@dataclass(frozen=True, eq=False)
class Equilibrium:
    """A state at which nothing changes.

    Attributes:
        state: (states,).
        eigenvalues: Those of the Jacobian there, complex, with the least stable first. With
            delays, the leading roots of the characteristic equation, at most two for each state.
        stable: Whether every small disturbance dies out, as the slopes there and close by show.
        isolated: False for one of a curve or a surface of equilibria, as a conserved total gives.
            `stable` then speaks of disturbances off that curve.
    """

    state: np.ndarray
    eigenvalues: np.ndarray
    stable: bool
    isolated: bool = True


def find_equilibria(
    steady: Steady, low: np.ndarray, high: np.ndarray, *, discrete: bool
) -> list[Equilibrium]:
    """The equilibria between `low` and `high`, both (states,), in the order of their states."""
    search = _Search(steady, low, high, discrete)
    found = []
    with np.errstate(all="ignore"):
        roots = search.solve(search.starts())
        # Among copies of a root, prefer one with exact zeros or on the box's lower edge.
        roots = roots[np.argsort(-((roots == 0) | (roots == low)).sum(axis=1), kind="stable")]
        while len(roots):
            root, freedom = roots[0], search.freedom(roots[0])
            found.append(search.describe(root, freedom))
            same = search.within(roots, root, search.resolution(root))
            if freedom:
                near = search.within(roots, root, SPACING * search.width)
                same[near] |= search.nullity(roots[near]) > 0
            roots = roots[~same]
    if not all(each.isolated for each in found):
        warnings.warn(
            "Some equilibria form a curve or a surface, as they do when a total is conserved. "
            "Only samples of it are listed, and their `isolated` is False.",
            stacklevel=3,
        )
    return sorted(found, key=lambda each: tuple(np.round(each.state / search.width, 9)))


class _Search:
    def __init__(self, steady: Steady, low: np.ndarray, high: np.ndarray, discrete: bool) -> None:
        self.steady, self.low, self.high, self.discrete = steady, low, high, discrete
        self.width = high - low

    def starts(self) -> np.ndarray:
        random, shape = np.random.default_rng(0), (STARTS, len(self.low))
        even, origin = random.uniform(self.low, self.high, shape), np.clip(0, self.low, self.high)
        # Where a species is extinct a state is exactly 0.
        shrink = 10 ** -random.uniform(0, DECADES, shape) * random.integers(0, 2, shape)
        shrunk = random.random(shape) < np.arange(STARTS)[:, None] % 2 * random.random((STARTS, 1))
        return np.where(shrunk, origin + shrink * (even - origin), even)

    def solve(self, starts: np.ndarray) -> np.ndarray:
        """The roots that Newton's method reaches from some starts, (roots, states)."""
        states, before = starts.copy(), starts.copy()
        moving = np.arange(len(starts))
        for _ in range(MAX_ITERATIONS):
            here = states[moving]
            residuals, jacobians = self._residuals(here)
            real = np.isfinite(residuals).all(axis=1)
            ahead = np.clip(here + self._steps(residuals, jacobians), self.low, self.high)
            # A step that has left the region where the equations are real is halved.
            states[moving] = np.where(real[:, None], ahead, (here + before[moving]) / 2)
            before[moving[real]] = here[real]
            moving = moving[(np.abs(states[moving] - here) > self._rounding(here)).any(axis=1)]
            if not moving.size:
                break
        zeroed = np.where(np.abs(states) < DISTINCT * MIN_SCALE * self.width, 0.0, states)
        zeroed = np.clip(zeroed, self.low, self.high)
        exact = self._is_root(zeroed)
        return np.where(exact[:, None], zeroed, states)[exact | self._is_root(states)]

    def freedom(self, root: np.ndarray) -> int:
        """The dimension of the set of equilibria that a root belongs to."""
        nullity = int(self.nullity(root[None])[0])
        if not nullity:
            return 0
        # A double root is singular too, but there Newton's method comes back from every side.
        reach = np.sqrt(DISTINCT) * self.width
        others = self.solve(self._around(root, reach))
        others = others[self.within(others, root, 2 * reach)]
        return 0 if self.within(others, root, reach / 10).all() else nullity

    def nullity(self, states: np.ndarray) -> np.ndarray:
        scaled = self._scaled(self._residuals(states)[1])[0]
        scaled /= np.abs(scaled).max(axis=1, keepdims=True) + np.finfo(float).tiny
        return (np.linalg.svd(scaled, compute_uv=False) < SINGULAR).sum(axis=1)

    def describe(self, root: np.ndarray, freedom: int) -> Equilibrium:
        eigenvalues = self.steady.eigenvalues(root)
        order = np.lexsort([-eigenvalues.imag, -self._growth(eigenvalues)])
        # Nearby states are checked too, since at a double root the eigenvalue is only rounding
        # error.
        beside = self._around(root, self.resolution(root) / 100)
        growth = np.array(
            [self._leading(self.steady.eigenvalues(s), 0) for s in beside if not freedom]
        )
        if own := self._leading(eigenvalues, freedom):
            growth = np.append(growth, own)
        stable = bool((growth < 0).any() and not (growth >= 0).any())
        return Equilibrium(root, eigenvalues[order][: 2 * len(root)], stable, not freedom)

    def resolution(self, root: np.ndarray) -> np.ndarray:
        return DISTINCT * np.clip(np.abs(root), MIN_SCALE * self.width, self.width)

    @staticmethod
    def within(states: np.ndarray, centre: np.ndarray, reach: np.ndarray) -> np.ndarray:
        return (np.abs(states - centre) <= reach).all(axis=1)

    def _growth(self, eigenvalues: np.ndarray) -> np.ndarray:
        return np.abs(eigenvalues) - 1 if self.discrete else eigenvalues.real

    def _leading(self, eigenvalues: np.ndarray, freedom: int) -> float:
        """The fastest growth off the set of equilibria, which is 0 if rounding could explain it."""
        growth = self._growth(eigenvalues)
        off = growth[np.argsort(np.abs(growth))[freedom:]]
        leading = off.max() if off.size else 0.0
        return 0.0 if abs(leading) <= ROUNDING * np.abs(eigenvalues).max() else leading

    @staticmethod
    def _around(root: np.ndarray, reach: np.ndarray) -> np.ndarray:
        return root + np.vstack([np.diag(reach), -np.diag(reach)])

    def _rounding(self, states: np.ndarray) -> np.ndarray:
        return ROUNDING * (np.abs(states) + MIN_SCALE * self.width)

    def _residuals(self, states: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        values, jacobians = self.steady.evaluate(states)
        jacobians = np.where(np.isfinite(jacobians), jacobians, 0.0)
        return values - self.discrete * states, jacobians - self.discrete * np.eye(len(self.low))

    def _scaled(self, jacobians: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Jacobians by shares of the box, with each row divided by its size, and those sizes."""
        sizes = np.abs(jacobians * self.width).max(axis=2)
        sizes = np.where(sizes > 0, sizes, 1.0)
        return np.nan_to_num(jacobians * self.width / sizes[..., None]), sizes

    def _steps(self, residuals: np.ndarray, jacobians: np.ndarray) -> np.ndarray:
        scaled, sizes = self._scaled(jacobians)
        steps = np.nan_to_num(-np.linalg.pinv(scaled) @ (residuals / sizes)[..., None])[..., 0]
        return self.width * steps / np.maximum(1, np.abs(steps).max(axis=1)[:, None] / MAX_STEP)

    def _is_root(self, states: np.ndarray) -> np.ndarray:
        """Whether rounding, of the terms or of the state, explains what is left."""
        residuals, jacobians = self._residuals(states)
        allowed = ROUNDING * self.steady.term_sizes(states)
        allowed += (np.abs(jacobians) @ self._rounding(states)[..., None])[..., 0]
        return (np.isfinite(residuals) & (np.abs(residuals) <= allowed)).all(axis=1)
