"""Search every equation of a system, sharing them among workers."""

import math
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import combinations
from typing import Any

import numpy as np
from joblib import Parallel, delayed

from symanntex_keras.inference.clock import Clock
from symanntex_keras.inference.library.catalogue import Law
from symanntex_keras.inference.library.shelf import Shelf
from symanntex_keras.inference.model.known import Known
from symanntex_keras.inference.model.system import System
from symanntex_keras.inference.numerics import single_threaded
from symanntex_keras.inference.observations import NOISE_DIP, Observations
from symanntex_keras.inference.pipeline.sample import Sample
from symanntex_keras.inference.refit.fitter import Fitter
from symanntex_keras.inference.refit.likelihood import LinearSolution
from symanntex_keras.inference.scoring.belief import Prior
from symanntex_keras.inference.scoring.evidence import Tuning
from symanntex_keras.inference.scoring.scorer import Scorer
from symanntex_keras.inference.search.pareto import search
from symanntex_keras.inference.search.periodogram import with_waves
from symanntex_keras.inference.search.regression import EquationFit, Rates, Regression
from symanntex_keras.inference.search.vocabulary import (
    DEFAULT_OPERATORS,
    Vocabulary,
    extended,
    narrowed,
    polynomials,
    standard_vocabulary,
)
from symanntex_keras.inference.terms.canonical import COS, SIN, SQRT
from symanntex_keras.inference.terms.forms import (
    ONE,
    Factor,
    Product,
    Sum,
    Term,
    fixed,
    monomial,
    negated,
    power,
    variables,
)
from symanntex_keras.operators import Operator, get_operators

# With a larger Cholesky factor than this, whitening is costly, so a search on denoised states keeps
# to low-order polynomials and the terms of its shortlist.
LARGE_FACTOR_SIZE = 15_000
# The most forms that such a search expands.
LARGE_EXPANSIONS = 2
# A state and its recent past only give its derivative, and so explain any smooth series. Its delay
# must therefore be long enough for the two to correlate less than this.
MAX_CORRELATION = 0.7

Vocabularies = dict[int, Vocabulary]
# The forms that the search found for each output, the best first.
Shortlists = dict[int, list[EquationFit]]


