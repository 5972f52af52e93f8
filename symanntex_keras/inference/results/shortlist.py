"""What the likeliest candidates agree on."""

import warnings
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from symanntex_keras.inference.findings import Candidate
from symanntex_keras.inference.library.catalogue import TOPICS
from symanntex_keras.inference.observations import Kind
from symanntex_keras.inference.pipeline.queue import Entry
from symanntex_keras.inference.pipeline.searching import Searcher
from symanntex_keras.inference.refit.fitter import Fit

# The short list holds this share of the candidates' probability.
CREDIBLE_SHARE = 0.9
# Values agree within this share of their size.
AGREEMENT_SHARE = 0.2
# A run is simulated for this many times its length, to see where it settles.
HORIZON = 30


def short_list(candidates: list[Candidate]) -> int:
    """How many of the candidates it takes to hold most of their probability."""
    shares = np.cumsum([each.probability or 0.0 for each in candidates])
    return int(np.searchsorted(shares, CREDIBLE_SHARE * shares[-1])) + 1


def agreement(
    candidates: list[Candidate], entries: list[Entry], searcher: Searcher
) -> Iterator[str]:
    count, observations = short_list(candidates), searcher.observations
    if count > 1:
        if observations.kind is Kind.FLOW and not (observations.inputs or observations.time):
            yield from _settling(candidates[:count], entries[:count], searcher)
        elif observations.targets:
            yield from _curves([entry.fit for entry in entries[:count]])
    if searcher.topic is None and searcher.searches:
        yield from _by_topic(entries, searcher)


def _settling(
    candidates: list[Candidate], entries: list[Entry], searcher: Searcher
) -> Iterator[str]:
    """Where a typical run levels off under each form, and when it is halfway."""
    observations, runs = searcher.observations, []
    length = max(run.times[-1] for run in observations.runs)
    times = np.append(np.linspace(0, 2 * length, 200), HORIZON * length * np.array([0.5, 1]))
    settled = np.array(observations.observed)[observations.states]
    for candidate, entry in zip(candidates, entries, strict=True):
        mesh, states = entry.fit.problem.mesh, entry.fit.solution.linear.states
        start = np.median(states[mesh.first[mesh.opens] + 1], axis=0)[observations.states]
        # A form that moves through its range many times oscillates, and will not level off.
        moves = np.abs(entry.fit.system.evaluate(entry.fit.inputs)).mean(axis=0) * length
        if np.any(moves > 10 * np.ptp(states, axis=0)):
            return
        with warnings.catch_warnings(action="ignore"):
            runs.append(run := candidate.equations.simulate(start, times))
        settled = settled & (np.abs(run[-1] - run[-2]) < 0.01 * np.abs(run[-1] - run[0]))
        if not settled.any():
            return
    for index, name in enumerate(candidates[0].equations.names):
        courses = np.array(runs)[..., index]
        levels, ways = courses[:, -1], np.abs(courses[:, -1] - courses[:, 0])
        if settled[index] and np.ptp(levels) < AGREEMENT_SHARE * ways.min():
            levels = np.where(np.abs(levels) < 1e-3 * ways, 0.0, levels)
            line = f"The first {len(runs)} agree that {name} levels off at {_span(levels)}"
            done = np.abs(courses - courses[:, :1]) / ways[:, None]
            halves = np.array([np.interp(0.5, np.maximum.accumulate(each), times) for each in done])
            agreed = np.ptp(halves) < AGREEMENT_SHARE * halves.min() and done.max() < 1.01
            yield (
                line
                + f", and is halfway there after a time of {_span(halves)}" * bool(agreed)
                + "."
            )


def _curves(fits: list[Fit]) -> Iterator[str]:
    inputs = fits[0].inputs
    values = np.array([fit.system.evaluate(inputs) for fit in fits])
    if (gap := np.max(np.ptp(values, axis=0) / np.ptp(values[0], axis=0))) < AGREEMENT_SHARE:
        yield f"Where there are data, the first {len(fits)} agree to {100 * gap:.2g}% of the range."


def _by_topic(entries: list[Entry], searcher: Searcher) -> Iterator[str]:
    """The topics that would put another candidate first."""
    firsts: dict[int, list[str]] = {}
    for topic in TOPICS:
        scorer = replace(searcher.scorer, topic=topic)
        first = int(np.argmin([scorer.score(entry.evidence) for entry in entries]))
        firsts.setdefault(first, []).append(topic)
    for place, topics in sorted(firsts.items()):
        if place:
            *others, last = map(repr, topics)
            named = f"{', '.join(others)} or {last}" if others else last
            yield f"With topic={named}, number {place + 1} would come first."


def _span(values: np.ndarray) -> str:
    low, high = (f"{value:.3g}" for value in (values.min(), values.max()))
    return low if low == high else f"{low} to {high}"
