"""The evidence for a form, whether the form is exact or only nearly true.

A likelihood assumes that some form is exactly true. None is, of a real instrument, and with enough
rows any patch becomes significant. So a form's residual beyond the noise is modelled as a smooth
discrepancy with only a few degrees of freedom. The noise is estimated by a fixed nonparametric fit
(the *flexible model*), so a form's evidence depends on no other form. The idea is that of the
coarsened posterior of Miller and Dunson (2019). docs/method.md gives the formulas.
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
        gross: The further degrees of freedom of a discrepancy that exceeds the tolerance.
        bulk: The extra penalty, per column, for residuals as large as the data's spread.
        tolerance: How far a true law may be from the data, as a share of their spread.
        repeats: All runs share one discrepancy, so they count as at most this many runs.
        precision: A constant's price per unit of log(data's variance / residual variance).
        margin: The flexible model's deviance is raised by this many times the root of the number
            of values, for its own error.
        constant: What a constant costs beyond BIC's log(rows).
        library: The share of the prior that the library's laws have.
        systems: That share for whole systems, if each equation could also be a law by itself.
        rarity: A common law weighs this many usual ones, and a usual law this many rare ones.
        breadth: A law's weight grows as this power of the number of its topics.
        topic: The factor that a law of the user's topic has in place of that.
        unseen: The log odds of the forms that the search did not try, against the best that it did.
        unseen_by_constant: Their slope in the best form's constants per column, beyond two.
        unseen_by_length: Their slope in its -2 log prior per column.
        unseen_by_misfit: Their slope in log(1 + its misfit per column), unless it is a library law.
        unseen_by_size: How fast they fall with the logarithm of the effective sample size.
        unseen_by_rival: The number of untried forms assumed for each tried rival, at its odds.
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
    """The reference deviances and the sample sizes of a data set, which no form affects.

    Attributes:
        deviance: The flexible model's deviance.
        null: The null deviance, about each column's mean.
        count: How many values there are.
        columns: How many columns they are in.
        places: How many different times, or values of the variables, the longest run has.
        temperature: For a map or a randomly forced flow, which is judged step by step, the
            divisor of the misfit. Otherwise 0.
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
        # The noise limits how precisely a discrepancy can be resolved.
        seen = beyond + math.log(count / freedom)
        gross = min(size, beyond + math.log(count / most) - 1)
        # Residuals as large as the data's spread are no small discrepancy, and cost extra.
        bulk = min(tuning.bulk * self.columns, count - most) * min(self.share(deviance), 1) ** 2
        bulk *= -math.expm1(-logarithm)
        return float(freedom * np.logaddexp(0, seen) + further * np.logaddexp(0, gross) + bulk)

    def excess(self, deviance: float, tuning: Tuning) -> float:
        """N log r in docs/method.md: the deviance beyond the flexible model's and its margin."""
        return max(deviance, self.least) - self.deviance - tuning.margin * math.sqrt(self.count)

    def counted(self, tuning: Tuning) -> float:
        """The effective sample size, M in docs/method.md."""
        return min(self.count, tuning.repeats * self.places * self.columns)

    def effective_count(self, deviance: float, tuning: Tuning) -> float:
        """The effective sample size between forms near this deviance, from the misfit's slope."""
        change = self.misfit(deviance + self.count / 2, tuning) - self.misfit(deviance, tuning)
        exact = self.excess(deviance, tuning) <= 0 and not self.temperature
        return self.counted(tuning) if exact else min(2 * change, self.count)

    def constant(self, deviance: float, tuning: Tuning) -> float:
        """The price of one constant, an Occam factor that grows with the precision of the fit."""
        rows = self.counted(tuning) / self.columns
        sharpness = max(self.null - deviance, 0.0)
        return math.log(max(rows, 2)) + tuning.constant + tuning.precision * sharpness / self.count

    def share(self, deviance: float) -> float:
        """The RMS residual at this deviance, as a share of the data's standard deviation."""
        return math.exp(min((deviance - self.null) / self.count / 2, 50.0))


def probabilities(scores: np.ndarray, unseen: float, by_rival: float = 0.0) -> np.ndarray:
    """The posterior, given the log odds of the untried forms against the best.

    Where rivals come close, so do untried forms: `by_rival` of them for each rival.
    """
    odds = np.exp((scores.min() - scores) / 2)
    return odds / (odds.sum() + math.exp(min(unseen, 50.0)) + by_rival * (odds.sum() - 1))
