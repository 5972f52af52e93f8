"""One number for a form on the data, whether the form is exact or only nearly true.

A likelihood assumes that some form is exactly true. None is, of a real instrument, and with enough
rows any patch becomes significant. So what a form leaves beyond the noise is taken for a smooth
discrepancy with only a few degrees of freedom. The noise is what a fixed, flexible model leaves,
so a form's evidence depends on no other form. The idea is that of the coarsened posterior of Miller
and Dunson (2019).
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np


@dataclass(frozen=True)
class Tuning:
    """The numbers of the score, as `benchmarks/calibrate.py` fits them.

    Attributes:
        discrepancy: The degrees of freedom of a discrepancy, for each column and variable.
        gross: The further ones of a discrepancy that is larger than the tolerance.
        bulk: What it costs besides, in each column, if it is as large as the data's spread.
        tolerance: How far a true law may be from the data, as a share of their spread.
        repeats: All runs share one discrepancy, so together they count for at most this many.
        precision: What a constant costs for each unit of log(spread / noise) squared.
        margin: The flexible model's deviance is raised by this many times the root of the number
            of values, for its own error.
        constant: What a constant costs beyond BIC's log(rows).
        library: The share of the prior that the library's laws have.
        systems: The same for whole systems, where each equation could be a law alone.
        rarity: A common law weighs this many usual ones, and a usual law this many rare ones.
        breadth: A law's weight grows as this power of the number of its topics.
        topic: The factor that a law of the user's topic has in place of that.
        unseen: The log odds of a form that was not met, against the best that was.
        unseen_by_constant: What each constant of that form beyond two a column adds to them.
        unseen_by_length: What each unit of its prior's price adds, for one column.
        unseen_by_misfit: What the logarithm of its misfit adds, unless it is a law of the library.
        unseen_by_size: What each factor of e in the size of the data takes from them.
        unseen_by_rival: How many forms were not met for each rival that was, and do as well.
    """

    discrepancy: float = 4.6
    gross: float = 8.8
    bulk: float = 33.0
    tolerance: float = 0.017
    repeats: float = 3.1
    precision: float = 0.75
    margin: float = 1.4
    constant: float = 0.86
    library: float = 0.91
    systems: float = 0.54
    rarity: float = 7.6
    breadth: float = 0.66
    topic: float = 38.0
    unseen: float = -4.2
    unseen_by_constant: float = 0.5
    unseen_by_length: float = 0.025
    unseen_by_misfit: float = 0.68
    unseen_by_size: float = 0.29
    unseen_by_rival: float = 0.41


class Baseline(NamedTuple):
    """What the data say before any form is fitted.

    Attributes:
        deviance: What the flexible model leaves.
        null: What each column's mean leaves.
        count: How many values there are.
        columns: How many columns they are in.
        places: How many different times, or values of the variables, the longest run has.
        temperature: For a series that no law can follow for long, the factor by which the
            deviance of its steps is divided; otherwise 0.
        dimensions: In how many variables a discrepancy can vary: 1 along a run.
        least: The deviance of errors as small as the data's last digit, below which all forms tie.
    """

    deviance: float
    null: float
    count: int  # type: ignore[assignment]
    columns: int
    places: int
    temperature: float = 0.0
    dimensions: int = 1
    least: float = -math.inf

    def misfit(self, deviance: float, tuning: Tuning) -> float:
        """-2 log of the likelihood, with the discrepancy integrated out."""
        # The logarithm of r, the ratio of the form's variance to the flexible model's.
        logarithm, count = self.excess(deviance, tuning) / self.count, self.counted(tuning)
        if self.temperature or logarithm <= 0:
            return count * logarithm / (self.temperature or 1.0)
        # A smooth function has so many degrees of freedom along each of its variables.
        freedom, most = (
            min(each**self.dimensions * self.columns, count)
            for each in (tuning.discrepancy, tuning.discrepancy + tuning.gross)
        )
        further = most - freedom
        # These are log(r - 1) and the logarithm of the discrepancy's variance over the tolerance's.
        beyond = logarithm + math.log(-math.expm1(-logarithm))
        size = beyond + (self.deviance - self.null) / self.count - 2 * math.log(tuning.tolerance)
        # A discrepancy is never seen more sharply than the noise allows.
        seen = beyond + math.log(count / freedom)
        gross = min(size, beyond + math.log(count / most) - 1)
        # What is as large as the data themselves is no discrepancy.
        bulk = min(tuning.bulk * self.columns, count - most) * min(self.share(deviance), 1) ** 2
        bulk *= -math.expm1(-logarithm)
        return float(freedom * np.logaddexp(0, seen) + further * np.logaddexp(0, gross) + bulk)

    def excess(self, deviance: float, tuning: Tuning) -> float:
        return max(deviance, self.least) - self.deviance - tuning.margin * math.sqrt(self.count)

    def counted(self, tuning: Tuning) -> float:
        """How many values the data count for at the most."""
        return min(self.count, tuning.repeats * self.places * self.columns)

    def effective_count(self, deviance: float, tuning: Tuning) -> float:
        """How many values the data count for, between forms near this deviance."""
        change = self.misfit(deviance + self.count / 2, tuning) - self.misfit(deviance, tuning)
        exact = self.excess(deviance, tuning) <= 0 and not self.temperature
        return self.counted(tuning) if exact else min(2 * change, self.count)

    def constant(self, deviance: float, tuning: Tuning) -> float:
        """The price of one constant: the more narrowly the data pin it, the higher."""
        rows = self.counted(tuning) / self.columns
        sharpness = max(self.null - deviance, 0.0)
        return math.log(max(rows, 2)) + tuning.constant + tuning.precision * sharpness / self.count

    def share(self, deviance: float) -> float:
        """The size of the residuals that leave this deviance, as a share of the spread."""
        return math.exp(min((deviance - self.null) / self.count / 2, 50.0))


def probabilities(scores: np.ndarray, unseen: float, by_rival: float = 0.0) -> np.ndarray:
    """The posterior, given the log odds of the forms that were not met against the best.

    Where rivals come close, so do forms that were not met: `by_rival` of them for each.
    """
    odds = np.exp((scores.min() - scores) / 2)
    return odds / (odds.sum() + math.exp(min(unseen, 50.0)) + by_rival * (odds.sum() - 1))
