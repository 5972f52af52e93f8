"""Equations in space on a grid of places, where they are ordinary differential equations."""

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from symanntex_keras.checks import as_floats
from symanntex_keras.symbolic import operands
from symanntex_keras.symbolic.chain_rule import differentiate
from symanntex_keras.symbolic.drive import RightSides
from symanntex_keras.symbolic.evaluation import to_function
from symanntex_keras.symbolic.spatial.boundaries import Boundary
from symanntex_keras.symbolic.spatial.partials import Partial
from symanntex_keras.symbolic.spatial.stencils import PERIODIC, Ends, derivative_matrix, grid_matrix

# The order of the differences. Beside a wall or on uneven places, wider stencils can be unstable.
ACCURACY = 2
# Their order on evenly spaced periodic places, where a higher one is stable and keeps wave speeds.
PERIODIC_ACCURACY = 4
# Places are evenly spaced if their gaps differ by less than this share, as rounded ones may.
EVEN = 1e-3


class Grid:
    """The right-hand sides of fields, which are held as arrays (fields, cells).

    Attributes:
        places: Those of each axis.
        shape: How many there are of each.
        matrices: By label, the matrix (cells, cells) of each derivative that is used.
    """

    def __init__(self, sides: RightSides, space: Any, boundary: Any) -> None:
        self.sides, self.boundary = sides, Boundary(boundary, sides)
        self.places = _check_places(space, sides)
        self.shape = tuple(map(len, self.places))
        self.matrices = {partial.label: self._matrix(partial) for partial in sides.partials}
        self._sources = [sides.states.index(partial.field) for partial in sides.partials]
        self._coordinates = [each.ravel() for each in np.meshgrid(*self.places, indexing="ij")]
        self._functions = [to_function(expr, sides.columns) for expr in sides.expressions]

    def check_fields(self, values: Any, what: str, *, stacked: bool = False) -> np.ndarray:
        """A caller's fields as (*shape, fields), which if `stacked` may follow an axis of times."""
        names, wanted = self.sides.states, (*self.shape, len(self.sides.states))
        if isinstance(values, Mapping) and values.keys() == set(names):
            each = [as_floats(values[name], what) for name in names]
            if all(field.shape in ((), self.shape) for field in each):
                return np.stack([np.broadcast_to(field, self.shape) for field in each], axis=-1)
        elif not isinstance(values, Mapping):
            values = as_floats(values, what)
            lone = len(names) == 1 and values.shape[-len(self.shape) :] == self.shape
            array = values[..., None] if lone else values
            if array.shape == wanted or (stacked and array.shape[1:] == wanted):
                return array
        found = "does not" if isinstance(values, Mapping) else f"has {values.shape}"
        raise ValueError(
            f"{what} must have the shape {wanted}, of the places and then the fields, but {found}. "
            f"It may also be a dictionary that gives each of {', '.join(names)} at every place."
        )

    def columns(self, fields: np.ndarray, inputs: Sequence, time: Any) -> list:
        """The value of each of `RightSides.columns`."""
        pairs = zip(self.matrices.values(), self._sources, strict=True)
        derivatives = [matrix @ fields[source] for matrix, source in pairs]
        return [*fields, *inputs, *derivatives, *self._coordinates, time]

    def rates(self, columns: list) -> np.ndarray:
        """The right-hand sides, (fields, cells)."""
        result = np.empty((len(self._functions), len(columns[0])))
        for output, function in enumerate(self._functions):
            result[output] = function(columns)
        return result

    def slopes(self, columns: list, by: Sequence[str]) -> dict[str, np.ndarray]:
        """The right-hand sides' slopes (fields, cells) by some columns, or 0 where not finite."""
        values = dict(zip(self.sides.columns, columns, strict=False))
        result = {name: np.zeros((len(self._functions), len(columns[0]))) for name in by}
        for output, expr in enumerate(self.sides.expressions):
            for name, slope in differentiate(expr, values, by).slopes.items():
                result[name][output] = np.where(np.isfinite(slope), slope, 0.0)
        return result

    def jacobian(self, columns: list) -> sparse.csr_array:
        """The slope of every cell's rate by every cell, with both flattened by `ravel`."""
        slopes = self.slopes(columns, list(self._spread))
        blocks = (
            sparse.vstack([sparse.diags_array(row) for row in slopes[name]]) @ matrix
            for name, matrix in self._spread.items()
        )
        return sum(blocks, start=sparse.csr_array((slopes[self.sides.states[0]].size,) * 2))

    @cached_property
    def _spread(self) -> dict[str, sparse.csr_array]:
        """The matrices that give each field and each derivative from all fields' cells."""
        pick = sparse.eye_array(len(self.sides.states), format="csr")
        same = sparse.eye_array(len(self._coordinates[0]), format="csr")
        spread = {name: grid_matrix([pick[[i]], same]) for i, name in enumerate(self.sides.states)}
        pairs = zip(self.matrices.items(), self._sources, strict=True)
        return spread | {label: grid_matrix([pick[[i]], matrix]) for (label, matrix), i in pairs}

    def _matrix(self, partial: Partial) -> sparse.csr_array:
        matrices = []
        for axis, places in zip(self.sides.space, self.places, strict=True):
            ends, order = self.boundary.ends(partial.field, axis), partial.axes.count(axis)
            matrices.append(derivative_matrix(places, order, ends, accuracy_of(places, ends)))
        return grid_matrix(matrices)


def accuracy_of(places: np.ndarray, ends: Ends) -> int:
    """The order of the differences along an axis."""
    gaps = np.diff(places)
    return PERIODIC_ACCURACY if ends == PERIODIC and np.ptp(gaps) < EVEN * gaps.mean() else ACCURACY


def evaluate(grid: Grid, x: Any, u: Any, t: Any) -> np.ndarray:
    """The right-hand sides (*shape, fields) of some fields, or (times, *shape, fields)."""
    fields = grid.check_fields(x, "x", stacked=True)
    rows = fields.reshape(-1, np.prod(grid.shape), fields.shape[-1])
    inputs = operands.input_rows(grid.sides, u, len(rows))
    (times,) = operands.time_column(grid.sides, t, len(rows)) or [np.zeros(1)]
    moments = zip(rows, inputs, np.broadcast_to(times, len(rows)), strict=True)
    with np.errstate(all="ignore"):
        rates = [grid.rates(grid.columns(row.T, drive, time)).T for row, drive, time in moments]
    return np.reshape(rates, fields.shape)


def _check_places(space: Any, sides: RightSides) -> list[np.ndarray]:
    if not isinstance(space, Mapping) or space.keys() != set(sides.space):
        example = ", ".join(f"{axis!r}: places" for axis in sides.space)
        raise ValueError(f"These equations are in space. Give its places as space={{{example}}}.")
    result = []
    for axis in sides.space:
        places = as_floats(space[axis], f"space[{axis!r}]")
        if places.ndim != 1 or not np.isfinite(places).all() or (np.diff(places) <= 0).any():
            raise ValueError(
                f"The places of {axis} must be one row of finite numbers that rise, as "
                "np.linspace(0, 1, 101) is. Sort them, and give each once."
            )
        order, label = max(
            [(1, "a grid"), *((p.axes.count(axis), p.label) for p in sides.partials)]
        )
        if len(places) < order + ACCURACY:
            raise ValueError(
                f"{axis} has {len(places)} places, but {label} needs {order + ACCURACY} or more."
            )
        result.append(places)
    return result
