"""Carry states across the steps of a mesh, all steps at once."""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np

from symanntex_keras.discovery.model.system import System
from symanntex_keras.discovery.numerics import stepwise_product
from symanntex_keras.discovery.refit.mesh import Mesh

RADAU_NODES = np.array([0.4 - 0.1 * 6**0.5, 0.4 + 0.1 * 6**0.5, 1.0])
# Collocation: the integrals up to each node of the Lagrange polynomials, and their values at 1/2.
_LAGRANGE = np.linalg.inv(np.vander(RADAU_NODES, increasing=True))
RADAU_MATRIX = (RADAU_NODES[:, None] ** [1, 2, 3] / [1, 2, 3]) @ _LAGRANGE
RADAU_MIDDLE = np.array([1, 0.5, 0.25]) @ _LAGRANGE
# Newton's method stops when no stage moves by more than this share of its state's size.
NEWTON_TOLERANCE, NEWTON_ITERATIONS = 1e-8, 12


class Prediction(NamedTuple):
    """Where each step ends, its sensitivities, and the inputs at its middle."""

    ends: np.ndarray  # (steps, outputs)
    by_state: np.ndarray  # (steps, outputs, states)
    by_constant: np.ndarray  # (steps, outputs, constants + run effects)
    middles: np.ndarray  # (inputs, steps)

    @classmethod
    def of(
        cls, ends: np.ndarray, slopes: np.ndarray, middles: np.ndarray, states: int
    ) -> "Prediction":
        return cls(ends, slopes[:, :, :states], slopes[:, :, states:], middles)


class Integrator(Protocol):
    """One way to take a step. `starts` is (steps, states)."""

    def advance(self, system: System, mesh: Mesh, starts: np.ndarray) -> np.ndarray:
        """Where the steps end, (steps, outputs)."""

    def predict(self, system: System, mesh: Mesh, starts: np.ndarray) -> Prediction:
        """The same, with its derivatives."""

    def influence(self, mesh: Mesh, prediction: Prediction, output: int) -> np.ndarray:
        """(steps, outputs): how the ends move when one right-hand side rises by 1."""


class Direct:
    """The step of a map or a formula, whose right-hand side is its end."""

    def advance(self, system: System, mesh: Mesh, starts: np.ndarray) -> np.ndarray:
        return system.evaluate(mesh.inputs(starts), mesh.runs)

    def predict(self, system: System, mesh: Mesh, starts: np.ndarray) -> Prediction:
        inputs, width = mesh.inputs(starts), starts.shape[1]
        return Prediction.of(*system.differentiate(inputs, width, mesh.runs), inputs, width)

    def influence(self, mesh: Mesh, prediction: Prediction, output: int) -> np.ndarray:
        return _unit(prediction, output)


class RungeKutta:
    """The classical explicit method, of order four."""

    def advance(self, system: System, mesh: Mesh, starts: np.ndarray) -> np.ndarray:
        def rate(states: np.ndarray, share: float) -> np.ndarray:
            return system.evaluate(mesh.inputs(states, share), mesh.runs)

        return _runge_kutta(rate, starts, mesh.durations[:, None])[0]

    def predict(self, system: System, mesh: Mesh, starts: np.ndarray) -> Prediction:
        """The method applied to the states and their variational equations together."""
        width = starts.shape[1]

        def rate(extended: np.ndarray, share: float) -> np.ndarray:
            values, slopes = system.differentiate(
                mesh.inputs(extended[:, :, 0], share), width, mesh.runs
            )
            rates = np.empty_like(extended)
            rates[:, :, 0] = values
            if share:
                rates[:, :, 1:] = stepwise_product(slopes[:, :, :width], extended[:, :, 1:])
                rates[:, :, 1 + width :] += slopes[:, :, width:]
            else:
                # At the start, the sensitivities to the states are the identity.
                rates[:, :, 1:] = slopes
            return rates

        extended = np.zeros(
            (*starts.shape, 1 + width + len(system.constants) + len(system.effects)), order="F"
        )
        extended[:, :, 0], extended[:, :, 1 : 1 + width] = starts, np.eye(width)
        ends, middles = _runge_kutta(rate, extended, mesh.durations[:, None, None])
        return Prediction.of(ends[:, :, 0], ends[:, :, 1:], mesh.inputs(middles, 0.5), width)

    def influence(self, mesh: Mesh, prediction: Prediction, output: int) -> np.ndarray:
        return _carried(mesh, prediction, output)


