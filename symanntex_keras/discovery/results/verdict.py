"""Whether to believe the winner, and what to do if not."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from symanntex_keras.discovery.model.pricing import cancels
from symanntex_keras.discovery.model.system import System
from symanntex_keras.discovery.observations import NOISE_DIP
from symanntex_keras.discovery.refit.diagnostics import (
    AGREEMENT,
    UNEXPLAINED,
    is_plain,
    neighbour_agreement,
)
from symanntex_keras.discovery.refit.estimation import SystemFit
from symanntex_keras.discovery.refit.score import TIE
from symanntex_keras.discovery.results.final import is_forced
from symanntex_keras.discovery.results.uncertainty import Posterior
from symanntex_keras.discovery.terms.degeneracy import may_imitate
from symanntex_keras.discovery.terms.forms import Sum, form, inner_constants

# A form that only adds constants to the winner fits at least as well by construction.
TIE_IF_LARGER = 3.0
# Added constants that gain less than this, odds of under 3 to 1, are left out of the choice.
DRAW = 2.0
# A constant is not pinned when its standard error is above this share of it.
LOOSE = 0.3
# Correlated residuals are a misfit when simulations miss by this share of the spread, and by
# this many times the noise.
MISS, MISS_IN_NOISES = 0.1, 2.0
# Equations that leave this share of the spread explain next to nothing.
NOTHING = 0.7
# Predictions have parted when they differ by this share.
PARTED = 0.2
# Several terms with more inner constants than this between them can fit almost any curve.
PATCHWORK = 4
# A remainder is small, and an error large, at these shares of the spread.
SMALL, LARGE = 0.05, 0.15
# This share of the values is more than stray readings.
MANY_OUTLIERS = 0.03
# With fewer values than this for each constant, forms of one size all fit alike.
FEWEST_PER_CONSTANT = 4
# By these multiples the data's box is widened: to suggest a start, and to see if two forms differ.
NEAR, FAR = (0, 0.25, 0.5, 1), (2, 4, 8, 16, 32, 100)

NO_HELP = (
    "Brief trials of further states and of delays did not help. Check that every input that "
    "drives the system is given, or let time appear with time_dependent=True."
)


class Verdict(NamedTuple):
    """The word, why, the forms that do as well, and inputs at which the first of them differs."""

    word: str
    reason: str
    rivals: list[SystemFit]
    parting: np.ndarray | None = None


def simplest_first(ranking: list[SystemFit]) -> list[SystemFit]:
    """Put first a clearly cheaper system that the best one extends to no clear gain."""
    best = choice = ranking[0]
    for other in ranking[1:]:
        if other.score < best.score + DRAW and _extends(best.system, other.system):
            choice = other if other.price < choice.price - DRAW else choice
    return [choice, *(fit for fit in ranking if fit is not choice)]


class Evidence(NamedTuple):
    """What a verdict rests on, beside the ranking.

    Attributes:
        posterior: The winner's constants.
        held_out: Its error on held-out data, as a share of the spread.
        outliers: The share of the values that were set aside.
        advice: What brief trials of other options showed, or None if none was tried.
        rejected: Whether the data reject a conserved total.
        finished: Whether the search ran to its end.
    """

    posterior: Posterior
    held_out: float
    outliers: float
    advice: str | None
    rejected: bool
    finished: bool


def judge(ranking: list[SystemFit], evidence: Evidence) -> Verdict:
    winner = ranking[0]
    rivals = [other for other in ranking[1:] if _ties(other, winner) and _differ(winner, other)]
    parting = _parting(winner, rivals[0]) if rivals else None
    misfit = _is_misfit(winner, evidence.held_out)
    cause = evidence.advice or (NO_HELP if evidence.advice is not None else "")
    if not evidence.finished:
        reason = "The search was stopped before its end."
        reason += " So far, no candidate explains the data." * misfit
        return Verdict("ambiguous", reason, rivals, parting)
    if misfit:
        return Verdict(
            "misfit", f"No candidate explains the data. {cause}".strip(), rivals, parting
        )
    if doubt := next(_doubts(winner, rivals, evidence), None):
        return Verdict("ambiguous", f"{doubt} {evidence.advice or ''}".strip(), rivals, parting)
    how = "down to the noise" if is_down_to_noise(winner) else "but for a small remainder"
    if not winner.system.known.searched:
        return Verdict(
            "determined", f"The given form explains the data {how}. No other was tried.", []
        )
    return Verdict(
        "determined", f"One form explains the data {how}, and clearly beats its rivals.", []
    )


def is_down_to_noise(fit: SystemFit) -> bool:
    """Whether a fit leaves only independent noise, in the measurements or as random forcing."""
    if not fit.problem.chained:
        return all(neighbour_agreement(fit, i) <= AGREEMENT for i in range(len(fit.system.sums)))
    excess = fit.deviance - fit.baseline.deviance
    independent = fit.unexplained <= UNEXPLAINED or is_forced(fit)
    return independent and excess < max(fit.baseline.limit, UNEXPLAINED)


def _is_misfit(winner: SystemFit, held_out: float) -> bool:
    if not winner.problem.chained:
        return not is_down_to_noise(winner) and not held_out < MISS / 3
    patterned = winner.unexplained > (UNEXPLAINED if held_out < NOTHING else UNEXPLAINED / 4)
    far = not held_out < min(max(MISS, MISS_IN_NOISES * noise_share(winner)), NOTHING)
    return patterned and far and not (is_forced(winner) and len(winner.system.constants))


def _doubts(winner: SystemFit, rivals: list[SystemFit], evidence: Evidence) -> Iterator[str]:
    """Each reason not to believe the winner, the gravest first."""
    system, table, exact = winner.system, evidence.posterior.table, is_down_to_noise(winner)
    if noise_share(winner) > NOTHING:
        yield "Most of the variation looks like noise, under which any law could hide."
    if rivals:
        yield "Other forms explain the data about as well."
    if np.any(table.errors > LOOSE * np.abs(table.values)):
        yield "The data cannot pin the constants down."
    if evidence.rejected or np.any(table.limits == table.values[:, None]):
        yield "The data disagree with what was given as known."
    if any(map(_is_patchwork, system.sums)):
        yield "With so many constants inside its terms, this may only approximate the law."
    if any(may_imitate(term, winner.inputs) for terms in system.sums for term in terms):
        yield "A function with this many constants could imitate a simpler one on so short a range."
    if any(cancels(terms, winner.inputs) for terms in system.sums):
        yield "Some terms nearly cancel, and may only imitate another."
    if evidence.outliers > MANY_OUTLIERS:
        yield "Many values were set aside as outliers."
    if not evidence.held_out < (np.inf if exact and not winner.problem.chained else LARGE):
        yield "Its predictions of held-out data miss by much of the spread."
    if system.known.searched and winner.problem.count < FEWEST_PER_CONSTANT * (len(table) + 1):
        yield "There are too few values to tell forms apart."
    if evidence.advice or not (
        exact or (winner.problem.chained and evidence.held_out < SMALL and is_plain(winner))
    ):
        yield (
            "The equations follow the data, but the residuals are correlated: "
            "the noise has a memory, or a small effect is missing."
        )


def _ties(other: SystemFit, winner: SystemFit) -> bool:
    """Whether a form scores about as well, or is as short and loses only by the prior."""
    behind = other.score - winner.score
    if _extends(other.system, winner.system):
        return behind < TIE_IF_LARGER
    no_longer = len(other.system.constants) <= len(winner.system.constants)
    as_close = behind - (other.price - winner.price) < TIE / 2
    # Beside a law that is only nearly true, some odd form always fits as well.
    return behind < (2 * TIE if no_longer and as_close and winner.is_exact else TIE)


def _extends(larger: System, system: System) -> bool:
    """Whether a system is another with constants added, as new terms or inside one term."""
    lost = sum(
        len({form((term,)) for term in own} - {form((term,)) for term in other})
        for own, other in zip(system.sums, larger.sums, strict=True)
    )
    return len(larger.constants) > len(system.constants) and lost <= 1


def _is_patchwork(terms: Sum) -> bool:
    counts = [count for term in terms if (count := len(inner_constants(term.factors)))]
    return len(counts) > 1 and sum(counts) > PATCHWORK


def noise_share(winner: SystemFit) -> float:
    """The noise in what the equations predict, as a share of its spread."""
    problem, noise = winner.problem, winner.noise
    predicted = slice(noise.states) if problem.chained else slice(noise.states, None)
    spreads = np.ma.masked_invalid(problem.goals(problem.measured)).var(axis=0)
    # Masked division leaves out the states that are constant or not measured.
    shares = (noise.levels.sum(axis=0)[predicted] / spreads).compressed()
    return float(np.sqrt(shares.mean())) if len(shares) else 0.0


def _differ(winner: SystemFit, rival: SystemFit) -> bool:
    """Whether two systems part anywhere, however far from the data, or are spellings of one law."""
    if winner.system.form == rival.system.form:
        return False
    return any(_gaps(winner, rival, reach)[1].max() > PARTED for reach in (*NEAR, *FAR))


def _parting(winner: SystemFit, rival: SystemFit) -> np.ndarray:
    """Variables near the data at which two systems clearly differ, or else differ most."""
    for reach in NEAR:
        points, gaps = _gaps(winner, rival, reach)
        if gaps.max() > PARTED:
            break
    return points[gaps.argmax()]


def _gaps(winner: SystemFit, rival: SystemFit, reach: float) -> tuple[np.ndarray, np.ndarray]:
    """Points in the data's box, widened by a multiple of itself, and the relative gap at each."""
    inputs = winner.inputs
    low, high = inputs.min(axis=1), inputs.max(axis=1)
    typical = np.sqrt(np.mean(winner.system.evaluate(inputs) ** 2, axis=0)) + 1e-300
    margin = reach * (high - low)
    positive = np.maximum(low - margin, np.maximum(low, 0) / (1 + 4 * reach))
    floor = np.where(low > -NOISE_DIP * high, positive, low - margin)
    points = np.random.default_rng(0).uniform(
        floor, np.maximum(high + margin, floor), (200, len(inputs))
    )
    one, other = (each.system.evaluate(points.T) for each in (winner, rival))
    gaps = np.nan_to_num(np.abs(one - other) / np.maximum(np.abs(one), typical), posinf=0.0)
    return points, gaps.max(axis=1)
