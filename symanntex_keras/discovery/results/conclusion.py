"""From a ranking of systems to the findings."""

import math
from contextlib import suppress
from dataclasses import replace
from itertools import compress
from typing import NamedTuple

import numpy as np
import sympy as sp

from symanntex_keras.discovery.data.readings import resolution
from symanntex_keras.discovery.findings import Candidate, Findings
from symanntex_keras.discovery.model.writing import Writer
from symanntex_keras.discovery.observations import Kind, Observations
from symanntex_keras.discovery.pipeline.searching import Searcher
from symanntex_keras.discovery.refit.estimation import SystemFit
from symanntex_keras.discovery.refit.mesh import Mesh
from symanntex_keras.discovery.refit.shooting import jumps
from symanntex_keras.discovery.results.courses import courses_of, smoothed, states_by_run
from symanntex_keras.discovery.results.digits import rounded
from symanntex_keras.discovery.results.final import on_whole_runs
from symanntex_keras.discovery.results.forecasting import Forecaster
from symanntex_keras.discovery.results.meaning import describe, named_constants
from symanntex_keras.discovery.results.notes import notes_on, rejected_totals
from symanntex_keras.discovery.results.trials import Prepare, advice
from symanntex_keras.discovery.results.uncertainty import (
    Posterior,
    autocorrelation_time,
    on_all_rows,
    on_sample,
    with_unidentifiable,
)
from symanntex_keras.discovery.results.validation import fitted_error, held_out_error
from symanntex_keras.discovery.results.verdict import (
    Evidence,
    is_down_to_noise,
    judge,
    noise_share,
    simplest_first,
)
from symanntex_keras.symbolic.equations import Equations
from symanntex_keras.symbolic.printing import format_expression

MOST_CANDIDATES = 8
# The closest fit is shown if its error is below this share of the choice's.
CLOSER = 0.9


class Conclusion(NamedTuple):
    findings: Findings
    states: list[np.ndarray]
    run_equations: list[Equations]
    forecaster: Forecaster


def conclude(
    ranking: list[SystemFit], searcher: Searcher, prepare: Prepare, finished: bool
) -> Conclusion:
    """Refit the winner on all rows, judge it, and write it and its rivals down."""
    observations, pieces = searcher.observations, searcher.pieces
    ranking, writer = simplest_first(ranking), Writer(observations)
    winner = ranking[0]
    final = on_whole_runs(winner) if finished else winner
    posterior, courses = (
        on_all_rows(final, pieces, observations)
        if finished
        else (on_sample(final), courses_of(final.problem, final.states))
    )
    outliers = _outliers(winner, searcher)
    evidence = Evidence(
        posterior=with_unidentifiable(posterior, final.solution),
        held_out=held_out_error(final),
        outliers=outliers / (outliers + winner.problem.count),
        advice=advice(winner, searcher, prepare) if finished else None,
        rejected=any(rejected_totals(winner, observations)),
        finished=finished,
    )
    verdict = judge(ranking, evidence)

    numbers = rounded(posterior, final.guess)
    if observations.hidden and pieces.sample is pieces.everything:
        # Hidden states trade off against the constants, and so must follow their rounding.
        with suppress(FloatingPointError):
            _, guess = smoothed(
                posterior.system.with_constants(np.array(numbers, float)), final.guess, 2
            )
            courses = courses_of(guess.problem, guess.states)
    choice = _candidate(writer.equations(posterior.system, numbers), winner, winner)
    closest = min(ranking, key=fitted_error)
    closer = not is_down_to_noise(winner) and fitted_error(closest) < CLOSER * fitted_error(winner)
    others = {
        id(fit): _candidate(
            writer.equations(fit.system, rounded(on_sample(fit), fit.guess)), fit, winner
        )
        for fit in ranking[1:MOST_CANDIDATES] + [closest] * closer
    }
    candidates = {each.equations: each for each in reversed([choice, *others.values()])}
    constants = named_constants(evidence.posterior, writer)
    states = states_by_run(courses, observations)
    noise, growing = _noise(winner, observations)
    findings = Findings(
        candidates=sorted(candidates.values(), key=lambda each: (each is not choice, each.score)),
        constants=constants,
        verdict=verdict.word,
        reason=verdict.reason,
        rivals=[others[id(fit)] for fit in verdict.rivals if id(fit) in others],
        parting=_parting(verdict.parting, observations),
        held_out=evidence.held_out,
        noise=noise,
        growing=growing,
        starts=_starts(posterior, states, observations),
        kind=observations.kind,
        rows=sum(len(run.times) for run in observations.runs),
        missing=observations.missing,
        outliers=outliers,
        printed=tuple(map(format_expression, numbers)),
        meaning=tuple(describe(posterior.system, winner.inputs, constants, observations)),
        notes=tuple(notes_on(winner, constants, observations)),
        remainder=None if is_down_to_noise(winner) else _remainder(evidence.held_out, winner),
        closest=others[id(closest)] if closer else None,
    )
    runs = range(observations.run_count)
    own = [
        writer.equations(posterior.system, numbers, run) for run in runs if posterior.system.effects
    ]
    return Conclusion(
        findings,
        states,
        own or [choice.equations for _ in runs],
        _forecaster(final, posterior, searcher),
    )


