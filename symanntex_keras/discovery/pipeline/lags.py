"""Which variables act late, and by about how much. The refit then moves each delay."""

from dataclasses import replace

import numpy as np
from scipy.signal import find_peaks

from symanntex_keras.discovery.data.sampling import cut
from symanntex_keras.discovery.data.smoothing import smooth
from symanntex_keras.discovery.history import History
from symanntex_keras.discovery.model.system import System
from symanntex_keras.discovery.numerics import inverse_root
from symanntex_keras.discovery.observations import Lag, Observations
from symanntex_keras.discovery.pipeline.projection import regression_about, with_nuisance
from symanntex_keras.discovery.pipeline.ranking import Ranking, merged, score_in
from symanntex_keras.discovery.pipeline.searching import Searcher
from symanntex_keras.discovery.pipeline.starting import Start, start
from symanntex_keras.discovery.refit.estimation import InitialGuess
from symanntex_keras.discovery.search.regression import Regression
from symanntex_keras.discovery.search.vocabulary import monomials
from symanntex_keras.discovery.terms.derivatives import evaluate_products

# Delays are scanned at this many values, up to this share of the longest run.
SCANNED, LONGEST = 120, 0.3
# The highest few peaks of the scan are refitted, and at most so many variables are delayed.
PEAKS, MOST_LAGS = 2, 2
# The first systems are only polynomials and familiar laws, so a delay may trail by this much.
DOUBT = 5.0
# A state and its recent past only give its derivative, and so explain any smooth series. Its delay
# must therefore be long enough for the two to correlate less than this.
MOST_CORRELATION = 0.7


def with_delays(searcher: Searcher) -> tuple[Searcher, Ranking]:
    """The searcher with the delayed variables that help most, and the first systems with them."""
    histories = _histories(searcher.observations)
    first = start(searcher, searcher.refitter())
    for _ in range(MOST_LAGS):
        lags = _likely_lags(searcher, first.initial.guess, first.initial.blank, histories)
        tasks = [(replace(searcher, n_jobs=1), lag) for lag in lags]
        trials = list(filter(None, searcher.each(_trial, tasks)))
        joint = merged(first.ranking[:1], (trial.ranking[0] for _, trial in trials))
        scores = [score_in(joint, trial.ranking[0]) for _, trial in trials]
        if min(scores, default=np.inf) > score_in(joint, first.ranking[0]) + DOUBT:
            break
        delayed, trial = trials[int(np.argmin(scores))]
        best, lags = trial.ranking[0], list(delayed.observations.lags)
        if len(best.system.active_delays) < len(lags):
            break
        fitted = zip(lags, best.system.active_delays.values(), strict=True)
        searcher, first = _with_lags(searcher, [lag._replace(delay=d) for lag, d in fitted]), trial
        if best.is_exact and not best.noise.is_relaxed:
            break
    return searcher, first.ranking


def _trial(searcher: Searcher, lag: Lag) -> tuple[Searcher, Start] | None:
    if searcher.clock.expired:
        return None
    searcher = _with_lags(searcher, [*searcher.observations.lags, lag])
    refitter = searcher.refitter()
    first = start(searcher, refitter)
    if searcher.observations.hidden:
        return searcher, first
    laws = searcher.laws(first.initial.regressions, first.ranking[0])
    return searcher, first._replace(ranking=refitter.with_laws(first.ranking, laws))


def _with_lags(searcher: Searcher, lags: list[Lag]) -> Searcher:
    observations = searcher.observations
    count, width = len(observations.variables), len(observations.names)
    runs = []
    for run in observations.runs:
        moment = np.full(len(run.times), 1e-6 * run.times[-1])
        delayed = [lag.history.over(run.numbers, run.times - lag.delay, moment)[0] for lag in lags]
        runs.append(
            run._replace(drives=np.column_stack([run.drives[:, : count - width], *delayed]))
        )

    def extended(listed: list[int]) -> list[int]:
        late = [index for index, lag in enumerate(lags, count) if lag.variable in listed]
        return [index for index in listed if index < count] + late

    observations = replace(
        observations,
        runs=runs,
        lags=tuple(lags),
        usable=extended(observations.usable),
        linear=extended(observations.linear),
    )
    return replace(
        searcher,
        observations=observations,
        pieces=cut(observations),
        known=searcher.known.with_lags(observations),
    )


def _histories(observations: Observations) -> dict[int, History]:
    """The smoothed course of each measured state, and that of each input but impulses."""
    runs, width = observations.runs, len(observations.names)
    times, histories = [run.times for run in runs], {}
    for index in observations.usable + observations.linear:
        if index < width and observations.observed[index]:
            splines = smooth(runs, index).splines
            values = [s(np.clip(t, s.t[0], s.t[-1])) for s, t in zip(splines, times, strict=True)]
            histories[index] = History.of(times, values, held=False)
        elif (
            width <= index < width + len(observations.inputs) and index not in observations.impulses
        ):
            values = [run.drives[:, index - width] for run in runs]
            histories[index] = History.of(
                times, values, observations.input_kinds[index - width] == "held"
            )
    return histories


def _likely_lags(
    searcher: Searcher, guess: InitialGuess, blank: System, histories: dict[int, History]
) -> list[Lag]:
    """The delays at which a polynomial in the delayed variable explains most."""
    observations, mesh = searcher.observations, guess.problem.mesh
    solution = guess.solve(blank)
    inputs = solution.linear.prediction.middles
    visible = [i for i in observations.usable + observations.linear if i not in observations.hidden]
    states = [i for i in visible if i < len(observations.names)]
    background = evaluate_products(
        list(dict.fromkeys(monomials(visible, 1) + monomials(states, 2))), inputs
    )
    regressions = []
    for output in (i for i in searcher.known.searched if i not in observations.hidden):
        regression = regression_about(solution, output)
        regressions.append(with_nuisance(regression, regression.whiten(background.copy())))
    longest = LONGEST * max(run.times[-1] for run in observations.runs)
    delays = np.geomspace(min(np.median(mesh.durations) / 2, longest / 2), longest, SCANNED)
    peaks = []
    for index, history in histories.items():
        gains = np.zeros(len(delays) + 1)
        shortest = np.inf if index in states else 0.0
        for place, delay in enumerate(delays):
            late = history.over(mesh.runs, mesh.times - delay, mesh.durations)[1]
            if delay < shortest and np.corrcoef(late, inputs[index])[0, 1] < MOST_CORRELATION:
                shortest = delay
            standard = (late - late.mean()) / (late.std() or 1.0)
            columns = np.array(
                [late, *(late * inputs[states]), *(standard**k for k in range(2, 5))]
            )
            columns = columns if index in states else columns[:1]
            gains[place] = (
                sum(_gain(each, columns) for each in regressions) if delay >= shortest else np.inf
            )
        peaks += [
            (gains[top], Lag(index, delays[top], shortest, history)) for top in find_peaks(gains)[0]
        ]
    return [lag for _, lag in sorted(peaks, key=lambda peak: -peak[0])[:PEAKS]]


def _gain(regression: Regression, columns: np.ndarray) -> float:
    """The logarithm of the factor by which these columns cut the sum of squares."""
    whitened = regression.whiten(columns.copy())
    explained = (whitened @ regression.target) @ inverse_root(whitened)
    share = explained @ explained / (regression.target @ regression.target + 1e-300)
    return -float(np.log(max(1 - share, 1e-12)))
