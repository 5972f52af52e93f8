"""A variable at an earlier time."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.interpolate import CubicSpline, PPoly


@dataclass(frozen=True)
class History:
    """One variable through all runs, as one curve on which the runs follow each other.

    Attributes:
        origins: (runs,), where each run starts on the curve's axis.
    """

    curve: PPoly
    origins: np.ndarray

    @classmethod
    def of(cls, times: Sequence[np.ndarray], values: Sequence[np.ndarray], held: bool) -> "History":
        """From each run's times, which start at 0, and its values."""
        spans = np.array([run[-1] for run in times])
        # Each run is led in by its first value, for as long as the longest run lasts.
        lead = spans.max()
        origins = lead + np.append(0, np.cumsum(spans + lead)[:-1])
        knots, pieces = [], []
        for origin, when, what in zip(origins, times, values, strict=True):
            when, rows = np.unique(when, return_index=True)
            what = what[rows]
            cubics = np.zeros((4, len(when)))
            cubics[3] = np.append(what[0], what[:-1])
            if not held:
                cubics[:, 1:] = CubicSpline(when, what).c
            knots.append(origin + when)
            pieces.append(cubics)
        return cls(PPoly(np.hstack(pieces), np.concatenate([[0], *knots])), origins)

    def over(self, runs: np.ndarray, starts: np.ndarray, durations: np.ndarray) -> np.ndarray:
        """(3, steps): the values at each step's start, middle and end, or its mean if held.

        A jump within a step then counts for as long as it lasts, so a fit can move it smoothly.
        """
        begin = self.origins[runs] + starts
        if self.curve.c[:3].any():
            return self.curve(begin + np.outer([0, 0.5, 1], durations))
        integral = self.curve.antiderivative()
        mean = (integral(begin + durations) - integral(begin)) / np.maximum(durations, 1e-300)
        return np.stack([mean] * 3)
