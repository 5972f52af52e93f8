"""What comes out of a fit, as plain values."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from symanntex_keras.symbolic.equations import Equations
from symanntex_keras.symbolic.numerals import numeral


@dataclass(frozen=True)
class Candidate:
    """One system that the estimator considered.

    Attributes:
        equations: The system, ready to print, evaluate or simulate.
        size: Its number of terms.
        error: Its RMS error as a share of the outputs' spread: of the targets, or of long
            simulations along a series.
        score: Its misfit plus the price of its form, counted from the likeliest candidate's.
        probability: The chance that it is the best short law for the data. What the candidates
            leave of 1 is the chance that none of them is. None in a fit from before 0.3.0.
        name: The user's or the library's name for it, or None.

    Example:
        >>> candidate = Candidate(sx.Equations(["-x"], ["x"]), size=1, error=0.01, score=0.0)
        >>> print(candidate.equations)
        dx/dt = -x
    """

    equations: Equations
    size: int
    error: float
    score: float
    probability: float | None = None
    name: str | None = None


@dataclass(frozen=True)
class Constant:
    """One fitted constant, before rounding.

    Attributes:
        equation: The outputs whose equations hold it.
        term: Its term with a letter in its place, or its name if it came from `known`.
        value: The estimate.
        error: The standard error, which is infinite if the data cannot tell it from another.
        unit: What follows from `units`: "" for a pure number, and None if nothing does.

    Example:
        >>> Constant("x", "c x", -0.5003, 0.0004, "1/s")
        Constant(equation='x', term='c x', value=-0.5003, error=0.0004, unit='1/s')
    """

    equation: str
    term: str
    value: float
    error: float
    unit: str | None = None


class Interval(NamedTuple):
    """An estimate, and the ends of its confidence interval. An end may be infinite.

    Example:
        >>> print(Interval(2.3104906, 2.1872, 2.4484))
        2.31 (2.19 to 2.45)
    """

    value: float
    low: float
    high: float

    def __str__(self) -> str:
        sharpness = abs(self.value) / ((self.high - self.low) or math.inf)
        digits = math.ceil(math.log10(sharpness)) + 1 if 100 < sharpness < math.inf else 3
        value, low, high = (numeral(each, min(digits, 12)) for each in self)
        # A value that is exact in six digits, such as a rounded constant, keeps them all.
        if math.isclose(self.value, float(short := numeral(self.value, 6)), rel_tol=1e-9):
            value = short
        return value if math.isnan(self.low) else f"{value} ({low} to {high})"


class Forecast(NamedTuple):
    """A run and the band that should hold the true one. Each is (rows, states).

    The columns of `observed`, if there are any, follow the states.

    Example:
        >>> forecast = Forecast(np.ones((3, 1)), np.zeros((3, 1)), np.full((3, 1), 2.0))
        >>> forecast.high - forecast.low
        array([[2.],
               [2.],
               [2.]])
    """

    mean: np.ndarray
    low: np.ndarray
    high: np.ndarray


@dataclass(frozen=True, kw_only=True)
class Findings:
    """The candidates, likeliest first, with the evidence on the one that was chosen.

    Attributes:
        chosen: That one's place.
        covariance: (constants, constants).
        printed: Each constant as it stands in the equations.
        observed: Each derived column with its expression, as a line of text.
        meaning: Lines on what the equations are: laws, reactions, what varies.
        agreement: Lines on what the likeliest candidates agree on, and what would part them.
        notes: Lines on what was made of the data and of what the user knew.
        noise_kinds: By column, the kind of its noise, or "error bars".
        forcing: By state, the size of its random forcing.
        remainder: The share of the spread that the choice misses beyond noise, if it is inexact.
    """

    candidates: list[Candidate]
    chosen: int = 0
    constants: list[Constant]
    covariance: np.ndarray
    printed: list[str]
    verdict: str
    reason: str
    observed: list[str]
    meaning: list[str]
    agreement: list[str]
    notes: list[str]
    held_out: float
    remainder: float | None
    noise: dict[str, float]
    noise_kinds: dict[str, str]
    forcing: dict[str, float]
    starts: np.ndarray
    series: bool
    rows: int
    missing: int
    censored: int
    outliers: int
