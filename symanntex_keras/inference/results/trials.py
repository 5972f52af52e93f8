"""Brief trials of the options that add states or history, for a fit that is poor."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace
from typing import Any

from symanntex_keras.inference.observations import Kind
from symanntex_keras.inference.pipeline.searching import Searcher
from symanntex_keras.inference.pipeline.stages import select
from symanntex_keras.inference.pipeline.state import CLOSE_FIT_ERROR
from symanntex_keras.inference.results.cross_validation import fitted_error

# Trials are made only if simulations miss the data by more than this share of the spread.
POOR_ERROR = 0.03
# An option helps if it divides that error by at least this factor.
MIN_IMPROVEMENT = 2.0
# It must also bring the error below this share of the spread.
GOOD_ERROR = 0.15
# Trials of further states are made only for at most this many states.
MAX_STATES = 3
# They also need at least this many measured values.
MIN_VALUES = 60

# A noise-driven hidden state, or a delayed state, can imitate almost any missing input.
UNRECORDED = " That may also stand for an input that was not recorded."

# A searcher for the same data, with some of the estimator's options changed.
Prepare = Callable[..., Searcher]


def advice(error: float, searcher: Searcher, prepare: Prepare) -> str | None:
    """A sentence on the first option that clearly reduces a series' simulation error.

    The text is empty if none does, and None if none was tried.
    """
    tried = None
    for text, options in _options(error, searcher) if error > POOR_ERROR else ():
        if searcher.clock.expired:
            break
        with suppress(ValueError):
            *_, last = select(replace(prepare(**options), laws=()), brief=True)
            assert last.queue.best
            trial, tried = fitted_error(last.queue.best.fit), ""
            if trial < min(error / MIN_IMPROVEMENT, GOOD_ERROR):
                # An error of 1 stands for any simulation that loses the data.
                before = f" from {100 * error:.3g}%" * bool(error < 1)
                late = "delays" in options and not searcher.observations.inputs
                return (
                    f"In a brief trial, {text} cut the error of long simulations{before} to "
                    f"{100 * trial:.2g}%."
                ) + UNRECORDED * ("hidden" in options or late)
    return tried


def _options(error: float, searcher: Searcher) -> Iterator[tuple[str, dict[str, Any]]]:
    known, observations = searcher.known, searcher.observations
    if observations.derived or not searcher.compares:
        return
    if len(known.searched) + observations.positions < len(observations.outputs) or known.totals:
        dropped = dict.fromkeys(("known", "bounds", "varying", "conserved", "starts"))
        yield "a search in place of what was given as known", dropped
    can_add_states = (
        len(observations.names) <= MAX_STATES and searcher.scorer.baseline.count >= MIN_VALUES
    )
    if (
        observations.kind is not Kind.FLOW
        or not can_add_states
        or observations.hidden
        or searcher.delays
    ):
        return
    if observations.inputs:
        yield "delays=True", {"delays": True}
    if error < CLOSE_FIT_ERROR:
        return
    if all(expression == 0 for expression in known.expressions) and len(observations.names) == 1:
        yield "order=2", {"order": 2}
    yield "hidden=1", {"hidden": 1}
    if not observations.inputs:
        yield "delays=True", {"delays": True}
