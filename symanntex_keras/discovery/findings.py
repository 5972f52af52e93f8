"""What comes out of a fit, as plain values. Pickles refer to these classes in this module."""

from dataclasses import dataclass

import numpy as np

from symanntex_keras.discovery.observations import Kind
from symanntex_keras.symbolic.equations import Equations


@dataclass(frozen=True)
class Candidate:
    """One system that the estimator considered.

    Attributes:
        equations: The system, ready to print, evaluate or simulate.
        size: Its number of terms.
        error: Its RMS error as a share of the outputs' spread: of the targets, or of short
            simulations along a series.
        score: -2 log likelihood plus the price of its form, counted from the choice's. It is
            slightly negative for a longer form that ties with the choice.

    Example:
        >>> runner_up = estimator.candidates_[1].equations
        >>> runner_up.simulate(x[0], t)
    """

    equations: Equations
    size: int
    error: float
    score: float


@dataclass(frozen=True)
class Constant:
    """One fitted constant, before rounding.

    Attributes:
        equation: The output whose equation holds it.
        term: Its term with a letter in its place, or its name if it came from `known`.
        value: The estimate.
        error: The standard error, which is infinite if the data cannot tell it from another.

    Example:
        >>> estimator.constants_[0]
        Constant(equation='x', term='c x', value=-0.5003, error=0.0004)
    """

    equation: str
    term: str
    value: float
    error: float


@dataclass(frozen=True)
class Findings:
    """The candidates, best first, with the evidence on the first."""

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
