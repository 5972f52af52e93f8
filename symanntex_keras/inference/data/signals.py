"""The values of inputs between the rows at which they were given."""

from collections.abc import Sequence

import numpy as np

from symanntex_keras.inference.observations import Run
from symanntex_keras.symbolic.inputs import interpolate_inputs


def drives_over(run: Run, kinds: Sequence[str], starts: np.ndarray, ends: np.ndarray) -> np.ndarray:
    """(drives, windows): smooth drives at the middle of each window, and others' means over it.

    The mean of an impulse is the amount that arrives, over the window's length.
    """
    values = np.empty((len(kinds), len(starts)))
    smooth = np.array([kind == "smooth" for kind in kinds], bool)
    if smooth.any():
        values[smooth] = interpolate_inputs(run.times, run.drives[:, smooth])((starts + ends) / 2).T
    for index in np.flatnonzero(~smooth).tolist():
        column = run.drives[:, index]
        if kinds[index] == "impulse":
            arrived = np.append(0, np.cumsum(column[1:]))
            before, after = arrived[np.searchsorted(_impulse_times(run)[1:], [starts, ends])]
        else:
            amounts = np.append(0, np.cumsum(column[:-1] * np.diff(run.times)))
            before, after = np.interp([starts, ends], run.times, amounts)
        values[index] = (after - before) / (ends - starts)
    return values


def _impulse_times(run: Run) -> np.ndarray:
    """The time of each row's impulse: just before any measurement at that time, else just after."""
    last = np.searchsorted(run.times, run.times, side="right")
    measured = np.append(0, np.cumsum(~np.isnan(run.states).all(axis=1)))
    early = measured[last] > measured[:-1]
    return run.times + 1e-9 * run.times[-1] * np.where(early, -1, 1)
