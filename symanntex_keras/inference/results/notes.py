"""The report's notes: how the data were read, and where they contradict the options."""

import math
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from itertools import combinations

import numpy as np
from scipy.special import chdtr

from symanntex_keras.inference.findings import Constant
from symanntex_keras.inference.multistart.optima import with_hidden_states
from symanntex_keras.inference.observations import Kind, Observations
from symanntex_keras.inference.pipeline.searching import Searcher
from symanntex_keras.inference.refit.fitter import Fit
from symanntex_keras.symbolic import tree

# A conserved total is rejected if it varies within runs by this many times its noise.
TOTAL_NOISE_RATIO = 3.0
# It must also vary by this share of its members' spread.
TOTAL_SHARE = 0.05
# Two constants can be swapped if the refit stays within this share of them, and fits as well.
SWAP_TOLERANCE = 0.1
# Beyond this many named constants, there are too many pairs to try.
MAX_SWAPPED_CONSTANTS = 5
# The scatter disagrees with error bars if chance would give it less often than this.
SIGNIFICANCE = 0.005

_KINDS = {"impulse": "an impulse", "held": "held from row to row"}


def noise_of(
    fit: Fit, observations: Observations
) -> tuple[dict[str, float], dict[str, str], dict[str, float]]:
    """By column, the noise's RMS standard deviation and its kind, and by state, the forcing's."""
    noise, cells, states = fit.noise, fit.problem.cells, fit.solution.linear.states
    optional = np.sqrt(noise.of_states(states).mean(axis=0)).tolist()
    names, sizes, kinds = observations.cell_names, {}, {}
    if observations.kind is Kind.PAIRS:
        sizes = dict(zip(observations.names, optional or [0.0] * observations.columns, strict=True))
    for index, (name, column) in enumerate(zip(names, cells.columns, strict=True)):
        if noise.observed[index] and (
            observations.kind is Kind.PAIRS or observations.observed[index]
        ):
            sizes[name], kinds[name] = math.sqrt(noise.typical[index]), noise.kinds[index]
            # With random forcing, the noise has a constant and a proportional part. It is named
            # after the larger.
            if (
                noise.is_relaxed
                and noise.free[index]
                and 2 * noise.levels[0, index] + 2 * noise.floors[index] > noise.typical[index]
            ):
                kinds[name] = "constant"
            if len(np.union1d(column.barred, column.censored)) == len(column.rows):
                kinds[name] = "error bars"
    forced = observations.states if fit.problem.chained else ()
    return sizes, kinds, {observations.names[state]: optional[state] for state in forced}


def notes_on(fit: Fit, named: list[Constant], searcher: Searcher) -> Iterator[str]:
    observations, known = searcher.observations, fit.system.known
    if observations.inputs and observations.kind is Kind.FLOW:
        yield _inputs(observations)
        yield from _first_doses(fit, observations)
    for name, turn in observations.turns.items():
        yield f"{name} jumps by {turn:.4g}, and was unwrapped as an angle."
    if fit.problem.continuous and fit.noise.is_relaxed:
        sizes = ", ".join(_forcing(fit, observations))
        yield f"The states are pushed at random. This forcing is b in dx = f dt + b dW: {sizes}"
    yield from _error_bars(fit, observations)
    for constant, limits in zip(named, fit.system.table.limits, strict=True):
        if constant.value in limits:
            yield f"{constant.term} is at its bound: the data would take it further."
    if fit.solution.pinned is not None:
        for state in np.flatnonzero(~np.isnan(fit.solution.pinned).all(axis=0)).tolist():
            yield f"The start of {observations.names[state]} is at its bound."
    if unidentified := [constant.term for constant in named if math.isinf(constant.error)]:
        yield f"The data cannot separate these constants: {'; '.join(unidentified)}."
    for first, second in _swappable(fit, named, searcher):
        yield f"{first} and {second} can be swapped: with other hidden values, the fit is as good."
    for text in rejected_totals(fit, observations):
        yield f"The data reject the total {text}: it changes by more than their noise."
    for state in set(observations.hidden) & set(known.searched):
        yield f"{observations.names[state]} is hidden, so its scale and its zero are a choice."
    if observations.derived and searcher.searches:
        yield (
            "With observed columns, the search tries only the library, your own laws, and terms "
            "in place of any ... that you wrote."
        )


def _forcing(fit: Fit, observations: Observations) -> Iterator[str]:
    noise = fit.noise
    sizes = np.sqrt(noise.of_states(fit.solution.linear.states).mean(axis=0))
    for state in np.flatnonzero(sizes):
        grows = " (it grows with the state)" * bool(
            noise.optional[1, state] > noise.optional[0, state]
        )
        yield f"{observations.names[state]} {sizes[state]:.2g}{grows}"


