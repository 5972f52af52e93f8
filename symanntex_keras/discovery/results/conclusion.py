"""From a ranking of systems to the findings."""

from itertools import compress

import numpy as np
import sympy as sp

from symanntex_keras.discovery.data.sampling import Pieces
from symanntex_keras.discovery.findings import Candidate, Constant, Findings
from symanntex_keras.discovery.model.writing import Writer
from symanntex_keras.discovery.observations import Kind, Observations
from symanntex_keras.discovery.refit.estimation import SystemFit
from symanntex_keras.discovery.results.digits import rounded
from symanntex_keras.discovery.results.uncertainty import (
    Posterior,
    filled,
    on_all_rows,
    on_sample,
    with_unidentifiable,
)
from symanntex_keras.discovery.results.validation import fitted_error, held_out_error
from symanntex_keras.discovery.results.verdict import judge, simplest_first
from symanntex_keras.discovery.terms.forms import constants
from symanntex_keras.symbolic import tree
from symanntex_keras.symbolic.equations import Equations
from symanntex_keras.symbolic.printing import format_expression

MOST_CANDIDATES = 8


def conclude(
    ranking: list[SystemFit], observations: Observations, pieces: Pieces, finished: bool
) -> Findings:
    ranking = simplest_first(ranking)
    winner, writer = ranking[0], Writer(observations)
    posterior = on_all_rows(winner, pieces, observations) if finished else on_sample(winner)
    held_out = held_out_error(winner)
    reported = with_unidentifiable(posterior, winner.solution)
    verdict = judge(ranking, reported, held_out, observations, finished)
    candidates: dict[Equations, Candidate] = {}
    rivals = []
    for fit in ranking[:MOST_CANDIDATES]:
        own = posterior if fit is winner else on_sample(fit)
        equations = writer.equations(own.system, rounded(own, fit.guess))
        if equations not in candidates:
            size = sum(len(sp.Add.make_args(e)) for e in equations.sympy() if e != 0)
            score = fit.score - winner.score
            candidates[equations] = Candidate(equations, size, fitted_error(fit), score)
            rivals += [candidates[equations] for rival in verdict.rivals if rival is fit]
    parting = {}
    if verdict.parting is not None:
        values = (verdict.parting + observations.origins).tolist()
        parting = dict(zip(observations.variables, values, strict=True))
    noise, growing = _noise(winner, observations)
    return Findings(
        candidates=list(candidates.values()),
        constants=_constants(reported, writer),
        verdict=verdict.word,
        reason=verdict.reason,
        rivals=rivals,
        parting=parting,
        held_out=held_out,
        noise=noise,
        growing=growing,
        starts=_starts(winner, observations, pieces),
        kind=observations.kind,
        rows=sum(len(run.times) for run in observations.runs),
        missing=observations.missing,
        outliers=_outliers(winner, pieces),
    )


def _constants(posterior: Posterior, writer: Writer) -> list[Constant]:
    system, observations = posterior.system, writer.observations
    outputs, known = observations.outputs, system.known
    places = []
    for symbol in known.symbols:
        users = [name for name, e in zip(outputs, known.expressions, strict=True) if e.has(symbol)]
        places.append((", ".join(users), symbol.name))
    letters = [letter for letter in "ckabmnpqrsw" if letter not in observations.variables]
    for output, terms in zip(outputs, system.sums, strict=True):
        for term in terms:
            count = len(constants((term,)))
            names = letters[:count] + [f"c_{index}" for index in range(len(letters), count)]
            written = writer.sum((term,), map(tree.symbol, names))
            text = format_expression(written, [*names, *observations.variables])
            places += [(output, f"{name} in {text}" if count > 1 else text) for name in names]
    values = zip(places, system.constants.tolist(), posterior.errors.tolist(), strict=True)
    return [Constant(*place, value, error) for place, value, error in values]


def _noise(winner: SystemFit, observations: Observations) -> tuple[dict[str, float], list[str]]:
    """The standard deviation in each measured column, and those in which it grows."""
    noise = winner.noise
    names = list(compress(observations.names, observations.observed))
    columns = np.flatnonzero(observations.observed).tolist()
    if observations.kind is Kind.PAIRS:
        pattern = "{}[k+1]" if observations.discrete else "d{}/dt"
        names += observations.targets or map(pattern.format, observations.names)
        columns = list(range(len(names)))
    levels = noise.levels[:, columns]
    deviations = dict(zip(names, np.sqrt(levels.sum(axis=0)).tolist(), strict=True))
    return deviations, [name for name, (a, b) in zip(names, levels.T, strict=True) if b > a]


def _starts(winner: SystemFit, observations: Observations, pieces: Pieces) -> np.ndarray:
    """Each run's first state: denoised if the search saw it, and otherwise as measured."""
    guess = winner.guess
    problem = guess.problem
    if not problem.chained:
        return np.empty((0, len(observations.names)))
    denoised = guess.states[problem.mesh.first[np.append(True, ~problem.linked)]]
    starts = np.array([filled(run, observations.positions)[0] for run in observations.runs])
    for piece, state in zip(pieces.sample, denoised, strict=True):
        if piece.times[0] == 0:
            starts[piece.number] = state
    return starts


def _outliers(winner: SystemFit, pieces: Pieces) -> int:
    """How many of the search's rows, or cells of a series, the winner set aside."""
    problem = winner.problem
    if not problem.chained:
        return len(problem.measured) - len(problem.mesh)
    seen = sum(int(np.sum(~np.isnan(run.states))) for run in pieces.sample)
    return pieces.spikes + seen - int(np.sum(~problem.missing))
