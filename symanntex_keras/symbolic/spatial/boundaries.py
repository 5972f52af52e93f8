"""What a caller says of a field's edges: the kind of each end, and any values there."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np

from symanntex_keras.checks import as_floats
from symanntex_keras.symbolic import tree
from symanntex_keras.symbolic.drive import RightSides
from symanntex_keras.symbolic.inputs import interpolate_inputs
from symanntex_keras.symbolic.spatial.stencils import Ends

WORDS = ("periodic", "no-flux", "fixed", "open")
CHOICES = "'periodic', 'no-flux', 'fixed', 'open', a number, or a pair (low, high) of such ends"
# The speed of an edge is a central difference over this share of the run.
DIFFERENCE_STEP = 1e-6


class Boundary:
    """The argument `boundary`, for each field, axis and end."""

    def __init__(self, boundary: Any, sides: RightSides) -> None:
        self.sides = sides
        laws = zip(sides.states, sides.expressions, strict=True)
        # In an equation of second order in time, the velocity's edges follow from the field's.
        self.positions = {
            f"{name}_dot": name
            for name, law in laws
            if law == tree.symbol(f"{name}_dot") and law.name in sides.states
        }
        self.leading = [name for name in sides.states if name not in self.positions]
        self._pairs = {
            (field, axis): self._pair(boundary, field, axis)
            for field in self.leading
            for axis in sides.space
        }

    def ends(self, field: str, axis: str) -> Ends:
        """The kinds of a field's two ends along an axis, as the stencils name them."""
        if field in self.positions:
            return self.ends(self.positions[field], axis)
        low, high = (
            end if isinstance(end, str) and end != "fixed" else "given"
            for end in self._pairs[field, axis]
        )
        return low, high

    def values(self, field: str, axis: str, side: int, start: np.ndarray, rows: int) -> np.ndarray:
        """The values (rows, *edge) at a given end, where the field starts as `start` (*edge)."""
        end = self._pairs[field, axis][side]
        values = start[None] if isinstance(end, str) else as_floats(end, "boundary")
        given, shape = values.shape, (rows, *start.shape)
        if values.ndim > len(shape) and given[-1] in (len(self.leading), len(self.sides.states)):
            names = self.leading if given[-1] == len(self.leading) else self.sides.states
            values = values[..., names.index(field)]
        values = values.reshape(values.shape + (1,) * (len(shape) - values.ndim))
        fits = all(values.shape[i] in (1, wanted) for i, wanted in enumerate(shape))
        if values.ndim > len(shape) or not fits:
            raise ValueError(
                f"Boundary values along {axis} must be a number, or have a row for each time and "
                f"so the shape {shape} or {(*shape, len(self.leading))}, but have {given}. "
                "Steady values have one row, and the two ends are a tuple (low, high)."
            )
        if not np.isfinite(values).all():
            raise ValueError(f"Boundary values along {axis} must be finite. Fill in the gaps.")
        return np.broadcast_to(values, shape)

    def _pair(self, boundary: Any, field: str, axis: str) -> tuple[Any, Any]:
        chosen = self._select(boundary, field, axis)
        # Only a tuple or a list of two is a pair of ends. An array runs through time.
        paired = isinstance(chosen, tuple | list) and len(chosen) == 2
        low, high = (self._select(end, field, axis) for end in (chosen if paired else [chosen] * 2))
        words = [end for end in (low, high) if isinstance(end, str)]
        if low is None or high is None or not set(words) <= set(WORDS):
            raise ValueError(f"boundary must be {CHOICES}, not {chosen!r:.60}.")
        if words.count("periodic") == 1:
            raise ValueError(f"Only one end of {axis} is periodic. Make both so, or neither.")
        return low, high

    def _select(self, boundary: Any, field: str, axis: str) -> Any:
        """Look into dictionaries, whose keys are either axes or fields."""
        if not isinstance(boundary, Mapping):
            return boundary
        for own, names in ((axis, self.sides.space), (field, self.leading)):
            if boundary.keys() == set(names):
                return self._select(boundary[own], field, axis)
        raise ValueError(
            f"A dictionary of boundaries must have the keys {list(self.sides.space)} or "
            f"{self.leading}, but has {list(boundary)!r:.80}."
        )


class Edges:
    """The cells whose values are given through one run, on a clock that starts at 0.

    Attributes:
        cells: (fields, *grid), true where a value is given.
        moving: Whether any value changes.
        sizes: (fields,), the largest magnitude that each field is given.
    """

    def __init__(self, boundary: Boundary, start: np.ndarray, times: np.ndarray) -> None:
        sides, self._times = boundary.sides, times
        # Each given cell points to a column of samples. At a corner the last axis wins.
        columns, samples = np.full(start.shape, -1), np.empty((len(times), 0))
        for field in boundary.leading:
            for number, axis in enumerate(sides.space):
                for side, kind in enumerate(boundary.ends(field, axis)):
                    if kind == "given":
                        edge: tuple = (sides.states.index(field), *[slice(None)] * number, -side)
                        own = boundary.values(field, axis, side, start[edge], len(times))
                        columns[edge] = samples.shape[1] + np.arange(own[0].size).squeeze()
                        samples = np.column_stack([samples, own])
        speeds = np.zeros(start.shape, bool)
        for velocity, position in boundary.positions.items():
            columns[sides.states.index(velocity)] = columns[sides.states.index(position)]
            speeds[sides.states.index(velocity)] = True
        self.cells = columns >= 0
        self._samples, self._speeds = samples[:, columns[self.cells]], speeds[self.cells]
        self.moving = bool(times[-1] and np.ptp(samples, axis=0).any())
        largest = np.zeros(start.shape)
        largest[self.cells] = np.abs(self._samples).max(axis=0) * ~self._speeds
        self.sizes = largest.reshape(len(start), -1).max(axis=1)

    def at(self, now: float) -> np.ndarray:
        """The values of `cells`, in order."""
        if not self.moving:
            return np.where(self._speeds, 0.0, self._samples[0])
        if not self._speeds.any():
            return self._curve(now)
        moments = np.clip(
            now + DIFFERENCE_STEP * self._times[-1] * np.array([-1, 0, 1]), 0, self._times[-1]
        )
        before, here, after = self._curve(moments)
        return np.where(self._speeds, (after - before) / (moments[2] - moments[0]), here)

    @cached_property
    def _curve(self) -> Any:
        return interpolate_inputs(self._times, self._samples)