def _first_doses(fit: Fit, observations: Observations) -> Iterator[str]:
    """Warn of a dose that is given only in first rows, where it is confounded with the start."""
    system, mesh = fit.system, fit.problem.mesh
    for variable in observations.impulses:
        amounts, symbol = (
            mesh.impulses[1, variable - len(observations.names)],
            tree.symbol(observations.variables[variable]),
        )
        dosed = {i for i, each in enumerate(system.known.expressions) if each.has(symbol)}
        if (
            amounts.any()
            and not amounts[~mesh.begins].any()
            and (system.known.searched or dosed - set(system.known.starts))
        ):
            yield (
                f"{symbol} is given only in a run's first row, so the data cannot tell its effect "
                "from that run's start. If you know the start, give it in `starts`."
            )


def _error_bars(fit: Fit, observations: Observations) -> Iterator[str]:
    problem, linear = fit.problem, fit.solution.linear
    means, kept = (
        linear.states if problem.chained else linear.targets,
        1 - fit.solution.freedom / problem.cells.count,
    )
    for index, column in enumerate(problem.cells.columns):
        plain = (
            ~np.isin(column.barred, column.censored)
            & ~fit.solution.weights.outliers[column.rows[column.barred], index]
        )
        misses = (column.values - means[column.rows, index])[column.barred] / column.sigma
        squares, freedom = np.sum(misses[plain] ** 2), kept * plain.sum()
        if (
            freedom > 0
            and not fit.noise.is_relaxed
            and not SIGNIFICANCE < chdtr(freedom, squares) < 1 - SIGNIFICANCE
        ):
            ratio = math.sqrt(squares / freedom)
            outcome = "were widened to match" if ratio > 1 else "stand as given"
            yield (
                f"The scatter of {observations.outputs[index]} disagrees with its error bars: "
                f"it is {ratio:.2g} times as large. The error bars {outcome}."
            )


def _inputs(observations: Observations) -> str:
    """The line on the inputs' kinds. One that is constant within each run is a covariate."""
    kinds = {}
    for index, name in enumerate(observations.inputs):
        steady = all(np.ptp(run.drives[:, index]) == 0 for run in observations.runs)
        kinds[name] = "a covariate" if steady else observations.input_kinds[index]
    listed = ", ".join(f"{name} is {_KINDS.get(kind, kind)}" for name, kind in kinds.items())
    changing = set(kinds.values()) != {"a covariate"}
    return f"Inputs: {listed}." + " input_kinds overrules this." * changing


def rejected_totals(fit: Fit, observations: Observations) -> Iterator[str]:
    for text, weights in fit.system.known.totals.items():
        members = np.flatnonzero(weights)
        totals = [run.states[:, members] @ weights[members] for run in observations.runs]
        totals = [total[~np.isnan(total)] for total in totals if np.sum(~np.isnan(total)) > 2]
        if totals:
            # The total's noise is estimated from its second differences, independently of the fit.
            noise = np.median(np.abs(np.concatenate([np.diff(each, 2) for each in totals]))) / 1.65
            moved = np.concatenate([each - each.mean() for each in totals]).std()
            if moved > max(
                TOTAL_NOISE_RATIO * noise,
                TOTAL_SHARE * np.sqrt(weights**2 @ fit.problem.cells.variances),
            ):
                yield text


def _swappable(fit: Fit, named: list[Constant], searcher: Searcher) -> Iterator[tuple[str, str]]:
    """Pairs of named constants that fit as well in each other's place, given hidden states."""
    system, count = fit.system, len(fit.system.named)
    if not searcher.observations.hidden or count > MAX_SWAPPED_CONSTANTS:
        return
    typical = np.median(fit.states, axis=0)[None]
    for pair in map(list, combinations(range(count), 2)):
        values, keys = system.constants.copy(), system.table.keys
        values[pair] = values[pair[::-1]]
        if np.allclose(values[pair], system.constants[pair], rtol=2 * SWAP_TOLERANCE, atol=0):
            continue
        other = {keys[pair[0]]: keys[pair[1]], keys[pair[1]]: keys[pair[0]]}
        effects = tuple(
            each._replace(slot=other.get(each.slot, each.slot)) for each in system.effects
        )
        swapped = replace(system.with_constants(values), effects=effects)
        with suppress(FloatingPointError):
            guess = with_hidden_states(swapped, searcher.sample.multistarts[0].guess, typical)
            twin = searcher.fitter.refit(swapped, guess, lambda least: least > fit.deviance + 10)
            stays = np.allclose(
                twin.system.constants[pair], values[pair], rtol=SWAP_TOLERANCE, atol=0
            )
            if stays and twin.deviance < fit.deviance + 1:
                yield named[pair[0]].term, named[pair[1]].term
