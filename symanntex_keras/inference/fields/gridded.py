"""Measured fields, checked: one array for each run, with its times and places."""

from collections.abc import Mapping
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from symanntex_keras.checks import as_floats, check_times
from symanntex_keras.symbolic.definition import check_space

# The fewest times from which a law can be found.
FEWEST_TIMES = 5
# The fewest places along each axis of space.
FEWEST_PLACES = 8


class Field(NamedTuple):
    """One run.

    Attributes:
        axes: The times, and then the places along each axis. All rise.
        values: (fields, times, nx[, ny]), with NaN where nothing was measured.
    """

    axes: tuple[np.ndarray, ...]
    values: np.ndarray

    def take(self, axis: int, kept: np.ndarray | slice) -> "Field":
        axes = tuple(each[kept] if i == axis else each for i, each in enumerate(self.axes))
        return Field(axes, self.values[(slice(None),) * (axis + 1) + (kept,)])

    def measured(self) -> "Field":
        """Without the times and the sensors at which a field has no value at all."""
        field = self
        for axis in range(len(self.axes)):
            others = tuple(i + 1 for i in range(len(self.axes)) if i != axis)
            if (empty := np.isnan(field.values).all(axis=others).any(axis=0)).any():
                field = field.take(axis, ~empty)
        return field


def read_fields(
    x: Any, t: Any, space: Any, unit: str | None = None
) -> tuple[list[Field], tuple[str, ...]]:
    """The runs, and the names of the axes of space."""
    spaces = list(space) if isinstance(space, list | tuple) else [space]
    if not spaces or not all(isinstance(each, Mapping) and each for each in spaces):
        raise ValueError(
            "space must give the places along one or two axes, as {'x': np.linspace(0, 1, 50)} "
            f"does, or be a list of such with one for each run. It is {space!r:.60}."
        )
    if t is None:
        raise ValueError("Fields need their times. Pass t, as a step or as one time for each row.")
    names = check_space(spaces[0])
    several = isinstance(x, list | tuple) and bool(x) and np.ndim(x[0]) > len(names)
    # A nested list of numbers is one run.
    runs = list(x) if several and hasattr(x[0], "shape") else [x]
    times = list(t) if isinstance(t, list | tuple) and len(t) and np.iterable(t[0]) else [t]
    for what, given in (("t", times), ("space", spaces)):
        if len(given) not in (1, len(runs)):
            raise ValueError(f"There are {len(runs)} runs, but {what} has {len(given)}.")
        given *= len(runs) // len(given)
    if any(list(map(str, each)) != list(names) for each in spaces):
        raise ValueError(f"Every run must have the axes {', '.join(names)}, in that order.")
    fields = [_field(*each, unit) for each in zip(runs, times, spaces, strict=True)]
    if len({len(field.values) for field in fields}) > 1:
        raise ValueError("Every run must have the same number of fields, on its last axis.")
    return fields, names


def check_size(field: Field, space: tuple[str, ...], times: bool = True) -> None:
    """Raise unless a run has enough places, and with `times` also enough times."""
    for name, places in zip(("t", *space), field.axes, strict=True):
        fewest, what = (FEWEST_TIMES, "times") if name == "t" else (FEWEST_PLACES, "places")
        if len(places) < fewest and (times or name != "t"):
            raise ValueError(
                f"A field needs values at {fewest} {what} or more, but {name} has {len(places)}."
                + " Fit the sensors as separate states, without `space`." * (name != "t")
            )


def along(matrix: Any, values: np.ndarray, axis: int) -> np.ndarray:
    """A dense or sparse matrix, applied along one axis of an array."""
    shape = (*values.shape[:axis], matrix.shape[0], *values.shape[axis + 1 :])
    if not isinstance(matrix, np.ndarray):
        moved = np.moveaxis(values, axis, 0)
        product = matrix @ moved.reshape(len(moved), -1)
        return np.moveaxis(product.reshape(-1, *moved.shape[1:]), 0, axis)
    if axis == values.ndim - 1:
        return (values.reshape(-1, values.shape[-1]) @ matrix.T).reshape(shape)
    blocks = values.reshape(-1, values.shape[axis], np.prod(values.shape[axis + 1 :]))
    return (matrix @ blocks).reshape(shape)


def transform(matrices: list, values: np.ndarray) -> np.ndarray:
    """One matrix along each of an array's last axes. None leaves an axis as it is."""
    for axis, matrix in enumerate(matrices, values.ndim - len(matrices)):
        values = values if matrix is None else along(matrix, values, axis)
    return values


def _field(x: Any, t: Any, space: Mapping, unit: str | None) -> Field:
    values = as_floats(x, "x")
    if isinstance(t, Real) and not 0 < float(t) < np.inf:
        raise ValueError(f"A step in time must be a number above 0, but t is {t!r}.")
    times = float(t) * np.arange(len(np.atleast_1d(values))) if isinstance(t, Real) else t
    axes = [check_times(times, unit=unit)]
    axes += [as_floats(places, f"space[{name!r}]") for name, places in space.items()]
    for name, places in zip(("t", *space), axes, strict=True):
        if places.ndim != 1 or not np.isfinite(places).all():
            raise ValueError(f"The places of {name} must be one row of finite numbers.")
        if len(np.unique(places)) < len(places):
            raise ValueError(
                f"{name} has a value twice. Average the repeats, or pass them as separate runs."
            )
    shape = tuple(map(len, axes))
    if values.shape[: len(shape)] != shape or values.ndim > len(shape) + 1 or not values.size:
        raise ValueError(
            f"With these times and places, x must have the shape {shape}, and a last axis if there "
            f"are several fields. It has {values.shape}. Time comes first, so you may need x.T."
        )
    if np.isinf(values).any():
        raise ValueError("x has an infinite value. Write NaN where nothing was measured.")
    field = Field(tuple(axes), np.moveaxis(values.reshape(*shape, -1), -1, 0))
    for axis, places in enumerate(axes):
        field = field.take(axis, np.argsort(places)) if np.any(np.diff(places) < 0) else field
    return field
