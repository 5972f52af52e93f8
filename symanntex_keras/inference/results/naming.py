"""The laws that a fitted form is, with the constants that their fields quote."""

from collections.abc import Iterator
from contextlib import suppress
from typing import NamedTuple

import numpy as np
import sympy as sp

from symanntex_keras.inference.library.shelf import Instance
from symanntex_keras.inference.model.system import System
from symanntex_keras.inference.multistart.batch import Batch, minimize
from symanntex_keras.inference.multistart.curves import Curves
from symanntex_keras.inference.multistart.draws import Scales, draw
from symanntex_keras.inference.pipeline.queue import Entry
from symanntex_keras.inference.pipeline.searching import Searcher
from symanntex_keras.inference.results.uncertainty import Posterior
from symanntex_keras.inference.scoring.belief import weight
from symanntex_keras.symbolic.evaluation import to_function
from symanntex_keras.symbolic.parser import parse

# A law's own constants are sought from this many draws, and must give its terms to this share.
DRAWS, MISMATCH = 16, 1e-8


class Match(NamedTuple):
    """A law, and the outputs whose equations it gives."""

    instance: Instance
    outputs: list[int]


def matches(entry: Entry, searcher: Searcher) -> list[Match]:
    """The likeliest law that a form is as a whole, or else that each of its equations is."""
    description, law = entry.evidence.description, entry.proposal.law

    def likeliest(instances: tuple[Instance, ...]) -> Instance:
        return max(
            instances, key=lambda i: weight(i.law, searcher.topic, searcher.tuning) * i.share
        )

    if law or description.wholes:
        return [Match(law or likeliest(description.wholes), searcher.known.searched)]
    return [Match(likeliest(own), [output]) for output, own in description.singles.items() if own]


def name_of(found: list[Match], searcher: Searcher) -> str | None:
    """The name of a form that is one law, or the same law in every equation."""
    names = {_name(match.instance, searcher) for match in found}
    whole = sum(len(match.outputs) for match in found) == len(searcher.known.searched)
    return names.pop() if whole and len(names) == 1 else None


def law_lines(
    found: list[Match], posterior: Posterior, inputs: np.ndarray, searcher: Searcher
) -> Iterator[str]:
    """For each law, its name with its own and its customary constants."""
    outputs = searcher.observations.outputs
    for match in (match for match in found if match.instance.law.equations):
        values = _quantities(match, posterior, inputs, searcher)
        listed = "".join(f", {name} = {value:.3g}" for name, value in values.items())
        subject = ", ".join(outputs[output] for output in match.outputs)
        yield f"{subject}: {_name(match.instance, searcher)}{listed}"


def _name(instance: Instance, searcher: Searcher) -> str:
    return instance.law.topics.get(searcher.topic or "", instance.law.name)


def _quantities(
    match: Match, posterior: Posterior, inputs: np.ndarray, searcher: Searcher
) -> dict[str, float]:
    law, system = match.instance.law, posterior.system
    known, names = searcher.prior.shelf.as_given(match.instance)
    given = (
        system
        if not system.known.searched
        else _matched(System.blank(known), match, system, inputs, searcher)
    )
    if given is None:
        return {}
    values = {old: given.named[given.known.names.index(new)] for old, new in names.items()}
    customary = {}
    for name, text in law.customary.items():
        expression: sp.Expr = parse(text, law.constants)
        if {symbol.name for symbol in expression.free_symbols} <= set(values):
            customary[name] = float(
                to_function(expression, list(values))(np.array([*values.values()]))
            )
    own = values if system.known.searched else {}
    return {name: value for name, value in (own | customary).items() if np.isfinite(value)}


def _matched(
    blank: System, match: Match, system: System, inputs: np.ndarray, searcher: Searcher
) -> System | None:
    """The law's given form, with the constants at which it is the searched terms."""
    law, binding, _ = match.instance
    sums = map(searcher.prior.shelf.undriven, system.sums) if law.driven else system.sums
    inputs = inputs[:, :: max(inputs.shape[1] // 40, 1)]
    values = system.with_sums(sums, []).evaluate(inputs)
    late = [inputs[system.known.width + variable] for variable, _ in blank.known.lags]
    inputs = np.vstack([inputs[: len(blank.known.variables)], *late])
    weights = np.zeros(values.shape)
    weights[:, match.outputs] = 1 / (np.linalg.norm(values[:, match.outputs], axis=0) + 1e-300)
    # A velocity's coefficient is no constant of the law.
    weights *= [not each.is_Symbol for each in blank.known.expressions]
    with suppress(FloatingPointError):
        constants, _ = draw(blank, Scales(inputs, values.T), DRAWS, np.random.default_rng(0))
        best = minimize(
            Curves(blank, inputs, values, weights), Batch.of(constants), [(DRAWS, 6), (3, 30)]
        )
        if len(best.costs) and best.costs[0] < MISMATCH:
            constants = best.constants[0]
            for lag in (lag for lag in blank.lags if lag.slot is not None):
                constants[lag.slot] = system.active_delays[lag.variable]
            return blank.with_constants(constants)
    return None
