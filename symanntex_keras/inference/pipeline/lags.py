"""The proposer of delays: which variables act with a delay, and roughly how long it is."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace

import numpy as np

from symanntex_keras.inference.numerics import inverse_root, local_maxima
from symanntex_keras.inference.pipeline.first import leader
from symanntex_keras.inference.pipeline.laws import laws_on
from symanntex_keras.inference.pipeline.projection import regression_about, with_nuisance
from symanntex_keras.inference.pipeline.queue import Proposal
from symanntex_keras.inference.pipeline.state import MARKUPS, State
from symanntex_keras.inference.search.regression import Regression
from symanntex_keras.inference.search.vocabulary import monomials
from symanntex_keras.inference.terms.derivatives import evaluate_products
from symanntex_keras.inference.terms.forms import monomial

# The number of delays in the scan, which are spaced geometrically.
SCAN_POINTS = 120
# The longest of them, as a share of the longest run.
MAX_DELAY_SHARE = 0.3
# The highest few peaks of the scan are tried.
PEAKS = 2


def delays(state: State) -> Iterator[Proposal]:
    """Polynomials and laws with one more delayed variable. The refit then moves its delay."""
    base = state.base.fit.system
    if not state.searcher.delays or (base.delays and state.is_exact):
        return
    for variable, delay in _likely_delays(state):
        system = replace(base, delays=(*base.delays, (variable, delay)), effects=())
        searcher, guess = state.searcher.about(system), state.initial.guess
        if searcher.observations.hidden:
            guess = state.guess
            regressions = state.regressions(guess.relaxed().solve(system), searcher.known.searched)
        else:
            regressions = {i: each.regression for i, each in state.initial.beside(system).items()}
        inputs = next(iter(regressions.values())).inputs
        shortlists = searcher.search(regressions, searcher.polynomials(inputs), {})
        yield from (Proposal(leader(system, shortlists, markup), guess) for markup in MARKUPS)
        with suppress(FloatingPointError):
            predict = state.predictor_about(state.guess.relaxed().solve(system))
            yield from laws_on(state, predict, system, state.guess)


def _likely_delays(state: State) -> list[tuple[int, float]]:
    """The variables and delays at which a polynomial in the delayed variable explains most."""
    searcher, base = state.searcher, state.base.fit.system
    observations, guess = (
        searcher.observations,
        state.guess._replace(states=state.initial.guess.states),
    )
    solution = guess.relaxed().solve(base.with_sums(() for _ in base.sums))
    mesh, inputs = guess.problem.mesh, solution.linear.prediction.middles
    visible = [i for i in observations.usable + observations.linear if i not in observations.hidden]
    states = [i for i in visible if i < len(observations.names)]
    present = visible + [lag.index for lag in base.lags]
    # Without the cubes, a wrong delay could gain by imitating the saturation of an oscillator.
    cubes = [monomial([state] * 3) for state in states]
    background = list(dict.fromkeys(monomials(present, 1) + monomials(states, 2) + cubes))
    regressions = []
    for output in (i for i in searcher.known.searched if i not in observations.hidden):
        regression = regression_about(solution, output)
        regressions.append(
            with_nuisance(regression, regression.whiten(evaluate_products(background, inputs)))
        )
    longest = MAX_DELAY_SHARE * max(run.times[-1] for run in observations.runs)
    scanned = np.geomspace(min(mesh.usual_duration / 2, longest / 2), longest, SCAN_POINTS)
    peaks = []
    for index in (
        i for i in visible if i in searcher.inputs or observations.observed[: i + 1][i:].any()
    ):
        if index in base.active_delays:
            continue
        gains, shortest = np.append(np.full(SCAN_POINTS, np.inf), 0), searcher.shortest_delay(index)
        for place in np.flatnonzero(scanned >= shortest):
            window = mesh.runs, mesh.times - scanned[place], mesh.durations, mesh.spans
            late = searcher.sample.histories[index].rate(*window)
            standard = (late - late.mean()) / (late.std() or 1.0)
            others = [*(late * inputs[states]), *(standard**k for k in range(2, 5))]
            columns = np.array([late, *(others if index in states else ())])
            gains[place] = sum(_gain(each, columns) for each in regressions)
        peaks += [(gains[top], index, float(scanned[top])) for top in local_maxima(gains)]
    return [(index, delay) for _, index, delay in sorted(peaks, reverse=True)[:PEAKS]]


def _gain(regression: Regression, columns: np.ndarray) -> float:
    """The logarithm of the factor by which these columns cut the sum of squares."""
    whitened = regression.whiten(columns.copy())
    explained = (whitened @ regression.target) @ inverse_root(whitened)
    share = explained @ explained / (regression.target @ regression.target + 1e-300)
    return -float(np.log(max(1 - share, 1e-12)))
