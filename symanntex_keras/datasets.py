"""The paper's seven systems, and noisy samples of them or of your own vector field.

Example:
    >>> data = load("lorenz", seed=0)
    >>> data.x.shape, data.y.shape, data.names
    ((1000, 3), (1000, 3), ('x', 'y', 'z'))
"""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.integrate import solve_ivp

from symanntex_keras.checks import check_array, check_count, check_names
from symanntex_keras.symbolic.equations import Equations

__all__ = ["SYSTEMS", "Dataset", "System", "load", "sample"]

# The most random starts that are tried for each run, in search of one that stays within the bound.
MAX_ATTEMPTS = 100
# The solver's tolerance, which is well below any noise that is added afterwards.
TOLERANCE = 1e-9


@dataclass(frozen=True)
class Dataset:
    """Noisy states and derivatives of one or more runs, stacked.

    Attributes:
        x: The states (runs * points, states).
        y: Their derivatives, in the same shape.
        t: The times of each run (points,).
        names: The names of the states.
        equations: The true equations, if the field was given as `Equations`.
    """

    x: np.ndarray
    y: np.ndarray
    t: np.ndarray
    names: tuple[str, ...]
    equations: Equations | None

    @property
    def runs(self) -> list[np.ndarray]:
        """The states of each run (points, states)."""
        return np.split(self.x, len(self.x) // len(self.t))


@dataclass(frozen=True)
class System:
    """One of the paper's systems, with the arguments of `sample` that reproduce its data."""

    equations: Equations
    starts: Sequence[tuple[float, float]]
    runs: int
    points: int
    duration: float
    bound: float
    noise: float = 0.01


# The paper gives no ranges for the starts. These cover the regions that it discusses.
SYSTEMS = {
    "takens-bogdanov": System(
        Equations(["y", "-4.41 + 1.5*y + x^2 + x*y"], ["x", "y"]),
        starts=[(-4, 2), (-3, 3)],
        runs=4,
        points=250,
        duration=1,
        bound=10,
    ),
    "pendulum": System(
        Equations(["y", "-4.905*sin(x)"], ["x", "y"]),
        starts=[(-3.14, 3.14), (-3, 3)],
        runs=4,
        points=250,
        duration=4,
        bound=10,
    ),
    "rossler": System(
        Equations(["-y - z", "x + 0.5*y", "2 + x*z - 4*z"], ["x", "y", "z"]),
        starts=[(-1, 1), (-1, 1), (0, 1)],
        runs=1,
        points=1000,
        duration=100,
        bound=100,
    ),
    "lorenz": System(
        Equations(["10*y - 10*x", "28*x - y - x*z", "x*y - 8/3*z"], ["x", "y", "z"]),
        starts=[(-10, 10), (-10, 10), (15, 35)],
        runs=1,
        points=1000,
        duration=25,
        bound=100,
    ),
    "fitzhugh-nagumo": System(
        Equations(["0.328 + v - w - v^3/3", "0.056 + 0.08*v - 0.064*w"], ["v", "w"]),
        starts=[(-3, 3), (-2, 2)],
        runs=100,
        points=10,
        duration=1,
        bound=10,
    ),
    "arrhenius": System(
        Equations(["0.1 - 0.07*alpha*exp(theta)", "alpha*exp(theta) - theta"], ["alpha", "theta"]),
        starts=[(0.01, 0.7), (0.1, 7)],
        runs=100,
        points=160,
        duration=0.001,
        bound=10,
        noise=0.001,
    ),
    "chua": System(
        Equations(
            ["15.6*y - 31.2/7*x + 3.343*abs(x + 1) - 3.343*abs(x - 1)", "x - y + z", "-28*y"],
            ["x", "y", "z"],
        ),
        starts=[(-0.5, 0.5), (-0.1, 0.1), (-0.5, 0.5)],
        runs=1,
        points=1000,
        duration=100,
        bound=100,
    ),
}


def load(
    name: str,
    *,
    state_noise: float | None = None,
    derivative_noise: float | None = None,
    seed: int | None = None,
) -> Dataset:
    """Sample one of `SYSTEMS` as the paper does. Each noise level defaults to the paper's.

    Example:
        >>> len(load("pendulum", derivative_noise=0.05, seed=0).runs)
        4
    """
    if not isinstance(name, str) or name not in SYSTEMS:
        raise ValueError(f"Unknown system {name!r}. Choose from {', '.join(SYSTEMS)}.")
    system = SYSTEMS[name]
    return sample(
        system.equations,
        system.starts,
        duration=system.duration,
        points=system.points,
        runs=system.runs,
        bound=system.bound,
        state_noise=system.noise if state_noise is None else state_noise,
        derivative_noise=system.noise if derivative_noise is None else derivative_noise,
        seed=seed,
    )


def sample(
    field: Equations | Callable[[np.ndarray], Any],
    starts: Sequence[tuple[float, float]],
    *,
    duration: float,
    points: int = 1000,
    runs: int = 1,
    state_noise: float = 0.01,
    derivative_noise: float = 0.01,
    bound: float = 1e6,
    names: Iterable[str] | None = None,
    seed: int | None = None,
) -> Dataset:
    """Follow a vector field from random starts, and add the paper's two kinds of noise.

    Args:
        field: `Equations`, or a function from one state (states,) to its derivative.
        starts: For each state, the range (low, high) of its first value.
        duration: The length of each run in time.
        points: The evenly spaced samples of each run.
        runs: The number of runs.
        state_noise: The spread of the noise on each state, as a share of its RMS.
        derivative_noise: The same for each derivative.
        bound: A run in which a state grows past this size is drawn again.
        names: The names of the states; by default those of the equations.
        seed: Fixes the starts and the noise.

    Example:
        >>> sample(lambda x: [x[1], -x[0]], [(-1, 1), (-1, 1)], duration=6, points=50).y.shape
        (50, 2)
    """
    low, high = check_array(starts, "starts, one (low, high) for each state,", columns=2).T
    equations = field if isinstance(field, Equations) else None
    names = check_names(equations.names if equations and names is None else names, len(low))
    if not 0 < duration < math.inf:
        raise ValueError(f"duration must be a number above 0, not {duration!r}.")
    for noise in (state_noise, derivative_noise):
        if not 0 <= noise < math.inf:
            raise ValueError(f"A noise level must be a share such as 0.01, not {noise!r}.")
    times = np.linspace(0, duration, check_count(points, "points"))
    rng = np.random.default_rng(seed)

    def slope(state: np.ndarray) -> np.ndarray:
        values = np.ravel(field(state[None] if equations else state))
        if len(values) != len(state):
            raise ValueError(
                f"The field gives {len(values)} derivatives, but starts has {len(state)} states."
            )
        return values

    def draw_run() -> np.ndarray:
        for _ in range(MAX_ATTEMPTS):
            start = rng.uniform(low, high, len(low))
            if (run := _follow(slope, start, times, bound)) is not None:
                return run
        raise ValueError(
            f"From {MAX_ATTEMPTS} starts, no run stayed finite and within {bound:g}. "
            "Narrow `starts`, shorten `duration`, or raise `bound`."
        )

    def corrupt(values: np.ndarray, noise: float) -> np.ndarray:
        rms = np.sqrt(np.mean(values**2, axis=0))
        return values + noise * rms * rng.standard_normal(values.shape)

    states = np.vstack([draw_run() for _ in range(check_count(runs, "runs"))])
    slopes = equations(states) if equations else np.array([slope(state) for state in states])
    x, y = corrupt(states, state_noise), corrupt(slopes, derivative_noise)
    return Dataset(x, y, times, names, equations)


def _follow(slope: Callable, start: np.ndarray, times: np.ndarray, bound: float) -> Any:
    """The states (points, states) of one run, or None if it leaves the bound."""

    def guarded(_: float, state: np.ndarray) -> np.ndarray:
        if not (np.abs(state).max() < bound and np.isfinite(values := slope(state)).all()):
            raise FloatingPointError
        return values

    try:
        run = solve_ivp(
            guarded, times[[0, -1]], start, "LSODA", times, rtol=TOLERANCE, atol=TOLERANCE
        )
    except FloatingPointError:
        return None
    return run.y.T if run.success else None