class Radau:
    """The implicit Radau IIA method, of order five, which stays stable on stiff systems.

    SciPy's takes one step at a time, and gives no sensitivities.
    """

    def advance(self, system: System, mesh: Mesh, starts: np.ndarray) -> np.ndarray:
        return self.predict(system, mesh, starts).ends

    def predict(self, system: System, mesh: Mesh, starts: np.ndarray) -> Prediction:
        """Newton's method on the stages, and the implicit function theorem for the slopes."""
        (count, width), step = starts.shape, mesh.durations[:, None, None]
        drives = np.hstack([mesh.drives_at(share) for share in RADAU_NODES])
        stages = np.repeat(starts[:, None], 3, axis=1)
        for _ in range(NEWTON_ITERATIONS):
            inputs = np.vstack([stages.transpose(2, 1, 0).reshape(width, -1), drives])
            rates, slopes = system.differentiate(inputs, width, np.tile(mesh.runs, 3))
            rates, slopes = rates.reshape(3, count, width), slopes.reshape(3, count, width, -1)
            coupled = np.einsum("ij,jkab->kiajb", RADAU_MATRIX, slopes[..., :width])
            matrix = np.eye(3 * width) - step * coupled.reshape(count, 3 * width, -1)
            misses = starts[:, None] - stages + step * np.einsum("ij,jka->kia", RADAU_MATRIX, rates)
            change = _solve(matrix, misses.reshape(count, -1, 1)).reshape(stages.shape)
            stages = stages + change
            if not np.any(np.abs(change) > NEWTON_TOLERANCE * np.abs(starts).max(axis=0)):
                break
        pushes = np.einsum("ij,jkac,k->kiac", RADAU_MATRIX, slopes, mesh.durations)
        pushes[..., :width] = np.eye(width)
        sensitivities = _solve(matrix, pushes.reshape(count, 3 * width, -1))[:, -width:]
        middles = mesh.inputs(np.einsum("i,kia->ka", RADAU_MIDDLE, stages), 0.5)
        return Prediction.of(stages[:, -1], sensitivities, middles, width)

    def influence(self, mesh: Mesh, prediction: Prediction, output: int) -> np.ndarray:
        return _carried(mesh, prediction, output)


def _solve(matrices: np.ndarray, columns: np.ndarray) -> np.ndarray:
    try:
        return np.linalg.solve(matrices, columns)
    except np.linalg.LinAlgError:
        return np.full(columns.shape, np.nan)


def _carried(mesh: Mesh, prediction: Prediction, output: int) -> np.ndarray:
    """A push in the middle of a step is carried through half of it."""
    carried = _unit(prediction, output) + prediction.by_state[:, :, output]
    return carried * mesh.durations[:, None] / 2


def _runge_kutta(
    rate: Callable[[np.ndarray, float], np.ndarray], starts: np.ndarray, step: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The ends, and the states halfway there by Hermite interpolation."""
    first = rate(starts, 0)
    second = rate(starts + step / 2 * first, 0.5)
    third = rate(starts + step / 2 * second, 0.5)
    last = rate(starts + step * third, 1)
    ends = starts + step / 6 * (first + 2 * (second + third) + last)
    start, end, opening, closing, length = map(np.atleast_3d, (starts, ends, first, last, step))
    middles = (start[..., 0] + end[..., 0]) / 2
    return ends, middles + length[..., 0] / 8 * (opening[..., 0] - closing[..., 0])


def _unit(prediction: Prediction, output: int) -> np.ndarray:
    unit = np.zeros(prediction.ends.shape)
    unit[:, output] = 1.0
    return unit
