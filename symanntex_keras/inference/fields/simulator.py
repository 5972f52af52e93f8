"""Fit a system by simulating it, from the smoothed first field and between its smoothed edges."""

import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.integrate import ODEintWarning, odeint
from scipy.interpolate import CubicSpline

from symanntex_keras.inference.fields.gridded import transform
from symanntex_keras.inference.fields.weak_fitter import FieldFit, WeakFitter, descend
from symanntex_keras.inference.fields.weak_form import WeakForm, used_by
from symanntex_keras.inference.model.system import System
from symanntex_keras.symbolic.spatial.stencils import derivative_matrix, subdivided

# The fewest places along each axis of a simulation, by the number of axes.
PLACES = {1: 70, 2: 24}
# The number of places at each end that follow the data: the reach of a central difference.
EDGE = 2
# Each derivative's order, with the order of accuracy that such a reach allows.
ACCURACIES = ((1, 4), (2, 4), (3, 2), (4, 2))
TOLERANCE = 1e-5
# The relative step of the differences by the constants.
STEP = 1e-4
# A simulation is given up after this many evaluations of the rates.
MAX_EVALUATIONS = 2_000
# Each measured time allows this many more.
EVALUATIONS_PER_TIME = 20
STEPS = 8


@dataclass(frozen=True)
class Mesh:
    """One window on a finer grid."""

    form: WeakForm
    spectrum: np.ndarray

    @cached_property
    def factors(self) -> list[int]:
        least = PLACES[len(self.form.jet.space)]
        return [math.ceil((least - 1) / (count - 1)) for count in self.form.shape[1:]]

    @cached_property
    def places(self) -> list[np.ndarray]:
        return list(map(subdivided, self.form.smoother.window.field.axes[1:], self.factors))

    @cached_property
    def states(self) -> np.ndarray:
        """(states, times, *places), smoothed."""
        jet, smoother = self.form.jet, self.form.smoother
        own = (jet.derivatives[name] for name in jet.states)
        coarse = np.array([smoother.derivative(self.spectrum[i], orders) for i, orders in own])
        pairs = zip(smoother.axes[1:], self.places, strict=True)
        return transform([axis.interpolant(5)(places) for axis, places in pairs], coarse)

    @cached_property
    def matrices(self) -> list[list]:
        """By axis and order."""
        return [
            [None, *(derivative_matrix(own, n, accuracy=a).toarray() for n, a in ACCURACIES)]
            for own in self.places
        ]

    def simulate(self, system: System, constants: np.ndarray) -> np.ndarray:
        """(draws, fields, times, *measured places), for constants (draws, constants)."""
        jet, times = self.form.jet, self.form.smoother.window.field.axes[0]
        count, _, *shape = self.states.shape
        edge = np.pad(np.zeros([n - 2 * EDGE for n in shape], bool), EDGE, constant_values=True)
        edges = CubicSpline(times, self.states[:, :, edge], axis=1)
        mesh = dict(zip(jet.space, np.meshgrid(*self.places, indexing="ij"), strict=True))
        numbers = list(
            (system.table.loadings @ constants.T).reshape(-1, len(constants), *[1] * len(shape))
        )
        used = [(name, *jet.derivatives[name]) for name in jet.parts(used_by(system))]
        allowed = iter(range(MAX_EVALUATIONS + EVALUATIONS_PER_TIME * len(times)))

        def rates(flat: np.ndarray, time: float) -> np.ndarray:
            states = np.moveaxis(flat.reshape(-1, *shape, count), -1, 0).copy()
            states[:, :, edge] = edges(time)[:, None]
            values = dict(zip(jet.states, states, strict=True)) | mesh | {"t": np.float64(time)}
            for name, field, (_, *orders) in (each for each in used if each[0] not in values):
                own = [matrices[n] for matrices, n in zip(self.matrices, orders, strict=True)]
                values[name] = transform(own, states[field])
            found = system.programs.rates.values(jet.columns(values), numbers)
            found[:, edge] = 0.0
            if next(allowed, None) is None or not np.isfinite(found.sum()):
                raise FloatingPointError
            return found.ravel()

        start = np.tile(np.moveaxis(self.states[:, 0], 0, -1).ravel(), len(constants))
        sizes = np.resize(self.states.reshape(count, -1).std(axis=1), len(start))
        band = count * (EDGE * math.prod(shape[1:]) + EDGE * (len(shape) > 1) + 1) - 1
        options = {"rtol": TOLERANCE, "atol": TOLERANCE * sizes, "mxstep": MAX_EVALUATIONS}
        with warnings.catch_warnings(action="error", category=ODEintWarning):
            try:
                flat = odeint(rates, start, times, ml=band, mu=band, **options)
            except ODEintWarning:
                raise FloatingPointError from None
        run = np.moveaxis(flat.reshape(len(times), -1, *shape, count), (1, -1), (0, 1))
        run[..., edge] = self.states[..., edge]
        measured = (slice(None, None, factor) for factor in self.factors)
        return run[(slice(None), slice(len(jet.fields)), slice(None), *measured)]


@dataclass(frozen=True)
class Simulator:
    """The same windows as the weak form has, each simulated from its first time to its last."""

    weak: WeakFitter

    @cached_property
    def meshes(self) -> list[Mesh]:
        return list(map(Mesh, self.weak.forms, self.weak.spectra))

    @property
    def values(self) -> int:
        """The number of simulated values at one time, over all runs."""
        cells = sum(math.prod(map(len, mesh.places)) for mesh in self.meshes)
        return cells * len(self.weak.jet.states)

    def fit(self, system: System, hopeless: Callable[[FieldFit], bool]) -> FieldFit:
        return descend(system, self._misses, STEPS, hopeless)[0]

    def _misses(self, system: System) -> tuple[np.ndarray, np.ndarray]:
        """Residuals and slopes. All shifted constants share one simulation, and so its steps."""
        steps = STEP * np.where(system.constants != 0, system.constants, STEP)
        constants, parts = system.constants + np.vstack([0 * steps, np.diag(steps)]), []
        for mesh, window in zip(self.meshes, self.weak.windows, strict=True):
            misses = window.field.values - mesh.simulate(system, constants)
            parts.append((misses / np.sqrt(window.variance)).reshape(len(constants), -1))
        misses = np.hstack(parts)
        return misses[0], (misses[0] - misses[1:]) / steps[:, None]
