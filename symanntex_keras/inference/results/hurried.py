"""A result from the first regressions alone, where time is too short to fit the states together.

One linear solution of a whole system costs its rows times the cube of its states, and cannot be
stopped halfway. Regressions take one equation at a time.
"""

import math
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import asdict, replace

import numpy as np
from scipy.linalg import block_diag

from symanntex_keras.inference.clock import Clock
from symanntex_keras.inference.data.sampling import MANY_STATES
from symanntex_keras.inference.findings import Candidate, Constant, Findings
from symanntex_keras.inference.model.system import System
from symanntex_keras.inference.model.writing import Writer
from symanntex_keras.inference.numerics import inverse_root
from symanntex_keras.inference.observations import Kind
from symanntex_keras.inference.pipeline.initial import initial_regressions
from symanntex_keras.inference.pipeline.searching import Searcher
from symanntex_keras.inference.refit.estimation import Guess
from symanntex_keras.inference.results.conclusion import Result
from symanntex_keras.inference.results.courses import filled
from symanntex_keras.inference.results.meaning import labels_of
from symanntex_keras.inference.results.stored import Account, Model
from symanntex_keras.inference.results.uncertainty import Posterior
from symanntex_keras.inference.search.regression import EquationFit, Regression
from symanntex_keras.inference.terms.forms import is_linear
from symanntex_keras.symbolic.numerals import short_decimal
from symanntex_keras.symbolic.printing import format_expression

# A linear solution takes about this many seconds for each row and cubed state, on one core.
SOLUTION_SECONDS = 7e-9
# The shortest fit of a whole system takes as long as this many linear solutions.
SOLUTIONS_PER_FIT = 50
# Finishing the current refit and writing the result take as long as this many linear solutions.
SOLUTIONS_TO_FINISH = 20
# One stage screens the terms of an equation in about this many seconds for each pair of variables.
SEARCH_SECONDS = 1.5e-4
# The seconds that it takes to write one term into the equations.
WRITING_SECONDS = 0.0012


def is_hurried(searcher: Searcher) -> bool:
    """Whether time is too short for a whole fit, and no option rules out separate regressions."""
    known, observations = searcher.known, searcher.observations
    plain = not (known.names or known.totals or searcher.own or observations.hidden)
    wide = len(known.searched) > MANY_STATES and searcher.searches and not observations.derived
    return (
        plain
        and wide
        and searcher.clock.remaining < SOLUTIONS_PER_FIT * _solution_seconds(searcher)
    )


def with_time_to_end(searcher: Searcher) -> Searcher:
    """The searcher with an earlier deadline, which leaves time for steps that cannot be stopped."""
    search = SEARCH_SECONDS * len(searcher.observations.variables) ** 2
    ending = search + SOLUTIONS_TO_FINISH * _solution_seconds(searcher)
    return replace(searcher, clock=Clock(searcher.clock.deadline - ending))


def _solution_seconds(searcher: Searcher) -> float:
    rows = sum(len(run.times) for run in searcher.sample.pieces.sample)
    return SOLUTION_SECONDS * rows * len(searcher.observations.outputs) ** 3


def hurried_result(searcher: Searcher) -> Result:
    """Search for as long as there is time, and write down what was found."""
    # The smaller sample is only for whole fits, so only the regressions' rows are smoothed.
    pieces = searcher.sample.pieces
    sample = replace(searcher.sample, pieces=pieces._replace(sample=pieces.broad))
    blank, view = System.blank(searcher.known), initial_regressions(sample)[0]
    regressions = {output: rates.regression for output, rates in view.beside(blank).items()}
    fits: dict[int, EquationFit] = {}
    rounds = dict.fromkeys(regressions, 0)
    with suppress(KeyboardInterrupt):
        for output, fit in _searches(searcher, regressions):
            fits[output], rounds[output] = fit, rounds[output] + 1
    roots, misses = [np.zeros((0, 0))], [1.0] * (len(regressions) - len(fits))
    for output, fit in sorted(fits.items()):
        regression = regressions[output]
        misses.append(fit.squares / (regression.target @ regression.target or 1.0))
        if fit.terms:
            noise = math.sqrt(fit.squares / regression.count)
            roots.append(noise * inverse_root(regression.jacobian(fit.terms)))
    system = blank.with_sums(fits[i].terms if i in fits else () for i in range(len(blank.sums)))
    reason = _reason(list(rounds.values()), SOLUTIONS_PER_FIT * _solution_seconds(searcher))
    posterior = Posterior(system, block_diag(*roots))
    return _written(posterior, view.guess, math.sqrt(np.mean(misses)), reason, searcher)


