"""Whether to believe the winner, and what to do if not."""

from typing import NamedTuple

import numpy as np

from symanntex_keras.discovery.model.system import System
from symanntex_keras.discovery.observations import Kind, Observations
from symanntex_keras.discovery.refit.diagnostics import AGREEMENT, UNEXPLAINED, neighbour_agreement
from symanntex_keras.discovery.refit.estimation import SystemFit, price_of
from symanntex_keras.discovery.results.uncertainty import Posterior
from symanntex_keras.discovery.terms.forms import Sum, form, inner_constants

# A form within this much of the winner's score does as well: odds of about 50 to 1.
TIE = 8.0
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
            prices = [price_of(each.system, each.problem) for each in (other, choice)]
            choice = other if prices[0] < prices[1] - DRAW else choice
    return [choice, *(fit for fit in ranking if fit is not choice)]


def judge(
    ranking: list[SystemFit],
    posterior: Posterior,
    held_out: float,
    observations: Observations,
    finished: bool,
) -> Verdict:
    winner = ranking[0]
    rivals, parting = [], None
    for other in ranking[1:]:
        tie = TIE_IF_LARGER if _extends(other.system, winner.system) else TIE
        if other.score - winner.score < tie and (start := _parting(winner, other)) is not None:
            rivals.append(other)
            parting = start if parting is None else parting
    noise = _noise_share(winner)
    if observations.kind is Kind.PAIRS:
        patterned = any(
            neighbour_agreement(winner, i) > AGREEMENT for i in range(len(winner.system.sums))
        )
        misfit = patterned and not held_out < MISS / 3
    else:
        patterned = winner.unexplained > (UNEXPLAINED if held_out < NOTHING else UNEXPLAINED / 4)
        misfit = patterned and not held_out < min(max(MISS, MISS_IN_NOISES * noise), NOTHING)
    if not finished:
        reason = "The search was stopped before its end."
        if misfit:
            reason += (
                f" So far, no candidate explains the data. {_likely_cause(winner, observations)}"
            )
        return Verdict("ambiguous", reason, rivals, parting)
    if misfit:
        reason = f"No candidate explains the data. {_likely_cause(winner, observations)}"
        return Verdict("misfit", reason, rivals, parting)
    if noise > NOTHING:
        reason = "Most of the variation looks like noise, under which any law could hide."
    elif rivals:
        reason = "Other forms explain the data about as well."
    elif np.any(posterior.errors > LOOSE * np.abs(posterior.system.constants)):
        reason = "The data cannot pin the constants down."
    elif any(map(_is_patchwork, winner.system.sums)):
        reason = "With so many constants inside its terms, this may only approximate the law."
    elif patterned:
        reason = (
            "The equations follow the data closely, but the residuals are correlated: "
            "the noise has a memory, or a small effect is missing."
        )
    else:
        reason = "One form explains the data down to the noise, and clearly beats its rivals."
        return Verdict("determined", reason, [])
    return Verdict("ambiguous", reason, rivals, parting)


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


def _noise_share(winner: SystemFit) -> float:
    """The noise in what the equations predict, as a share of its spread."""
    problem, noise = winner.problem, winner.noise
    predicted = slice(noise.states) if problem.chained else slice(noise.states, None)
    spreads = np.ma.masked_invalid(problem.goals(problem.measured)).var(axis=0)
    # Masked division leaves out the states that are constant or not measured.
    shares = (noise.levels.sum(axis=0)[predicted] / spreads).compressed()
    return float(np.sqrt(shares.mean())) if len(shares) else 0.0


def _likely_cause(winner: SystemFit, observations: Observations) -> str:
    if len(winner.system.known.searched) + observations.positions < len(observations.outputs):
        return (
            "An equation that is given as known may be wrong or incomplete. Check its names "
            "against the constants that were fitted, or end it with + ... to search for more."
        )
    if observations.kind is Kind.PAIRS:
        return "The law may need other operators, or a variable that is not among the columns."
    hidden = "a hidden state, which no column measures"
    driven = "an input that is not given (pass it as u, or set time_dependent=True)"
    if observations.kind is Kind.FLOW and not observations.positions and _swings(winner):
        return (
            "The same states are passed both rising and falling, so the system is likely of "
            f"second order: try order=2. Otherwise there is {hidden}, or {driven}."
        )
    return f"The likely cause is {hidden}, or {driven}."


def _swings(winner: SystemFit) -> bool:
    """Whether the equations miss most of some state's motion, while that state turns back."""
    linear = winner.solution.linear
    starts, goals = linear.states[linear.problem.mesh.first], linear.problem.goals(linear.states)
    moved, missed = goals - starts, goals - linear.prediction.ends
    turns = np.abs(moved.sum(axis=0)) < 0.5 * np.abs(moved).sum(axis=0)
    return bool(np.any(turns & (np.sum(missed**2, axis=0) > 0.5 * np.sum(moved**2, axis=0))))


def _parting(winner: SystemFit, rival: SystemFit) -> np.ndarray | None:
    """Inputs at which two systems differ most, in the smallest box where they clearly do.

    None means that they never part, and so are two spellings of one law.
    """
    inputs = winner.inputs
    low, high = inputs.min(axis=1), inputs.max(axis=1)
    typical = np.sqrt(np.mean(winner.system.evaluate(inputs) ** 2, axis=0)) + 1e-300
    draws = np.random.default_rng(0).uniform(size=(200, len(inputs)))
    for reach in (0, 0.25, 0.5, 1, 2, 4, 8, 16, 32, 100):
        margin = reach * (high - low)
        floor = np.where(low > 0, np.maximum(low - margin, low / (1 + 4 * reach)), low - margin)
        points = floor + draws * (high + margin - floor)
        one, other = (each.system.evaluate(points.T) for each in (winner, rival))
        gaps = np.nan_to_num(np.abs(one - other) / np.maximum(np.abs(one), typical), posinf=0.0)
        if gaps.max() > PARTED:
            return points[gaps.max(axis=1).argmax()]
    return None
