"""The score of a fitted form: its misfit, the price of its constants, and its prior."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from symanntex_keras.inference.scoring.belief import Description, Weighted
from symanntex_keras.inference.scoring.evidence import Baseline, Tuning, probabilities

# An equation with more constants than these is more often an imitation of a shorter law.
USUAL_CONSTANTS = 2
# The reference sample size for the odds of the untried forms.
USUAL_VALUES = 100


class Evidence(NamedTuple):
    """All that the score needs of one form.

    Attributes:
        constants: How many numbers were fitted, with the spread of each run effect.
        effects: The price of what differs by run: run effects, and the starts of hidden states.
    """

    deviance: float
    constants: int
    effects: float
    description: Description


@dataclass(frozen=True)
class Scorer:
    """Scores forms on one data set. Lower is better, and a difference of 2 is a factor of e."""

    baseline: Baseline
    laws: Weighted
    topic: str | None
    tuning: Tuning = Tuning()

    def score(self, evidence: Evidence) -> float:
        return self.evidence(*evidence[:3]) + self.prior(evidence)

    def evidence(self, deviance: float, constants: int, effects: float) -> float:
        """The misfit, and the price of the constants."""
        price = constants * self.baseline.constant(deviance, self.tuning)
        return self.misfit(deviance + effects) + price

    def misfit(self, deviance: float) -> float:
        return self.baseline.misfit(deviance, self.tuning)

    def prior(self, evidence: Evidence) -> float:
        return self.laws.price(evidence.description, self.topic, self.tuning)

    def price(self, evidence: Evidence) -> float:
        """All of the score but the misfit."""
        constants = evidence.constants * self.baseline.constant(evidence.deviance, self.tuning)
        return constants + self.prior(evidence)

    def probabilities(self, everyone: list[Evidence]) -> np.ndarray:
        """The probability that each form is the best short law. The rest is for untried forms."""
        scores = np.array(list(map(self.score, everyone)))
        unseen = self.unseen(everyone[int(np.argmin(scores))])
        return probabilities(scores, unseen, self.tuning.unseen_by_rival * self.laws.search)

    def unseen(self, best: Evidence) -> float:
        """The log odds that a form which the search did not try is better than its best."""
        if not self.laws.search:
            return -np.inf
        tuning = self.tuning
        constants = max(best.constants / self.baseline.columns - USUAL_CONSTANTS, 0)
        # Noise lowers the effective sample size. Noise below the tolerance counts as the tolerance.
        noise = max(self.baseline.share(best.deviance) / tuning.tolerance, 1.0)
        size = math.log(self.baseline.counted(tuning) / USUAL_VALUES / noise**2)
        # A searched form that leaves more than noise may only approximate an untried law.
        named = best.description.wholes or all(best.description.singles.values())
        misfit = 0.0 if named else max(self.misfit(best.deviance), 0) / self.baseline.columns
        return (
            tuning.unseen
            + tuning.unseen_by_misfit * math.log1p(misfit)
            + tuning.unseen_by_constant * constants
            + tuning.unseen_by_length * self.prior(best) / self.baseline.columns
            - tuning.unseen_by_size * size
        )
