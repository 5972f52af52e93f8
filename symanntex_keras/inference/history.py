"""The past values of a variable, for terms with a delay."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.interpolate import CubicSpline, PPoly

# A step shorter than this share of the time axis is treated as an instant, because dividing by its
# length would magnify rounding errors.
INSTANT = 1e-9


@dataclass(frozen=True)
class History:
    """One variable in all runs, as a single curve on which the runs are laid end to end.

    Attributes:
        curve: The variable, or for an impulse the amount that has arrived so far.
        origins: (runs,), where each run starts on the curve's axis.
        kind: "held", "impulse" or "smooth".
    """

    curve: PPoly
    origins: np.ndarray
    kind: str

    @classmethod
    def of(cls, times: Sequence[np.ndarray], values: Sequence[np.ndarray], kind: str) -> "History":
        """From each run's times, which start at 0, and its values."""
        spans = np.array([run[-1] for run in times])
        # Before its start, each run is padded with its first value for the longest run's length.
        lead = spans.max() or 1.0
        origins = lead + np.append(0, np.cumsum(spans + lead)[:-1])
        knots, pieces = [], []
        for origin, when, what in zip(origins, times, values, strict=True):
            last = np.append(np.diff(when) > 0, True)
            when, what = when[last], (np.cumsum(what) if kind == "impulse" else what)[last]
            cubics = np.zeros((4, len(when)))
            cubics[3] = np.append(what[0] * (kind != "impulse"), what[:-1])
            if kind == "smooth" and len(when) > 1:
                cubics[:, 1:] = CubicSpline(when, what).c
            knots.append(origin + when)
            pieces.append(cubics)
        return cls(PPoly(np.hstack(pieces), np.concatenate([[0], *knots])), origins, kind)

    def over(self, runs: np.ndarray, starts: np.ndarray, durations: np.ndarray) -> np.ndarray:
        """(3, ..., steps): the values at each step's start, middle and end, or its mean if held.

        A jump within a step then counts for as long as it lasts, so a fit can move it smoothly.
        """
        begin = self._place(runs, starts)
        end = self._place(runs, starts + durations)
        if self.kind == "smooth":
            return self.curve(np.stack([begin, (begin + end) / 2, end]))
        return np.stack([self._mean(begin, end)] * 3)

    def arrivals(self, runs: np.ndarray, starts: np.ndarray, durations: np.ndarray) -> np.ndarray:
        """(2, ..., steps): the impulses within each step, shared out to its start and its end.

        The nearer end gets more, which is exact to first order and lets a fit move them smoothly.
        """
        begin, end = self._place(runs, starts), self._place(runs, starts + durations)
        slack = INSTANT * self.origins[0]
        before, after = self.curve(begin - slack), self.curve(end - slack)
        mean = np.where(after == before, before, self._mean(begin, end))
        return np.stack([mean - before, after - mean])

    def rate(
        self, runs: np.ndarray, starts: np.ndarray, durations: np.ndarray, spans: np.ndarray
    ) -> np.ndarray:
        """The value in the middle of each step, where an impulse is a rate over its span."""
        if self.kind == "impulse":
            return self.arrivals(runs, starts, durations).sum(axis=0) / spans
        return self.over(runs, starts, durations)[1]

    def _place(self, runs: np.ndarray, times: np.ndarray) -> np.ndarray:
        return self.origins[runs] + np.maximum(times, -self.origins[0] / 2)

    def _mean(self, begin: np.ndarray, end: np.ndarray) -> np.ndarray:
        long = end - begin > INSTANT * self.curve.x[-1]
        mean = (self._integral(end) - self._integral(begin)) / np.where(long, end - begin, 1.0)
        return np.where(long, mean, self.curve(begin))

    @cached_property
    def _integral(self) -> PPoly:
        return self.curve.antiderivative()
