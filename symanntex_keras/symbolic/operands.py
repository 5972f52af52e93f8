"""The arrays that callers give to `Equations`, checked and put in the order of its symbols."""

import warnings
from typing import Any

import numpy as np

from symanntex_keras.checks import (
    as_elapsed,
    as_floats,
    by_name,
    check_array,
    check_times,
    first_date,
)
from symanntex_keras.symbolic.drive import RightSides, rounding_slack
from symanntex_keras.symbolic.inputs import interpolate_inputs


def elapsed(sides: RightSides, t: Any, unit: str | None) -> Any:
    """Dates and durations as numbers of the equations' unit of time."""
    if sides.time and first_date(t):
        warnings.warn(
            "These equations depend on time, and dates count from the first of them. To keep "
            "the origin of a fit, use its forecast, or give t as numbers.",
            stacklevel=3,
        )
    return as_elapsed(t, unit)


def one_state(values: Any, what: str, names: tuple[str, ...]) -> np.ndarray:
    """A finite value for each name, (names,)."""
    state = as_floats(by_name(values, names, what), what).reshape(1, -1)
    if state.size != len(names):
        raise ValueError(
            f"{what} must have one value for each of {', '.join(names)}, but has {state.size}."
        )
    return check_array(state, what)[0]


def box(low: Any, high: Any, names: tuple[str, ...]) -> tuple[np.ndarray, np.ndarray]:
    """Two corners (names,), either of which may be given as one number."""
    low, high = (
        one_state([corner] * len(names) if np.ndim(corner) == 0 else corner, what, names)
        for corner, what in ((low, "low"), (high, "high"))
    )
    for name, least, most in zip(names, low, high, strict=True):
        if least >= most:
            raise ValueError(f"low must be below high, but for {name} they are {least} and {most}.")
    return low, high


def input_rows(sides: RightSides, u: Any, rows: int) -> np.ndarray:
    """The inputs, (rows, inputs)."""
    names = tuple(sides.input_kinds)
    if not names:
        if u is not None and np.size(u):
            raise ValueError("u was given, but these equations have no inputs.")
        return np.empty((rows, 0))
    if u is None:
        raise ValueError(f"These equations have inputs ({', '.join(names)}). Pass u.")
    inputs = _table(u, "u", names)
    if len(inputs) != rows:
        raise ValueError(
            f"u must have one row for each of the {rows} times or states, but has {len(inputs)}."
        )
    return inputs


def time_column(sides: RightSides, t: Any, rows: int) -> list[np.ndarray]:
    """The times (rows,) or (1,) in a list, which is empty if the equations have no time."""
    if sides.time is None:
        return []
    if t is None:
        raise ValueError(f"These equations depend on time, {sides.time!r}. Pass t.")
    times = check_array(np.atleast_1d(t), "t", columns=1)[:, 0]
    if len(times) not in (1, rows):
        raise ValueError(f"t has {len(times)} rows, but x has {rows}.")
    return [times]


def all_columns(sides: RightSides, x: Any, u: Any, t: Any) -> list[np.ndarray]:
    """The values of each of `RightSides.columns` at some rows."""
    states = _table(x, "x", sides.states, allow_nan=True)
    present = [*states.T, *input_rows(sides, u, len(states)).T]
    past = _delayed_columns(sides, present, t) if sides.delayed else []
    return [*present, *past, *time_column(sides, t, len(states))]


def _delayed_columns(sides: RightSides, present: list[np.ndarray], t: Any) -> list[np.ndarray]:
    """Each delayed variable at the rows of one run, whose states and inputs are `present`."""
    if t is None or np.size(t) != len(present[0]):
        raise ValueError(
            "These equations have delays, so x must be the rows of one run. "
            "Pass the time of each row as t."
        )
    times, result = check_times(np.atleast_1d(t)), []
    for name, lag in sides.delayed:
        values, kind = present[sides.columns.index(name)], sides.input_kinds.get(name, "smooth")
        known = np.isfinite(values) | np.isnan(values).all()
        curve = interpolate_inputs(times[known], np.nan_to_num(values[known]), [kind])
        past = curve(times - lag + rounding_slack(np.abs(times) + lag))[:, 0]
        result.append(past if np.isfinite(values).any() else values)
    return result


def _table(values: Any, what: str, names: tuple[str, ...], allow_nan: bool = False) -> np.ndarray:
    """A table (rows, names), in which a lone row is one row."""
    array = np.atleast_1d(as_floats(by_name(values, names, what), what))
    if array.shape == (len(names),):
        array = array[None]
    return check_array(array, what, columns=len(names), allow_nan=allow_nan)
