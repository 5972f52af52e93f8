"""Everything that a fit found, as plain values that can be kept and pickled."""

from dataclasses import dataclass

import numpy as np
import sympy as sp

from symanntex_keras.discovery.digits import rounded
from symanntex_keras.discovery.formulas import Writer
from symanntex_keras.discovery.observations import Kind, Observations
from symanntex_keras.discovery.refit import Estimate
from symanntex_keras.discovery.sampling import Pieces
from symanntex_keras.discovery.terms import constants
from symanntex_keras.discovery.uncertainty import (
    Uncertain,
    filled,
    on_all_rows,
    on_sample,
    with_blind_spots,
)
from symanntex_keras.discovery.validation import fitted_error, held_out_error
from symanntex_keras.discovery.verdict import judge, simplest_first
from symanntex_keras.symbolic import tree
from symanntex_keras.symbolic.equations import Equations
from symanntex_keras.symbolic.printing import format_expression

MOST_CANDIDATES = 8


@dataclass(frozen=True)
class Candidate:
    """One system that the estimator considered.

    Attributes:
        equations: The system, ready to print, evaluate or simulate.
        size: Its number of terms.
        error: Its RMS error as a share of the outputs' spread: of the targets, or of short
            simulations along a series.
        score: -2 log likelihood plus the price of its form, counted from the choice's. It is
            slightly negative for a longer form that ties with the choice.

    Example:
        >>> runner_up = estimator.candidates_[1].equations
        >>> runner_up.simulate(x[0], t)
    """

    equations: Equations
    size: int
    error: float
    score: float


@dataclass(frozen=True)
class Constant:
    """One fitted constant, before rounding.

    Attributes:
        equation: The output whose equation holds it.
        term: Its term with a letter in its place, or its name if it came from `known`.
        value: The estimate.
        error: The standard error, which is infinite if the data cannot tell it from another.

    Example:
        >>> estimator.constants_[0]
        Constant(equation='x', term='c x', value=-0.5003, error=0.0004)
    """

    equation: str
    term: str
    value: float
    error: float


@dataclass(frozen=True)
class Findings:
    """The candidates, best first, with the evidence on the first."""

    candidates: list[Candidate]
    constants: list[Constant]
    verdict: str
    reason: str
    rivals: list[Candidate]
    parting: dict[str, float]
    held_out: float
    noise: dict[str, float]
    growing: list[str]
    starts: np.ndarray
    kind: Kind
    rows: int
    missing: int
    outliers: int


def conclude(
    ranking: list[Estimate], observations: Observations, pieces: Pieces, finished: bool
) -> Findings:
    ranking = simplest_first(ranking)
    winner, writer = ranking[0], Writer(observations)
    uncertain = on_all_rows(winner, pieces) if finished else on_sample(winner)
    held_out = held_out_error(winner)
    reported = with_blind_spots(uncertain, winner.solution)
    verdict = judge(ranking, reported, held_out, observations, finished)
    candidates: dict[Equations, Candidate] = {}
    rivals = []
    for estimate in ranking[:MOST_CANDIDATES]:
        own = uncertain if estimate is winner else on_sample(estimate)
        equations = writer.equations(own.system, rounded(own, estimate.footing))
        if equations not in candidates:
            size = sum(len(sp.Add.make_args(e)) for e in equations.sympy() if e != 0)
            score = estimate.score - winner.score
            candidates[equations] = Candidate(equations, size, fitted_error(estimate), score)
            rivals += [candidates[equations] for rival in verdict.rivals if rival is estimate]
    parting = {}
    if verdict.parting is not None:
        values = (verdict.parting + observations.origins).tolist()
        parting = dict(zip(observations.variables, values, strict=True))
    noise, growing = _noise(winner, observations)
    return Findings(
        list(candidates.values()),
        _constants(reported, writer),
        verdict.word,
        verdict.reason,
        rivals,
        parting,
        held_out,
        noise,
        growing,
        _starts(winner, observations, pieces),
        observations.kind,
        sum(len(run.times) for run in observations.runs),
        observations.missing,
        _outliers(winner, pieces),
    )


def _constants(uncertain: Uncertain, writer: Writer) -> list[Constant]:
    system, observations = uncertain.system, writer.observations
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
    values = zip(places, system.constants.tolist(), uncertain.errors.tolist(), strict=True)
    return [Constant(*place, value, error) for place, value, error in values]


def _noise(winner: Estimate, observations: Observations) -> tuple[dict[str, float], list[str]]:
    """The standard deviation in each measured column, and those in which it grows."""
    noise = winner.solution.noise
    names = list(observations.names[: noise.states - noise.latent])
    columns = list(range(len(names)))
    if observations.kind is Kind.PAIRS:
        pattern = "{}[k+1]" if observations.discrete else "d{}/dt"
        names += observations.targets or map(pattern.format, observations.names)
        columns = list(range(len(names)))
    levels = noise.levels[:, columns]
    deviations = dict(zip(names, np.sqrt(levels.sum(axis=0)).tolist(), strict=True))
    return deviations, [name for name, (a, b) in zip(names, levels.T, strict=True) if b > a]


def _starts(winner: Estimate, observations: Observations, pieces: Pieces) -> np.ndarray:
    """Each run's first state: denoised if the search saw it, and otherwise as measured."""
    footing = winner.footing
    steps = footing.steps
    if not steps.chained:
        return np.empty((0, len(observations.names)))
    denoised = footing.states[steps.first[np.append(True, ~steps.linked)]]
    starts = np.array([filled(run, footing.noise.latent)[0] for run in observations.runs])
    for piece, state in zip(pieces.sample, denoised, strict=True):
        if piece.times[0] == 0:
            starts[piece.number] = state
    return starts


def _outliers(winner: Estimate, pieces: Pieces) -> int:
    """How many of the search's rows, or cells of a series, the winner set aside."""
    steps = winner.footing.steps
    if not steps.chained:
        return len(steps.measured) - len(steps.first)
    seen = sum(int(np.sum(~np.isnan(run.states))) for run in pieces.sample)
    return pieces.spikes + seen - int(np.sum(~steps.missing))
