"""Given derivatives whose rows follow a run, and so can also be judged as a series.

Where the states keep near a curve or a surface, needless terms gain on every row by averaging
the states' noise. They gain nothing in a series, whose states must also follow one another.
"""

from dataclasses import replace

import numpy as np

from symanntex_keras.inference.data.sampling import cut
from symanntex_keras.inference.observations import Kind, Run
from symanntex_keras.inference.pipeline.queue import SCORE_MARGIN, Proposal, Queue
from symanntex_keras.inference.pipeline.sample import Sample
from symanntex_keras.inference.pipeline.searching import Searcher
from symanntex_keras.inference.refit.diagnostics import CORRELATION_THRESHOLD, has_pattern

# The number of rows over which the states' change is compared with the derivatives' integral.
WINDOW = 10
# The rows form an evenly sampled run only if the two differ by less than this share.
MAX_MISMATCH = 0.3
# A step whose mismatch is this many times the 90th percentile is the start of another run.
JUMP_RATIO = 10.0


def as_series(searcher: Searcher) -> Searcher | None:
    """The same fit from times alone, if the rows are evenly spaced along their runs."""
    observations = searcher.observations
    plain = not (observations.targets or observations.discrete or observations.time)
    if observations.kind is not Kind.PAIRS or not plain or searcher.own:
        return None
    (joined,) = observations.runs
    runs = [joined.rows(joined.numbers == number) for number in np.unique(joined.numbers)]
    steps = list(map(_implied_step, runs))
    if joined.sigma.size or joined.censored.size or not all(step > 0 for step in steps):
        return None
    runs = [
        run._replace(times=step * np.arange(len(run.times)), targets=run.targets[:, :0])
        for run, step in zip(runs, steps, strict=True)
    ]
    series = replace(observations, kind=Kind.FLOW, runs=runs)
    # With operators, a series that cannot see the law would spend long on imitating it.
    return replace(searcher, sample=Sample(series, cut(series)), limited=())


def adopted(series: Queue, pairs: Queue) -> Queue | None:
    """The series' form and its close rivals of no greater size, if the derivatives agree."""
    best, base = series.base, pairs.base
    if not best or not base or best.fit.system.effects or has_pattern(best.fit.solution):
        return None
    # The series is there to remove needless terms, and not to bring others.
    if best.evidence.constants >= base.evidence.constants:
        return None
    queue, guess = Queue(pairs.searcher), pairs.searcher.fitter.near(base.fit)
    queue.work_through([Proposal(best.fit.system, guess)])
    # The derivatives may show a small term that the series cannot.
    if not queue.best or _has_serial_correlation(
        queue.best.fit.solution.residual, len(guess.problem.mesh)
    ):
        return None
    queue.work_through(
        Proposal(entry.fit.system, guess)
        for entry in sorted(series.entries.values(), key=lambda entry: entry.score)[1:4]
        if entry.evidence.constants <= best.evidence.constants
        and entry.score < best.score + SCORE_MARGIN
        and not entry.proposal.law
    )
    return queue


def _has_serial_correlation(residual: np.ndarray, rows: int) -> bool:
    """Whether some column's residuals keep their sign from row to row."""
    residuals = residual.reshape(rows, -1)
    signs = np.sign(residuals - np.median(residuals, axis=0))
    return bool(
        np.sum(signs[1:] * signs[:-1], axis=0).max() > CORRELATION_THRESHOLD * np.sqrt(rows)
    )


def _implied_step(run: Run) -> float:
    """The time from row to row that the derivatives imply, or NaN if there is none."""
    if len(run.times) < 5 * WINDOW:
        return np.nan
    # Scaling by the second differences gives little weight to a state that is mostly noise.
    spread = np.diff(run.states, 2, axis=0).std(axis=0) + 1e-300
    changes = np.diff(run.states, axis=0) / spread
    slopes = (run.targets[1:] + run.targets[:-1]) / 2 / spread
    moved, integral = (
        np.cumsum(each, axis=0)[WINDOW:] - np.cumsum(each, axis=0)[:-WINDOW]
        for each in (changes, slopes)
    )
    step = np.sum(moved * integral) / np.sum(integral**2)
    misses = np.linalg.norm(changes - step * slopes, axis=1)
    even = np.linalg.norm(moved - step * integral) < MAX_MISMATCH * np.linalg.norm(moved)
    return float(step) if even and misses.max() < JUMP_RATIO * np.quantile(misses, 0.9) else np.nan
