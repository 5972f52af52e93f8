"""Whether to believe the choice, and what to do if not."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from symanntex_keras.inference.model.constants import ConstantTable
from symanntex_keras.inference.results.report import percent

# The probability that a form needs to be "determined".
SURE = 0.95
# A constant is poorly determined if its standard error exceeds this share of its value.
MAX_RELATIVE_ERROR = 0.3
# Correlated residuals are a misfit if held-out simulations miss by this share of the spread.
MISFIT_ERROR = 0.1
# They must also miss by this many times the noise.
MISFIT_NOISE_RATIO = 2.0
# A flexible curve clearly does better when the logarithm of the variances' ratio is above this.
FLEXIBLE_MARGIN = 0.5
# Equations that leave this share of the spread explain next to nothing.
UNEXPLAINED_SHARE = 0.7
# A held-out error of this share of the spread makes the verdict "ambiguous".
LARGE_ERROR = 0.15
# Setting aside more than this share of the values as outliers makes the verdict "ambiguous".
MANY_OUTLIERS = 0.03

NO_HELP = (
    "Brief trials of further states and of delays did not help. Check that every input that "
    "drives the system is given, or let time appear with time_dependent=True."
)


class Grounds(NamedTuple):
    """What a verdict rests on.

    Attributes:
        alone: Whether no other form was tried.
        table: The choice's constants, with their errors.
        series: Whether the data are a series.
        converged: Whether its refit reached an optimum.
        exact: Whether it leaves only independent noise, or random forcing.
        beaten: Whether a flexible curve clearly does better.
        held_out: Its error on held-out data, as a share of the spread.
        noise: What a flexible curve leaves, or an exact choice if that is more, as such a share.
        outliers: The share of the values that were set aside.
        advice: What brief trials of other options showed, or None if none was tried.
        rejected: Whether the data reject a conserved total.
        finished: Whether the search ran to its end.
    """

    probability: float
    alone: bool
    table: ConstantTable
    series: bool
    converged: bool
    exact: bool
    beaten: bool
    held_out: float
    noise: float
    outliers: float
    advice: str | None
    rejected: bool
    finished: bool


def judge(grounds: Grounds) -> tuple[str, str]:
    """The verdict, and the reason for it as a sentence."""
    misfit = _is_misfit(grounds)
    if not grounds.finished:
        so_far = " So far, no candidate explains the data." * misfit
        return "ambiguous", f"The search was stopped before its end.{so_far}"
    if not grounds.converged:
        return (
            "misfit",
            "No simulation of this form follows the data, so its constants mean nothing.",
        )
    if misfit:
        cause = grounds.advice or (NO_HELP if grounds.advice is not None else "")
        return "misfit", f"No candidate explains the data. {cause}".strip()
    alone = " No rival was tried." * grounds.alone
    if doubt := next(_doubts(grounds), None):
        return "ambiguous", f"{doubt}{alone} {grounds.advice or ''}".strip()
    how = "down to the noise" if grounds.exact else "but for a small remainder"
    if grounds.alone:
        return "determined", f"The given form explains the data {how}.{alone}"
    return "determined", f"One form explains the data {how}, and clearly beats its rivals."


def _is_misfit(grounds: Grounds) -> bool:
    least = MISFIT_ERROR if grounds.series else MISFIT_ERROR / 3
    far = not grounds.held_out < min(
        max(least, MISFIT_NOISE_RATIO * grounds.noise), UNEXPLAINED_SHARE
    )
    return far and not grounds.exact


def _doubts(grounds: Grounds) -> Iterator[str]:
    """Each reason not to believe the choice, the gravest first."""
    table = grounds.table
    if min(grounds.noise, grounds.held_out) > UNEXPLAINED_SHARE and grounds.series:
        yield "Most of the variation looks like noise, under which any law could hide."
    if grounds.probability < SURE:
        yield f"This form has a probability of {percent(grounds.probability)}."
    if grounds.alone and (grounds.beaten or not grounds.exact):
        yield "A flexible curve follows the data clearly better than this form."
    if np.any(table.errors > MAX_RELATIVE_ERROR * np.abs(table.values)):
        yield "The data cannot pin the constants down."
    if grounds.rejected or np.any(table.limits == table.values[:, None]):
        yield "The data disagree with what was given as known."
    if grounds.outliers > MANY_OUTLIERS:
        yield "Many values were set aside as outliers."
    if not grounds.held_out < (
        np.inf
        if grounds.exact and not grounds.series
        else max(LARGE_ERROR, 1.5 * grounds.noise * grounds.exact)
    ):
        yield "Its predictions of held-out data miss by much of the spread."
    if grounds.advice:
        yield "The equations follow the data, but a small effect seems to be missing."