def _candidate(equations: Equations, fit: SystemFit, winner: SystemFit) -> Candidate:
    size = sum(len(sp.Add.make_args(e)) for e in equations.sympy() if e != 0)
    return Candidate(equations, size, fitted_error(fit), fit.score - winner.score)


def _parting(point: np.ndarray | None, observations: Observations) -> dict[str, float]:
    if point is None:
        return {}
    values = (point[: len(observations.variables)] + observations.origins).tolist()
    return dict(zip(observations.variables, values, strict=True))


def _remainder(held_out: float, winner: SystemFit) -> float:
    """The part of the held-out error that the noise does not account for."""
    return math.sqrt(max(held_out**2 - noise_share(winner) ** 2, 0.0))


def _noise(winner: SystemFit, observations: Observations) -> tuple[dict[str, float], list[str]]:
    """The standard deviation in each measured column, and those in which it grows."""
    names = list(compress(observations.names, observations.observed))
    columns = np.flatnonzero(observations.observed).tolist()
    rounding = observations.resolutions[columns] ** 2 / 12
    if observations.kind is Kind.PAIRS:
        pattern = "{}[k+1]" if observations.discrete else "d{}/dt"
        names += observations.targets or map(pattern.format, observations.names)
        columns = list(range(len(names)))
        rounding = np.append(
            rounding, np.square(list(map(resolution, observations.runs[0].targets.T))) / 12
        )
    levels = winner.noise.levels[:, columns]
    variances = np.maximum(levels.sum(axis=0) + winner.noise.floors[columns], rounding)
    deviations = dict(zip(names, np.sqrt(variances).tolist(), strict=True))
    grows = levels[1] > levels[0] + rounding
    return deviations, list(compress(names, grows))


def _starts(
    posterior: Posterior, states: list[np.ndarray], observations: Observations
) -> np.ndarray:
    """(runs, states): each run's first state, before any impulse in its first row."""
    if observations.kind is Kind.PAIRS:
        return np.empty((0, len(observations.names)))
    starts = np.array([run[0] for run in states])
    if observations.impulses and observations.kind is Kind.FLOW:
        mesh = Mesh.of_rows([run.rows(slice(1)) for run in observations.runs])
        impulses = mesh.drives[0] * (np.array(observations.drive_kinds) == "impulse")[:, None]
        starts -= jumps(
            posterior.system,
            replace(mesh, drives=mesh.drives - impulses, impulses=impulses),
            starts,
        )[0]
    return starts


def _outliers(winner: SystemFit, searcher: Searcher) -> int:
    """How many of the search's rows, or cells of a series, the winner set aside."""
    problem, pieces = winner.problem, searcher.pieces
    if not problem.chained:
        return len(problem.measured) - len(problem.mesh)
    seen = sum(int(np.sum(~np.isnan(run.states))) for run in pieces.sample)
    return pieces.spikes + seen - int(np.sum(~problem.missing))


def _forecaster(final: SystemFit, posterior: Posterior, searcher: Searcher) -> Forecaster:
    observations = searcher.observations
    # A hidden state is fitted from its usual value, and from a low and a high one.
    shares = [0.5, 0.1, 0.9] if observations.hidden else [0.5]
    return Forecaster(
        observations=replace(observations, runs=searcher.pieces.sample),
        system=posterior.system,
        root=posterior.root,
        noise=final.noise,
        persistence=autocorrelation_time(final.solution),
        typical=np.quantile(final.states, shares, axis=0),
    )