@dataclass(frozen=True, kw_only=True)
class Searcher:
    """What all the searches of one fit have in common.

    Attributes:
        own: The user's own laws that are written as `known` is, with their given forms.
        laws: The library, with the laws of any file of the user's.
        compares: Whether forms other than the user's are tried.
        limited: The operators, if the user has chosen them.
        options: What `Known` is given beside the equations.
        temperature: The baseline's temperature if the flow may have random forcing, and else 0.
        late: The variables that terms may use with a delay, as set by `about`.
    """

    sample: Sample
    known: Known
    own: Mapping[Law, Known]
    laws: Sequence[Law] = ()
    compares: bool
    topic: str | None
    delays: bool
    limited: tuple[Operator, ...] | None
    options: dict[str, Any]
    seed: int
    n_jobs: int | None
    clock: Clock
    tuning: Tuning = Tuning()
    temperature: float = 0.0
    late: tuple[int, ...] = ()

    @property
    def observations(self) -> Observations:
        return self.sample.observations

    @property
    def searches(self) -> bool:
        return self.compares and bool(self.known.searched)

    @cached_property
    def operators(self) -> tuple[Operator, ...]:
        return get_operators(DEFAULT_OPERATORS) if self.limited is None else self.limited

    @cached_property
    def fitter(self) -> Fitter:
        return self.sample.fitter(forced=bool(self.temperature))

    @cached_property
    def prior(self) -> Prior:
        shelf = Shelf(
            laws=self.laws,
            observations=self.observations,
            known=self.known,
            operators=self.limited,
            delays=self.delays,
            options=self.options,
        )
        return Prior(shelf, tuple(self.own), self.searches)

    @cached_property
    def scorer(self) -> Scorer:
        baseline = self.sample.baseline
        baseline = baseline._replace(temperature=self.temperature or baseline.temperature)
        return Scorer(baseline, self.prior.weighted, self.topic, self.tuning)

    @cached_property
    def extremes(self) -> np.ndarray:
        """(variables, rows): the rows in which some variable is nearest to zero or furthest."""
        rows, chosen = self.observations.table, []
        for column in rows.T:
            if not np.isnan(column).all():
                chosen += [np.nanargmax(np.abs(column)), np.nanargmin(np.abs(column))]
        extremes = rows[np.unique(chosen)]
        if not np.isnan(extremes).any():
            return extremes.T
        # Any ordinary value will do for a velocity that nobody measured.
        usual = np.ma.median(np.ma.masked_invalid(rows), axis=0).filled(1.0)
        return np.where(np.isnan(extremes), usual, extremes).T

    def shortest_delay(self, variable: int) -> float:
        if variable >= len(self.observations.names):
            return 0.0
        mesh, history = self.fitter.guess.problem.mesh, self.sample.histories[variable]
        now = history.over(mesh.runs, mesh.times, mesh.durations)[1]
        for delay in np.geomspace(mesh.usual_duration / 2, mesh.times.max(), 60):
            late = history.over(mesh.runs, mesh.times - delay, mesh.durations)[1]
            if np.corrcoef(late, now)[0, 1] < MAX_CORRELATION:
                return float(delay)
        return math.inf

    def about(self, system: System) -> "Searcher":
        """The searcher whose terms may also use that system's delayed variables."""
        late = tuple(variable for variable, _ in system.delays)
        return replace(self, late=late) if late else self

    @property
    def inputs(self) -> list[int]:
        observations, first = self.observations, len(self.observations.names)
        allowed = observations.usable + observations.linear
        return [i for i in range(first, first + len(observations.inputs)) if i in allowed]

    def _with_late(self, listed: list[int]) -> list[int]:
        return listed + [self.known.width + i for i in self.late if i in listed]

    def polynomials(self, inputs: np.ndarray) -> Vocabularies:
        """For each searched equation, the polynomials in the variables (inputs, rows)."""
        return self._for_each(lambda usable: polynomials(inputs, usable))

    def elementary(self, inputs: np.ndarray) -> Vocabularies:
        """Polynomials and square roots only, since a hidden state could imitate other functions."""
        amounts = -np.minimum(inputs, 0).sum(axis=1) <= NOISE_DIP * np.abs(inputs).sum(axis=1)
        roots = [power(i, 0.5) for i in np.flatnonzero(amounts).tolist() if SQRT in self.operators]
        return self._for_each(
            lambda usable: extended(
                polynomials(inputs, usable), [r for r in roots if r[0].base in usable], []
            )
        )

    def vocabularies(self, inputs: np.ndarray, rates: Collection[Rates] = ()) -> Vocabularies:
        """What each searched equation may be written in, short of nested terms."""

        def build(usable: Sequence[int]) -> Vocabulary:
            vocabulary = standard_vocabulary(inputs, usable, self.operators)
            vocabulary = extended(vocabulary, self._sinusoids_of_angles(usable), [])
            time = len(self.observations.variables) - 1
            timed = self.observations.time and time in usable
            return with_waves(vocabulary, rates, usable, time) if timed else vocabulary

        return self._for_each(build)

    def usable(self, output: int) -> tuple[int, ...]:
        """The variables that may appear anywhere in one equation's terms."""
        usable = [i for i in self.observations.usable if i not in self.observations.derived]
        listed = self.known.arguments.get(output, usable)
        return tuple(self._with_late([index for index in usable if index in listed]))

    def _sinusoids_of_angles(self, usable: Sequence[int]) -> list[Product]:
        """Sines and cosines of the unwrapped angles and of their differences, in any unit."""
        names, turns = self.observations.names, self.observations.turns
        angles = [
            Term(power(names.index(name)), fixed(2 * math.pi / turn))
            for name, turn in turns.items()
            if names.index(name) in usable
        ]
        arguments = [(angle,) for angle in angles]
        differences = [(one, *negated((other,))) for one, other in combinations(angles, 2)]
        waves = [operator for operator in (SIN, COS) if operator in self.operators]
        return [(Factor(each, ONE, wave),) for each in [*arguments, *differences] for wave in waves]

    def _for_each(self, build: Callable[[Sequence[int]], Vocabulary]) -> Vocabularies:
        built = {usable: build(usable) for usable in set(map(self.usable, self.known.searched))}
        found = {output: built[self.usable(output)] for output in self.known.searched}
        for output, vocabulary in found.items():
            listed = self.known.arguments.get(output, self.observations.linear)
            for index in self._with_late([i for i in self.observations.linear if i in listed]):
                dosed = index in self._with_late(self.observations.impulses)
                by = () if dosed else self.usable(output)
                found[output] = vocabulary = extended(vocabulary, [monomial([index])], by)
        return found

    def _is_allowed(self, terms: Sum, output: int) -> bool:
        """Whether a sum keeps to its variables, and has the linear inputs as plain factors only."""
        used = variables(terms)
        listed = self.known.arguments.get(output, list(range(self.known.width)))
        if not used <= set(self._with_late(listed)):
            return False
        linear, impulses = map(
            self._with_late, (self.observations.linear, self.observations.impulses)
        )
        for term in terms:
            for index in variables((term,)).intersection(linear):
                rest = tuple(factor for factor in term.factors if factor != Factor(index))
                if index in variables((Term(rest),)) or (rest and index in impulses):
                    return False
        return True

    def search(
        self,
        regressions: dict[int, Regression],
        vocabularies: Vocabularies,
        shortlists: Shortlists,
        efforts: Mapping[int, int] | None = None,
        incumbent: System | None = None,
    ) -> Shortlists:
        """The shortlists, renewed for each output that has a vocabulary.

        `efforts` has the most forms to expand for each output. One that it omits gets only the
        best sums of its vocabulary's terms.
        """
        tasks = []
        for output, vocabulary in vocabularies.items():
            seeds = [incumbent.free_terms(output)] if incumbent else []
            seeds += [fit.terms for fit in shortlists.get(output, [])]
            seeds = [terms for terms in seeds if self._is_allowed(terms, output)]
            regression = self.with_units(regressions[output], output)
            effort = (efforts or {}).get(output, 0)
            tasks.append((regression, vocabulary, seeds, effort, self.clock))
        return shortlists | {
            output: [fit for fit in fits if self._is_allowed(fit.terms, output)]
            for output, fits in zip(vocabularies, self.each(search, tasks), strict=True)
        }

    def with_units(self, regression: Regression, output: int) -> Regression:
        dimensions = self.known.dimensions.get(output)
        return replace(regression, dimensions=dimensions) if dimensions else regression

    def search_about(
        self,
        solution: LinearSolution,
        regressions: dict[int, Regression],
        vocabularies: Vocabularies,
        shortlists: Shortlists,
        efforts: Mapping[int, int] | None = None,
    ) -> Shortlists:
        """The same, on regressions about a fit's states."""
        if solution.problem.chained and solution.factor.size > LARGE_FACTOR_SIZE:
            efforts = dict.fromkeys(vocabularies, LARGE_EXPANSIONS)
            vocabularies = {
                output: narrowed(vocabulary, [fit.terms for fit in shortlists.get(output, [])])
                for output, vocabulary in vocabularies.items()
            }
        return self.search(regressions, vocabularies, shortlists, efforts, solution.system)

    def each(self, function: Callable, tasks: Sequence[tuple]) -> list[Any]:
        """The function's result for each tuple of arguments."""
        return Parallel(self.n_jobs)(delayed(_on_one_thread)(function, *task) for task in tasks)


def _on_one_thread(function: Callable, *arguments: Any) -> Any:
    with single_threaded():
        return function(*arguments)
