"""From observations to scored forms: proposers take turns, and one queue fits what they propose."""

from collections.abc import Callable, Container, Iterable, Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from symanntex_keras.inference.data.readings import input_kinds
from symanntex_keras.inference.library.shelf import Instance
from symanntex_keras.inference.model.system import System
from symanntex_keras.inference.observations import Kind
from symanntex_keras.inference.pipeline.first import first_forms, given_forms, nothing_more
from symanntex_keras.inference.pipeline.lags import delays
from symanntex_keras.inference.pipeline.laws import (
    closest_whole_law,
    laws_as_given,
    laws_in_terms,
    laws_without_offsets,
)
from symanntex_keras.inference.pipeline.neighbours import (
    denoised_search,
    fewer_terms,
    first_search,
    several_terms,
    shared_rates,
)
from symanntex_keras.inference.pipeline.nesting import networks
from symanntex_keras.inference.pipeline.queue import Proposal, Queue
from symanntex_keras.inference.pipeline.searching import Searcher
from symanntex_keras.inference.pipeline.state import State
from symanntex_keras.inference.pipeline.trajectory import adopted, as_series
from symanntex_keras.inference.refit.diagnostics import (
    MAX_TRACKING_ERROR,
    MIN_VALUES_FOR_FORCING,
    has_pattern,
    with_forcing,
)
from symanntex_keras.inference.refit.fitter import Fit

# A given form that leaves a pattern gets this many further searches for its constants.
RETRIES = 2
# An input keeps its likeliest kind, such as doses for lone values among zeros, unless another kind
# scores better by this much.
OTHER_KIND_MARGIN = 6.0
# Unless a run has this many times, apparent random forcing is taken for a slightly wrong law.
MIN_FORCED_TIMES = 25
# If a pattern remains even under random forcing, the likelihood is tempered so that the best form
# gains at most this much deviance over the empty model.
MAX_EXPLAINED = 300.0


class Proposer(NamedTuple):
    """A source of systems, and for how many different bases it may run."""

    name: str
    propose: Callable[[State], Iterable[Proposal]]
    turns: int = 1


# The cheapest come first, and each new base goes back to the top of the list.
FIRST = (
    Proposer("Trying laws", closest_whole_law),
    Proposer("Trying laws", laws_in_terms, 3),
    Proposer("Sharing rates", shared_rates, 8),
    Proposer("Dropping terms", fewer_terms, 4),
    Proposer("Trying delays", delays, 2),
    Proposer("Trying laws", laws_as_given),
    Proposer("Trying laws", laws_without_offsets),
    Proposer("Searching", several_terms, 2),
    Proposer("Searching", first_search),
)
LATER = (
    Proposer("Training networks", networks),
    Proposer("Refitting", denoised_search, 4),
)


class Progress(NamedTuple):
    """What comes next, the share of the work that is done, and the queue so far."""

    next: str
    done: float
    queue: Queue


def select(searcher: Searcher, brief: bool = False) -> Iterator[Progress]:
    """Score every form that is worth it. This yields as it goes, so a fit can stop at any time.

    A brief selection ends after the first proposers.
    """
    state, used = start(searcher), dict[Proposer, list]()
    yield Progress("Starting", 0.0, state.queue)
    yield from _propose(state, FIRST, used)
    if forced := _as_forced(state):
        state, used = forced, {}
    if not (queue := _along_runs(state)):
        yield from _propose(state, FIRST if brief else FIRST + LATER, used)
    yield Progress("Reporting", 1.0, queue or state.queue)


def with_likeliest_kinds(
    searcher: Searcher, prepare: Callable[..., Searcher], said: Container[str]
) -> Searcher:
    """Where the kind of an input is in doubt and the user has not said, a brief fit decides."""
    observations = searcher.observations
    states, best = [run.states for run in observations.runs], None
    for index, name in enumerate(observations.inputs if observations.kind is Kind.FLOW else ()):
        _, *others = input_kinds([run.drives[:, index] for run in observations.runs], states)
        for kind in others if name not in said else ():
            kinds = dict(zip(observations.inputs, searcher.observations.input_kinds, strict=True))
            other = prepare(input_kinds=kinds | {name: kind})
            best = _first_score(searcher) if best is None else best
            if (score := _first_score(other)) < best - OTHER_KIND_MARGIN:
                searcher, best = other, score
    return searcher


