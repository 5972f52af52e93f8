"""Brief trials of the options that add states or history, for a fit that is poor."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import Any

from symanntex_keras.discovery.observations import Kind, Observations
from symanntex_keras.discovery.pipeline.lags import with_delays
from symanntex_keras.discovery.pipeline.searching import Searcher
from symanntex_keras.discovery.pipeline.starting import start
from symanntex_keras.discovery.refit.diagnostics import CLOSELY
from symanntex_keras.discovery.refit.estimation import SystemFit
from symanntex_keras.discovery.results.final import is_forced

# A fit is poor if it is not exact, and its long simulations miss by this share of the spread.
POOR = 0.03
# An option helps if it cuts that error by this factor, and to below that share of the spread.
HELPS, GOOD = 2.0, 0.15
# With more states, or fewer values, a trial of further states shows nothing in brief.
MOST_STATES, FEWEST_VALUES = 3, 60

# A hidden state that noise drives can take almost any course.
UNRECORDED = " That state may also stand for an input that was not recorded."

# A searcher for the same data, with some of the estimator's options changed.
Prepare = Callable[..., Searcher]


def advice(fit: SystemFit, searcher: Searcher, prepare: Prepare) -> str | None:
    """The first option that clearly helps, and by how much.

    The text is empty if none does, and None if none was tried.
    """
    poor = fit.error > POOR and fit.noise.is_relaxed and not is_forced(fit)
    if searcher.observations.kind is Kind.PAIRS or not poor:
        return None
    tried = None
    for text, options in _options(fit, searcher.observations):
        if searcher.clock.expired:
            break
        with suppress(ValueError):
            trial, tried = _brief_fit(prepare(**options), "delays" in options), ""
            if trial.error < min(fit.error / HELPS, GOOD):
                return (
                    f"In a brief trial, {text} cut the error of long simulations from "
                    f"{100 * fit.error:.2g}% to {100 * trial.error:.2g}%."
                ) + UNRECORDED * ("hidden" in options)
    return tried


def _options(fit: SystemFit, observations: Observations) -> Iterator[tuple[str, dict[str, Any]]]:
    known = fit.system.known
    if len(known.searched) + observations.positions < len(observations.outputs) or known.totals:
        dropped = dict.fromkeys(("known", "bounds", "varying", "conserved"))
        yield "a search in place of what was given as known", dropped
    roomy = len(observations.names) <= MOST_STATES and fit.problem.count >= FEWEST_VALUES
    if observations.kind is not Kind.FLOW or not roomy or observations.hidden or observations.lags:
        return
    plain = not any(expression != 0 for expression in known.expressions)
    if observations.inputs:
        yield "delays=True", {"delays": True}
    if fit.error < CLOSELY:
        return
    if plain and len(observations.names) == 1:
        yield "order=2", {"order": 2}
    yield "hidden=1", {"hidden": 1}
    if not observations.inputs:
        yield "delays=True", {"delays": True}


def _brief_fit(searcher: Searcher, delays: bool) -> SystemFit:
    if delays:
        return with_delays(searcher)[1][0]
    refitter = searcher.refitter()
    return start(searcher, refitter).ranking[0]
