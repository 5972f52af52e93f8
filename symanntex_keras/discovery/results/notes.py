"""What was made of the data, and what the data say of what the user knew."""

import math
from collections.abc import Iterator
from itertools import combinations

import numpy as np

from symanntex_keras.discovery.findings import Constant
from symanntex_keras.discovery.observations import Kind, Observations
from symanntex_keras.discovery.refit.estimation import SystemFit, refit
from symanntex_keras.discovery.results.courses import smoothed
from symanntex_keras.discovery.results.final import forcing, is_forced

# A total is rejected when it moves within runs by this many times its noise, and by this share
# of its members' spread.
TOTAL_IN_NOISES, TOTAL_SHARE = 3.0, 0.05
# Two constants can be swapped if the refit stays within this share of them, and of the error.
SWAP_TOLERANCE = 0.1
# Beyond this many named constants, there are too many pairs to try.
MOST_SWAPPED = 5


def notes_on(fit: SystemFit, named: list[Constant], observations: Observations) -> Iterator[str]:
    if observations.inputs and observations.kind is Kind.FLOW:
        yield f"Inputs: {', '.join(_inputs(observations))}. input_kinds overrules this."
    for name, turn in observations.turns.items():
        yield f"{name} jumps by {turn:.4g}, and was unwrapped as an angle."
    if is_forced(fit):
        sizes = (
            f"{name} {size:.2g}"
            for name, size in zip(observations.names, forcing(fit), strict=True)
            if size
        )
        yield f"Random forcing (b in dx = f dt + b dW): {', '.join(sizes)}"
    for constant, limits in zip(named, fit.system.known.limits, strict=False):
        if constant.value in limits:
            yield f"{constant.term} is at its bound: the data would take it further."
    if blind := [constant.term for constant in named if math.isinf(constant.error)]:
        yield f"The data cannot separate these constants: {'; '.join(blind)}."
    for first, second in swappable(fit, observations):
        yield f"{first} and {second} can be swapped: with other hidden values, the fit is as good."
    for text in rejected_totals(fit, observations):
        yield f"The data reject the total {text}: it changes by more than their noise."
    for state in observations.hidden:
        if state in fit.system.known.searched:
            yield f"{observations.names[state]} is hidden, so its scale and its zero are a choice."


def _inputs(observations: Observations) -> Iterator[str]:
    for index, name in enumerate(observations.inputs):
        steady = all(np.ptp(run.drives[:, index]) == 0 for run in observations.runs)
        yield f"{name} is {'a covariate' if steady else observations.input_kinds[index]}".replace(
            "is impulse", "is an impulse"
        )


def rejected_totals(fit: SystemFit, observations: Observations) -> Iterator[str]:
    for text, weights in fit.system.known.totals.items():
        members = np.flatnonzero(weights)
        totals = [run.states[:, members] @ weights[members] for run in observations.runs]
        totals = [total[~np.isnan(total)] for total in totals if np.sum(~np.isnan(total)) > 2]
        if totals:
            # The total's own noise, from its second differences, owes nothing to the fit.
            noise = np.median(np.abs(np.concatenate([np.diff(each, 2) for each in totals]))) / 1.65
            moved = np.concatenate([each - each.mean() for each in totals]).std()
            if moved > max(
                TOTAL_IN_NOISES * noise, TOTAL_SHARE * np.sqrt(weights**2 @ fit.problem.variances)
            ):
                yield text


def swappable(fit: SystemFit, observations: Observations) -> Iterator[tuple[str, str]]:
    """Pairs of named constants that fit as well in each other's place, given hidden states."""
    system, names = fit.system, fit.system.known.names
    if not observations.hidden or len(names) > MOST_SWAPPED:
        return
    for pair in map(list, combinations(range(len(names)), 2)):
        values = system.constants.copy()
        values[pair] = values[pair[::-1]]
        if np.allclose(values[pair], system.constants[pair], rtol=2 * SWAP_TOLERANCE, atol=0):
            continue
        try:
            other = refit(*smoothed(system.with_constants(values), fit.guess, 3))
        except FloatingPointError:
            continue
        stays = other and np.allclose(
            other.system.constants[pair], values[pair], rtol=SWAP_TOLERANCE, atol=0
        )
        if other and stays and other.error < (1 + SWAP_TOLERANCE) * fit.error:
            yield names[pair[0]], names[pair[1]]