def start(searcher: Searcher) -> State:
    """Fit what is given, and the first searched forms."""
    state = State(queue := Queue(searcher))
    for seed in range(1 + RETRIES):
        queue.work_through(given_forms(state, seed))
        if searcher.clock.expired or any(_is_optimal(each.fit) for each in queue.entries.values()):
            break
    for law, known in searcher.own.items():
        if known.searched and (
            best := _with_dots_filled(replace(searcher, known=known, own={}, laws=()))
        ):
            queue.work_through(
                [Proposal(best.system, searcher.fitter.near(best), law=Instance(law, (), 1.0))]
            )
    if searcher.searches:
        queue.work_through(first_forms(state))
        queue.work_through(nothing_more(state))
        if searcher.observations.derived:
            queue.work_through(laws_as_given(state))
    if not queue.entries:
        raise ValueError(
            "The equations are not real and finite on the data, for any constants that were tried. "
            "Check their divisions, and put abs() inside their roots and logarithms."
        )
    return state


def _first_score(searcher: Searcher) -> float:
    return min(entry.score for entry in start(searcher).queue.entries.values())


def _propose(
    state: State, proposers: tuple[Proposer, ...], used: dict[Proposer, list]
) -> Iterator[Progress]:
    """Run the first proposer that has not yet seen the base, until none is left."""
    while state.searcher.searches and (base := state.queue.base):
        key = base.fit.system.structure
        due = (
            each
            for each in proposers
            if key not in (seen := used.setdefault(each, [])) and len(seen) < each.turns
        )
        if (proposer := next(due, None)) is None:
            return
        yield Progress(
            proposer.name, sum(map(bool, used.values())) / (len(FIRST + LATER) + 1), state.queue
        )
        used[proposer].append(key)
        state.queue.work_through(proposer.propose(state))


def _is_optimal(fit: Fit) -> bool:
    return (
        fit.solution.gaps < 1
        and not has_pattern(fit.solution)
        and fit.errors.max(initial=0) < MAX_TRACKING_ERROR
    )


def _with_dots_filled(searcher: Searcher) -> Fit | None:
    """The best way to fill the dots in one of the user's laws."""
    *_, last = select(replace(searcher, compares=True))
    return last.queue.best.fit if last.queue.best else None


def _along_runs(state: State) -> Queue | None:
    """For given derivatives whose form is in doubt, the result of searching them as a series."""
    series = as_series(state.searcher) if state.searcher.searches else None
    if not (series and state.queue.base and (state.doubtful() or _has_shorter_start(state))):
        return None
    *_, last = select(series, brief=True)
    return adopted(last.queue, state.queue)


def _has_shorter_start(state: State) -> bool:
    """Whether a first form has fewer constants than the base, and under twice its variance."""
    base, count = state.base, state.searcher.scorer.baseline.count
    return any(
        each.proposal.score == -np.inf
        and each.evidence.constants < base.evidence.constants
        and each.fit.deviance < base.fit.deviance + count * np.log(2)
        for each in state.queue.entries.values()
    )


def _as_forced(state: State) -> State | None:
    """The same forms under random forcing, if the best cannot follow whole runs."""
    searcher, best = state.searcher, state.queue.best
    assert best
    fit, baseline = best.fit, searcher.scorer.baseline
    allowed = fit.problem.continuous and not searcher.observations.least_squares
    # A hidden state that is pushed at random can take any course, so no search could judge it.
    allowed = allowed and not (searcher.observations.hidden and searcher.searches)
    missed = baseline.share(fit.deviance) ** 2 - baseline.share(baseline.deviance) ** 2
    dense = baseline.count >= MIN_VALUES_FOR_FORCING and baseline.places >= MIN_FORCED_TIMES
    if not (allowed and dense and missed > MAX_TRACKING_ERROR**2):
        return None
    if fit.solution.gaps < 1 and not has_pattern(fit.solution):
        return None
    relaxed = with_forcing(fit, searcher.fitter.guess)
    forced = replace(searcher, temperature=1.0)
    if searcher.searches and has_pattern(relaxed) and not searcher.known.names:
        null = forced.fitter.fit(System.blank(searcher.known), forced.fitter.guess)
        explained = null.deviance - relaxed.deviance if null else 0.0
        forced = replace(searcher, temperature=max(explained / MAX_EXPLAINED, 1.0))
    queue = Queue(forced)
    entries = sorted(state.queue.entries.values(), key=lambda entry: entry.score)
    # A first form that is nearly the law of a chaotic flow may have followed no whole run.
    first = [each for each in entries[2:] if each.proposal.score == -np.inf]
    again = {id(each): each for each in (*entries[:2], *first, state.queue.base) if each}
    queue.work_through(each.proposal._replace(score=-np.inf) for each in again.values())
    return replace(state, queue=queue, _about=None) if queue.entries else None
