"""Inputs between their rows."""

from collections.abc import Sequence

import numpy as np

from symanntex_keras.discovery.observations import Run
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
        amounts = column[1:] if kinds[index] == "impulse" else column[:-1] * np.diff(run.times)
        before, after = np.interp([starts, ends], run.times, np.append(0, np.cumsum(amounts)))
        values[index] = (after - before) / (ends - starts)
    return values
