"""The likelihood of a system, linearized about an estimate of the true states.

Each step should end at its goal, and its defect is how far it misses. The defects are a linear
function of the noise, and only neighbouring steps share a node. Their covariance is therefore
banded, and one Cholesky factor gives the likelihood, the Gauss-Newton step and the denoised states.
For pairs this is orthogonal-distance regression; for a series it is multiple shooting.
"""

import math
from functools import cached_property, lru_cache

import numpy as np
from scipy.linalg import lapack

from symanntex_keras.inference.model.system import System
from symanntex_keras.inference.numerics import cholesky, inverse_root, stepwise_product, whiten
from symanntex_keras.inference.refit.cells import Weights
from symanntex_keras.inference.refit.densities import VAGUE
from symanntex_keras.inference.refit.mixed import RandomEffects
from symanntex_keras.inference.refit.noise import Noise
from symanntex_keras.inference.refit.tangent import Linearization

# Keeps the covariance positive definite beside the wide variance of unmeasured states.
JITTER = 1e-14
# A floor on the variance of whitened residuals, which should be 1. Far below, they are rounding.
LEAST_VARIANCE = 0.1


class LinearSolution:
    """The linearized problem, solved under one model of the noise.

    Args:
        spreads: The run effects' variances, if not the system's own.
        held: (constants,), which of them may not move.
        pinned: (nodes, states), the value of each state that may not move, and else NaN.
        vague: The factor on the variance of what was not measured.

    Attributes:
        variances: (nodes, states), of the measured states, and wide where there is none.
        random: The whitening for the run effects, if there are any.
        slopes: (constants, steps * outputs), each constant's whitened effect.
        defects: (steps * outputs,), whitened.
        step: (constants,), the Gauss-Newton step.
        root: (constants, rank), whose product with its transpose is the constants' covariance.
        residual: (steps * outputs,), the whitened defects after the step.
        squares: The sum of the squares of the defects, before the step.
        gain: How much the step takes off that sum.

    Raises:
        FloatingPointError: If the system is not finite on these states.
    """

    def __init__(
        self,
        linear: Linearization,
        noise: Noise,
        weights: Weights,
        spreads: np.ndarray | None = None,
        *,
        held: np.ndarray | None = None,
        pinned: np.ndarray | None = None,
        vague: float = VAGUE,
    ) -> None:
        self.linear, self.noise, self.weights, self.vague = linear, noise, weights, vague
        self.problem, self.system = problem, system = linear.problem, linear.system
        self.held = np.zeros(len(system.constants), bool) if held is None else held
        self.pinned = pinned
        self._read_states()
        self.factor = cholesky(self._covariance())
        whitened = whiten(self.factor, self._columns())
        if not np.isfinite(np.einsum("ij,ij->", whitened, whitened)):
            raise FloatingPointError
        self.random: RandomEffects | None = None
        if effects := system.effects:
            spreads = np.array([e.variance for e in effects]) if spreads is None else spreads
            runs = np.repeat(problem.mesh.runs, linear.prediction.ends.shape[1])
            self.random = RandomEffects(whitened[-1 - len(effects) : -1], spreads, runs)
            whitened = self.random.whiten(np.delete(whitened, slice(-1 - len(effects), -1), axis=0))
        self.slopes, self.defects = whitened[:-1], whitened[-1]
        self.root = inverse_root(self.slopes)
        if self.held.any():
            self.slopes, self.root = (_with_zeros(a, self.held) for a in (self.slopes, self.root))
        explained = (self.slopes @ self.defects) @ self.root
        self.step = self.root @ explained
        self.residual = self.defects - self.step @ self.slopes
        self.squares = float(self.defects @ self.defects)
        self.gain = float(explained @ explained)

    @property
    def spreads(self) -> np.ndarray | None:
        return self.random.variances if self.random else None

    @cached_property
    def basis(self) -> np.ndarray:
        """(rank, steps * outputs): orthonormal rows that span the slopes."""
        return self.root.T @ self.slopes

    @cached_property
    def coordinates(self) -> np.ndarray:
        """(constants, rank): the slopes in that basis."""
        return self.slopes @ self.basis.T

    @cached_property
    def deviance(self) -> float:
        """-2 log likelihood: profiled over an unforced series' starts, and otherwise marginal."""
        if self.noise.is_relaxed or not self.problem.chained:
            return self.marginal_deviance
        return self._misfit + self.weights.log_variances

    @cached_property
    def marginal_deviance(self) -> float:
        """-2 log likelihood, with the states integrated out under a flat prior."""
        deviance = self._misfit + 2 * np.log(self.factor[0]).sum()
        problem, known = self.problem, self.system.known
        if not problem.chained:
            return float(deviance)
        unseen, mesh = ~problem.cells.seen, problem.mesh
        # Nothing depends on these nodes, so their vague variances are not in the determinant.
        unseen[np.ix_(mesh.first[mesh.begins], list(known.starts))] = False
        unseen[np.ix_(mesh.first[mesh.opens], list(known.readouts))] = False
        # The prior scales with a hidden state, which could otherwise gain by rescaling alone.
        widths = np.log(np.mean(self.linear.states**2, axis=0) + 1e-300) * ~self.noise.observed
        widths = problem.unknown_starts(self.system) @ widths
        return float(deviance - np.log(self.variances[unseen]).sum() + widths)

    @property
    def _misfit(self) -> float:
        effects = self.random.log_determinant if self.random else 0.0
        return self.squares + self.weights.correction + effects

    @cached_property
    def freedom(self) -> float:
        """The degrees of freedom that the constants, the starts and the run effects take up."""
        effects = self.random.freedom if self.random else 0.0
        return self.root.shape[1] + self.problem.unknown_starts(self.system).sum() + effects

    @cached_property
    def gaps(self) -> float:
        """The sum of the squared defects, in units of the noise. It is 0 on an exact solution."""
        if not self.problem.chained:
            return math.inf if self.noise.is_relaxed else 0.0
        gaps = self.problem.goals(self.linear.states) - self.linear.prediction.ends
        return float(np.sum(gaps**2 / self.problem.goals(self._usual)))

    def moved(self, damping: float = 0.0, share: float = 1.0) -> tuple[System, np.ndarray]:
        """The system and its states after a share of a Levenberg-Marquardt step."""
        system, step, residual = self.system, self.step, self.residual
        if damping and len(step):
            normal = self.slopes @ self.slopes.T
            lengths = np.sqrt(normal.diagonal()) + 1e-300
            normal = normal / lengths / lengths[:, None] + damping * np.eye(len(step))
            step = np.linalg.solve(normal, self.slopes @ self.defects / lengths) / lengths
        if len(step):
            step = np.clip(system.constants + step, *system.table.limits.T) - system.constants
            residual = self.defects - step @ self.slopes
        states = self.linear.states + share * self._change(residual)
        if self.random:
            old = np.array([effect.offsets for effect in system.effects])
            change = self.random.offsets(residual[None], old.shape[1])[0] - old
            # A run whose value nears a bound says ever less about its relative offset. Gauss-Newton
            # lacks the curvature that this adds, and would oscillate.
            bend = np.abs(old) * self.random.uninformed(old.shape[1])
            change /= 1 + bend * [[effect.relative] for effect in system.effects]
            return system.stepped(share * step, share * change, self.random.variances), states
        return system.with_constants(system.constants + share * step), states

    @cached_property
    def states(self) -> np.ndarray:
        """The best estimate of the true states, (nodes, states), after the whole step."""
        return self.linear.states + self._change(self.residual)

    def filtered_states(self) -> np.ndarray:
        """A series' states from the measurements up to each node alone, as a Kalman filter's."""
        mesh, width = self.problem.mesh, self.linear.states.shape[1]
        whitened = self.random.whiten(self.residual[None]) if self.random else self.residual
        # Without the blocks that link the steps, nothing is carried back in time.
        unlinked = (
            np.add.outer(np.arange(len(self.factor)), np.arange(whitened.size) % width) < width
        )
        multipliers = lapack.dtbtrs(
            self.factor * unlinked, whitened.reshape(-1, 1), uplo="L", trans="T"
        )[0]
        states, ends = self.states.copy(), mesh.first + 1
        states[ends] = (self.linear.states + self._deviations)[ends]
        states[ends] -= self.variances[ends] * multipliers.reshape(-1, width)
        return states

    def estimation_errors(
        self, defects: np.ndarray, noise: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """For k draws on one run: the errors of its states, and its estimated offsets.

        Args:
            defects: (steps, outputs, k), what the true states miss the typical equations by.
            noise: (nodes, states, k), the errors of the measurements.

        Returns:
            Arrays of shape (nodes, states, k) and (effects, k).
        """
        first = self.problem.mesh.first
        seen = defects + noise[first + 1] - self.linear.prediction.by_state @ noise[first]
        whitened = whiten_defects(self.factor, self.random, seen.transpose(2, 0, 1))
        errors = noise - self.variances[..., None] * self.linear.at_nodes(
            self._multipliers(whitened)
        )
        offsets = self.random.offsets(whitened, 1)[..., 0].T if self.random else whitened.T[:0]
        return errors, offsets

    def level_ratios(self) -> tuple[np.ndarray, np.ndarray]:
        """For each level of the noise, its observed sum of squares over the expected one.

        This is the fixed-point update of restricted maximum likelihood, whose traces come from
        Hutchinson's estimator with a few fixed random vectors.

        Returns:
            The ratios for a and b, (2, columns), and for the optional part, (2, states).
        """
        linear, problem = self.linear, self.problem
        probes = _probes(len(self.residual))
        probes = probes - (probes @ self.slopes.T) @ self.root @ self.root.T @ self.slopes
        multipliers = self._multipliers(np.concatenate([self.residual[None], probes]))
        on_steps, on_nodes = (
            _squared_multipliers(multipliers),
            _squared_multipliers(linear.at_nodes(multipliers)),
        )
        counted = problem.cells.seen & ~self.weights.outliers
        if not problem.chained:
            cells = _ratios(on_steps * counted, linear.prediction.ends**2)
            return cells, _ratios(on_nodes, self.noise.growth(linear.states))
        if problem.continuous:
            on_steps = on_steps + _squared_multipliers(linear.pulled_back(multipliers))
        growth = self.noise.growth(problem.starts(linear.states))
        forcing = _ratios(on_steps * problem.mesh.durations[:, None], growth)
        return _ratios(on_nodes * counted, linear.states**2), forcing

    def _read_states(self) -> None:
        """Each node's measured value less its estimate, and that measurement's variance."""
        problem, states, noise = self.problem, self.linear.states, self.noise
        if not problem.chained:
            self._deviations, self.variances = problem.measured - states, noise.of_states(states)
            return
        seen, self._usual = problem.cells.seen, noise.usual(states)
        drift = noise.of_states(states) * problem.mesh.usual_duration if noise.is_relaxed else 0
        self._deviations = np.where(seen, self.weights.values - states, 0.0)
        self.variances = np.where(seen, self.weights.variances, self.vague * (self._usual + drift))
        if self.pinned is not None:
            pinned = ~np.isnan(self.pinned)
            self._deviations[pinned] = (self.pinned - states)[pinned]
            self.variances[pinned] = self._usual[pinned] / VAGUE

    def _columns(self) -> np.ndarray:
        """(free constants + run effects + 1, steps, outputs): the slopes, and last the defects.

        The defects are those of typical runs, so that the runs' offsets are estimated anew.
        """
        linear, problem, prediction = self.linear, self.problem, self.linear.prediction
        chained = problem.chained
        goals = problem.goals(linear.states + self._deviations) if chained else self.weights.values
        defects = goals - prediction.ends - linear.carried(self._deviations)
        for place, effect in enumerate(self.system.effects, len(self.held)):
            defects += prediction.by_constant[..., place] * effect.offsets[problem.mesh.runs, None]
        slopes = prediction.by_constant.transpose(2, 0, 1)
        slopes = np.delete(slopes, np.flatnonzero(self.held), 0) if self.held.any() else slopes
        columns = np.empty((len(slopes) + 1, *defects.shape))
        columns[:-1], columns[-1] = slopes, defects
        return columns

    def _covariance(self) -> np.ndarray:
        """The covariance of the defects, in LAPACK's lower banded layout."""
        problem, by_state = self.problem, self.linear.prediction.by_state
        count, outputs, _ = by_state.shape
        height = outputs * (2 if problem.chained else 1)
        before = shared = problem.starts(self.variances)
        own = problem.goals(self.variances) if problem.chained else self.weights.variances
        if problem.chained and self.noise.is_relaxed:
            forcing = self.noise.of_states(problem.starts(self.linear.states))
            forcing *= problem.mesh.durations[:, None]
            # By the trapezoidal rule, half of a flow's forcing is carried through the step.
            early = forcing / 2 * problem.continuous
            before, own = before + early, own + forcing - early
        blocks = np.zeros((count, height + outputs, outputs), order="F")
        spread = by_state * before[:, None, :]
        blocks[:, :outputs] = stepwise_product(spread, by_state.transpose(0, 2, 1))
        if problem.chained:
            spread = spread if before is shared else by_state * shared[:, None, :]
            blocks[:-1, outputs:height] = spread[1:] * (-1.0 * problem.linked[:, None, None])
        band = np.empty((count, outputs, height))
        for output in range(outputs):
            blocks[:, output, output] = (blocks[:, output, output] + own[:, output]) * (1 + JITTER)
            band[:, output] = blocks[:, output : output + height, output]
        return band.reshape(-1, height).T

    def _change(self, residual: np.ndarray) -> np.ndarray:
        pull = self.linear.at_nodes(self._multipliers(residual[None]))[..., 0]
        return self._deviations - self.variances * pull

    def _multipliers(self, whitened: np.ndarray) -> np.ndarray:
        """(steps, outputs, k): the Lagrange multipliers, or inverse covariance times defects."""
        whitened = self.random.whiten(whitened) if self.random else whitened
        solved = lapack.dtbtrs(self.factor, whitened.T, uplo="L", trans="T")[0]
        by_step = solved.T.reshape(len(whitened), len(self.problem.mesh), -1)
        return np.asfortranarray(by_step.transpose(1, 2, 0))


def solve(
    linear: Linearization, noise: Noise, weights: Weights, spreads: np.ndarray | None = None
) -> LinearSolution:
    """The solution in which a constant or a start that would cross its bound stays on it."""
    system, mesh = linear.system, linear.problem.mesh
    (low, high), values = system.table.limits.T, system.constants
    held, pinned = np.full(len(values), system.frozen), None
    while True:
        solution = LinearSolution(linear, noise, weights, spreads, held=held, pinned=pinned)
        blocked = ~held & np.where(solution.step < 0, values <= low, values >= high)
        if blocked.any():
            held = held | blocked
            continue
        if not (linear.problem.chained and np.isfinite(system.known.start_limits).any()):
            return solution
        nodes = mesh.first[mesh.begins]
        pinned = np.full(linear.states.shape, np.nan) if pinned is None else pinned.copy()
        allowed = np.clip(solution.states[nodes], *system.known.start_limits.T)
        beyond = (allowed != solution.states[nodes]) & np.isnan(pinned[nodes])
        if not beyond.any():
            return solution
        pinned[nodes] = np.where(beyond, allowed, pinned[nodes])


def whiten_defects(
    factor: np.ndarray, random: RandomEffects | None, columns: np.ndarray
) -> np.ndarray:
    whitened = whiten(factor, columns)
    return random.whiten(whitened) if random else whitened


def _with_zeros(rows: np.ndarray, held: np.ndarray) -> np.ndarray:
    """The free constants' rows, with a row of zeros in the place of each held constant."""
    whole = np.zeros((len(held), rows.shape[1]))
    whole[~held] = rows
    return whole


def _squared_multipliers(multipliers: np.ndarray) -> np.ndarray:
    """(2, rows, columns): the residual's squared multipliers, and the sum of the probes'."""
    return np.array(
        [
            multipliers[..., 0] ** 2,
            np.einsum("ijk,ijk->ij", multipliers[..., 1:], multipliers[..., 1:]),
        ]
    )


def _ratios(powers: np.ndarray, growth: np.ndarray) -> np.ndarray:
    """(2, columns): for a constant part, and for one that is multiplied by `growth`."""
    shown, expected = np.stack([powers.sum(axis=1), np.einsum("aij,ij->aj", powers, growth)], 1)
    return shown / (expected + 1e-300)


@lru_cache(maxsize=8)
def _probes(size: int) -> np.ndarray:
    """Hutchinson probes, whose outer products sum to about the identity, and exactly if small."""
    if size <= 64:
        return np.eye(size)
    count = int(np.clip(6000 // size, 4, 24))
    return np.random.default_rng(0).choice([-1.0, 1.0], (count, size)) / np.sqrt(count)
