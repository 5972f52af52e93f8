"""Given derivatives whose rows follow a run, and so can also be judged as a series.

Where the states keep near a curve or a surface, needless terms gain on every row by averaging
the states' noise. They gain nothing in a series, whose states must also follow one another.
"""

from dataclasses import replace

import numpy as np

from symanntex_keras.discovery.data.sampling import cut
from symanntex_keras.discovery.observations import Kind, Run
from symanntex_keras.discovery.pipeline.ranking import CLOSE, Ranking, Refitter
from symanntex_keras.discovery.pipeline.searching import Searcher
from symanntex_keras.discovery.refit.diagnostics import AGREEMENT, is_unsettled
from symanntex_keras.discovery.refit.score import TIE

# Over this many rows, the states must change by the derivatives' integral but for this share.
WINDOW, MISMATCH = 10, 0.3
# A step that misses by this many times the usual is the start of another run.
JUMP = 10.0


def as_series(searcher: Searcher, ranking: Ranking) -> Searcher | None:
    """The same fit from times alone, if the form is in doubt and the rows are evenly spaced."""
    observations = searcher.observations
    plain = not (observations.targets or observations.discrete or observations.time)
    if observations.kind is not Kind.PAIRS or not plain or not _is_in_doubt(ranking):
        return None
    (joined,) = observations.runs
    runs = [joined.rows(joined.numbers == number) for number in np.unique(joined.numbers)]
    steps = list(map(_step, runs))
    if not all(step > 0 for step in steps):
        return None
    runs = [
        run._replace(times=step * np.arange(len(run.times)), targets=run.targets[:, :0])
        for run, step in zip(runs, steps, strict=True)
    ]
    series = replace(observations, kind=Kind.FLOW, runs=runs)
    # With operators, a series that cannot see the law would spend long on imitating it.
    return replace(searcher, observations=series, pieces=cut(series), operators=())


def adopted(series: Ranking, pairs: Ranking, refitter: Refitter) -> Ranking:
    """The series' forms with their scores, refitted to the derivatives, if those agree."""
    best = series[0]
    if not best.is_exact or best.system.effects:
        return pairs
    ranking = []
    for fit in (fit for fit in series if fit.score < best.score + CLOSE and not fit.system.effects):
        for own in refitter.start(pairs[0].guess, [fit.system])[:1]:
            ranking.append(replace(own, deviance=fit.score - own.price))
    if not ranking or ranking[0].system.form != best.system.form:
        return pairs
    # The series is there to remove needless terms, and not to bring others.
    if ranking[0].price > pairs[0].price:
        return pairs
    # The derivatives may show a small term that the series cannot.
    residuals = ranking[0].solution.residual.reshape(len(ranking[0].problem.mesh), -1)
    signs = np.sign(residuals - np.median(residuals, axis=0))
    agreement = np.sum(signs[1:] * signs[:-1], axis=0) / np.sqrt(len(signs))
    return pairs if agreement.max() > AGREEMENT else tuple(ranking)


def _is_in_doubt(ranking: Ranking) -> bool:
    """Whether a form of no greater size does as well, or an equation is unsettled."""
    best, *others = ranking
    size, searched = len(best.system.constants), best.system.known.searched
    tied = any(o.score < best.score + TIE and len(o.system.constants) <= size for o in others)
    return tied or any(is_unsettled(best, output) for output in searched)


def _step(run: Run) -> float:
    """The time from row to row that the derivatives imply, or NaN if there is none."""
    if len(run.times) < 5 * WINDOW:
        return np.nan
    # In units of each column's roughness, a state that is mostly noise has little say.
    spread = np.diff(run.states, 2, axis=0).std(axis=0) + 1e-300
    changes = np.diff(run.states, axis=0) / spread
    slopes = (run.targets[1:] + run.targets[:-1]) / 2 / spread
    moved, integral = (
        np.cumsum(each, axis=0)[WINDOW:] - np.cumsum(each, axis=0)[:-WINDOW]
        for each in (changes, slopes)
    )
    step = np.sum(moved * integral) / np.sum(integral**2)
    misses = np.linalg.norm(changes - step * slopes, axis=1)
    even = np.linalg.norm(moved - step * integral) < MISMATCH * np.linalg.norm(moved)
    return float(step) if even and misses.max() < JUMP * np.quantile(misses, 0.9) else np.nan