def _written(
    posterior: Posterior, guess: Guess, error: float, reason: str, searcher: Searcher
) -> Result:
    """Build the result. Its states and noise come from the smoothed data, not the equations."""
    observations, system = searcher.observations, posterior.system
    writer, (_, states, noise) = Writer(observations), guess
    values, errors = system.constants.tolist(), posterior.errors.tolist()
    numbers, labels = list(map(short_decimal, values, errors)), labels_of(system, writer)
    equations = writer.equations(system, writer.write(system, numbers))
    size, series = sum(map(len, system.sums)), observations.kind is not Kind.PAIRS
    courses = [
        filled(run, observations, states.mean(axis=0)) if series else run.states
        for run in observations.given_runs
    ]
    measured = {name: i for i, name in enumerate(observations.cell_names) if noise.observed[i]}
    findings = Findings(
        candidates=[Candidate(equations, size, error, score=0.0, probability=0.0)],
        constants=[
            Constant(equation, term, value, error, unit)
            for (equation, term, unit), value, error in zip(labels, values, errors, strict=True)
        ],
        covariance=posterior.root @ posterior.root.T,
        printed=list(map(format_expression, numbers)),
        verdict="ambiguous",
        reason=reason,
        observed=[],
        meaning=[],
        agreement=[],
        notes=[],
        held_out=math.nan,
        remainder=None,
        noise={name: math.sqrt(noise.typical[column]) for name, column in measured.items()},
        noise_kinds={},
        forcing=dict.fromkeys(observations.names if series else (), 0.0),
        starts=np.array([run[0] for run in courses])[: None if series else 0],
        series=series,
        rows=sum(map(len, courses)),
        missing=observations.missing,
        censored=sum(int(run.censored.sum()) for run in observations.runs),
        outliers=searcher.sample.pieces.spikes,
    )
    account = Account(labels, lambda _: [], 0, [])
    typical = np.quantile(states, [0.5, 0.1, 0.9], axis=0)
    return Result(
        findings=findings,
        states=courses,
        run_equations=[equations] * len(courses),
        models=[Model.written(posterior, writer, account, numbers, asdict(noise), 1.0, typical)],
        observations=observations,
    )


def _searches(
    searcher: Searcher, regressions: dict[int, Regression]
) -> Iterator[tuple[int, EquationFit]]:
    """Each equation among linear terms, and then among polynomials, while there is time."""
    polynomials = searcher.polynomials(next(iter(regressions.values())).inputs)
    shared = {id(each): each for each in polynomials.values()}
    linear = {
        key: each._replace(terms=[term for term in each.terms if not term or is_linear(term)])
        for key, each in shared.items()
    }
    sizes = dict.fromkeys(regressions, 1)
    for vocabularies in (linear, shared):
        for output, regression in regressions.items():
            if searcher.clock.remaining < WRITING_SECONDS * sum(sizes.values()):
                return
            vocabulary = vocabularies[id(polynomials[output])]
            for fit in searcher.search({output: regression}, {output: vocabulary}, {})[output][:1]:
                sizes[output] = len(fit.terms)
                yield output, fit


def _reason(rounds: list[int], needed: float) -> str:
    parts = (
        f"{rounds.count(count)} {what}"
        for count, what in enumerate(("not at all", "among linear terms", "among polynomials"))
        if count in rounds
    )
    return (
        "The search was stopped before its end, with no time to fit the states together. Each "
        f"equation was searched alone: {', '.join(parts)}. A whole fit needs a max_time of "
        f"{needed:.0f} seconds or more."
    )
