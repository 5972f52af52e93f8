"""Carry states across the steps of a mesh, all steps at once."""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np

from symanntex_keras.inference.model.program import Program
from symanntex_keras.inference.numerics import stepwise_product
from symanntex_keras.inference.refit.mesh import Mesh

RADAU_NODES = np.array([0.4 - 0.1 * 6**0.5, 0.4 + 0.1 * 6**0.5, 1.0])
# Collocation: the integrals up to each node of the Lagrange polynomials, and their values at 1/2.
_LAGRANGE = np.linalg.inv(np.vander(RADAU_NODES, increasing=True))
RADAU_MATRIX = (RADAU_NODES[:, None] ** [1, 2, 3] / [1, 2, 3]) @ _LAGRANGE
RADAU_MIDDLE = np.array([1, 0.5, 0.25]) @ _LAGRANGE
# Newton's method stops when no stage moves by more than this share of its state's size. The error
# that is left is about the square of that.
NEWTON_TOLERANCE = 1e-5
NEWTON_ITERATIONS = 12


class Steps(NamedTuple):
    """Where each step ends, with its sensitivities, and the states at its middle."""

    ends: np.ndarray  # (steps, outputs)
    slopes: np.ndarray  # (steps, outputs, states + slots)
    middles: np.ndarray  # (steps, states)


class Integrator(Protocol):
    """One way to take a step. `starts` is (steps, states), and `numbers` fill the slots."""

    def advance(self, rates: Program, numbers: list, mesh: Mesh, starts: np.ndarray) -> np.ndarray:
        """Where the steps end, (steps, outputs)."""

    def predict(self, rates: Program, numbers: list, mesh: Mesh, starts: np.ndarray) -> Steps:
        """The same, with its derivatives."""


class Direct:
    """The step of a map or a formula, whose right-hand side is its end."""

    def advance(self, rates: Program, numbers: list, mesh: Mesh, starts: np.ndarray) -> np.ndarray:
        return rates.values([*starts.T, *mesh.drives[0]], numbers)

    def predict(self, rates: Program, numbers: list, mesh: Mesh, starts: np.ndarray) -> Steps:
        ends, slopes = rates.slopes([*starts.T, *mesh.drives[0]], numbers)
        # A finite value may pass through an infinite one, as 1/(1 + K/x) does where x is 0.
        slopes[np.isnan(slopes)] = 0.0
        return Steps(ends, slopes, starts)


class RungeKutta:
    """The classical explicit method, of order four."""

    def advance(self, rates: Program, numbers: list, mesh: Mesh, starts: np.ndarray) -> np.ndarray:
        def rate(states: np.ndarray, share: float) -> np.ndarray:
            return rates.values([*states.T, *mesh.drives_at(share)], numbers)

        return _runge_kutta(rate, starts, mesh.durations[:, None])[0]

    def predict(self, rates: Program, numbers: list, mesh: Mesh, starts: np.ndarray) -> Steps:
        """The method applied to the states and their variational equations together."""
        width = starts.shape[1]

        def rate(extended: np.ndarray, share: float) -> np.ndarray:
            inputs = [*extended[:, :, 0].T, *mesh.drives_at(share)]
            values, slopes = rates.slopes(inputs, numbers)
            both = np.empty_like(extended)
            both[:, :, 0] = values
            # At the start, the sensitivities to the states are the identity.
            both[:, :, 1:] = composed(slopes, extended[:, :, 1:]) if share else slopes
            return both

        extended = np.zeros((*starts.shape, 1 + width + rates.slots), order="F")
        extended[:, :, 0], extended[:, :, 1 : 1 + width] = starts, np.eye(width)
        ends, first, last = _runge_kutta(rate, extended, mesh.durations[:, None, None])
        # Hermite interpolation.
        bend = mesh.durations[:, None] / 8 * (first[..., 0] - last[..., 0])
        return Steps(ends[:, :, 0], ends[:, :, 1:], (starts + ends[..., 0]) / 2 + bend)


class Radau:
    """The implicit Radau IIA method, of order five, which stays stable on stiff systems.

    SciPy's takes one step at a time, and gives no sensitivities.
    """

    def advance(self, rates: Program, numbers: list, mesh: Mesh, starts: np.ndarray) -> np.ndarray:
        return self._stages(rates, numbers, mesh, starts)[0][:, -1]

    def predict(self, rates: Program, numbers: list, mesh: Mesh, starts: np.ndarray) -> Steps:
        """The slopes follow from the implicit function theorem."""
        count, width = starts.shape
        stages, slopes, matrix = self._stages(rates, numbers, mesh, starts)
        pushes = np.einsum("ij,jkac,k->kiac", RADAU_MATRIX, slopes, mesh.durations)
        pushes[..., :width] = np.eye(width)
        sensitivities = _solve(matrix, pushes.reshape(count, 3 * width, -1))[:, -width:]
        return Steps(stages[:, -1], sensitivities, np.einsum("i,kia->ka", RADAU_MIDDLE, stages))

    def _stages(
        self, rates: Program, numbers: list, mesh: Mesh, starts: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Newton's method: the stages (steps, 3, states), the slopes there, and its matrices."""
        count, width = starts.shape
        drives = np.stack([mesh.drives_at(share) for share in RADAU_NODES], axis=1)
        stages = np.repeat(starts[:, None], 3, axis=1)
        slopes = np.empty((3, count, width, width + rates.slots))
        matrices = np.empty((count, 3 * width, 3 * width))
        # Most steps converge at once, so only the others go on.
        left, tolerance = np.arange(count), NEWTON_TOLERANCE * np.abs(starts).max(axis=0)
        for _ in range(NEWTON_ITERATIONS):
            own, step = stages[left], mesh.durations[left, None, None]
            constants = [number[left] if np.ndim(number) else number for number in numbers]
            values, local = rates.slopes([*own.T, *drives[..., left]], constants)
            coupled = np.einsum("ij,jkab->kiajb", RADAU_MATRIX, local[..., :width])
            matrix = np.eye(3 * width) - step * coupled.reshape(len(left), 3 * width, -1)
            reached = starts[left, None] + step * np.einsum("ij,jka->kia", RADAU_MATRIX, values)
            change = _solve(matrix, (reached - own).reshape(len(left), -1, 1)).reshape(own.shape)
            stages[left], slopes[:, left], matrices[left] = own + change, local, matrix
            if not len(left := left[np.any(np.abs(change) > tolerance, axis=(1, 2))]):
                break
        return stages, slopes, matrices


def composed(outer: np.ndarray, inner: np.ndarray) -> np.ndarray:
    """The chain rule for two maps of the states, each with slopes (steps, ., states + slots)."""
    width = inner.shape[1]
    slopes = stepwise_product(outer[..., :width], inner)
    slopes[..., width:] += outer[..., width:]
    return slopes


def _solve(matrices: np.ndarray, columns: np.ndarray) -> np.ndarray:
    try:
        return np.linalg.solve(matrices, columns)
    except np.linalg.LinAlgError:
        return np.full(columns.shape, np.nan)


def _runge_kutta(
    rate: Callable[[np.ndarray, float], np.ndarray], starts: np.ndarray, step: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The ends, and the first and the last rate."""
    first = rate(starts, 0)
    second = rate(starts + step / 2 * first, 0.5)
    third = rate(starts + step / 2 * second, 0.5)
    last = rate(starts + step * third, 1)
    return starts + step / 6 * (first + 2 * (second + third) + last), first, last
