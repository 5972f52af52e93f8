"""What comes out of a fit, as plain values. Pickles refer to these classes in this module."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from symanntex_keras.discovery.observations import Kind
from symanntex_keras.symbolic.equations import Equations


@dataclass(frozen=True)
class Candidate:
    """One system that the estimator considered.

    Attributes:
        equations: The system, ready to print, evaluate or simulate.
        size: Its number of terms.
        error: Its RMS error as a share of the outputs' spread: of the targets, or of long
            simulations along a series.
        score: Its misfit plus the price of its form, counted from the choice's. It is
            slightly negative for a longer form that ties with the choice.

    Example:
        >>> candidate = Candidate(sx.Equations(["-x"], ["x"]), size=1, error=0.01, score=0.0)
        >>> print(candidate.equations)
        dx/dt = -x
    """

    equations: Equations
    size: int
    error: float
    score: float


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


class Forecast(NamedTuple):
    """A run and the band that should hold the true one. Each is (rows, states).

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


@dataclass(frozen=True)
class Findings:
    """The candidates, best first, with the evidence on the first.

    Fields that release 0.1.0 did not have must have defaults, which its pickles then get.

    Attributes:
        parting: A start or a point at which the first rival differs from the choice.
        growing: The columns whose noise grows with the signal.
        printed: Each constant as it stands in the equations.
        meaning: Lines on what the equations are: familiar laws, reactions, what varies.
        notes: Lines on what was made of the data and of what the user knew.
        remainder: The share of the spread that the choice misses beyond noise, if it is inexact.
        closest: The candidate with the least error, if that is clearly less than the choice's.
    """

    candidates: list[Candidate]
    constants: list[Constant]
    verdict: str
    reason: str
    rivals: list[Candidate]
    parting: dict[str, float]
    held_out: float
    noise: dict[str, float]
    growing: list[str]
    starts: np.ndarray
    kind: Kind
    rows: int
    missing: int
    outliers: int
    printed: tuple[str, ...] = ()
    meaning: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()
    remainder: float | None = None
    closest: Candidate | None = None
