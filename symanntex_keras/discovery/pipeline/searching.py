"""Search every equation of a system, sharing them among workers."""

import math
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import combinations
from typing import Any

import numpy as np
from joblib import Parallel, delayed

from symanntex_keras.discovery.clock import Clock
from symanntex_keras.discovery.data.sampling import Pieces
from symanntex_keras.discovery.model.known import Known
from symanntex_keras.discovery.model.system import System
from symanntex_keras.discovery.numerics import single_threaded
from symanntex_keras.discovery.observations import Observations
from symanntex_keras.discovery.pipeline.laws import familiar_laws
from symanntex_keras.discovery.pipeline.ranking import Refitter, Shortlists
from symanntex_keras.discovery.refit.estimation import SystemFit
from symanntex_keras.discovery.search.pareto import search
from symanntex_keras.discovery.search.periodogram import with_waves
from symanntex_keras.discovery.search.regression import Rates, Regression
from symanntex_keras.discovery.search.vocabulary import (
    Vocabulary,
    extended,
    narrowed,
    polynomials,
    standard_vocabulary,
)
from symanntex_keras.discovery.terms.canonical import COS, SIN, SQRT
from symanntex_keras.discovery.terms.familiar import least_values, power
from symanntex_keras.discovery.terms.forms import (
    ONE,
    Factor,
    Product,
    Sum,
    Term,
    fixed,
    monomial,
    negated,
    variables,
)
from symanntex_keras.operators import Operator

# Above this much work to whiten one column, a denoised search keeps to terms already in play.
HEAVY, HEAVY_EFFORT = 15_000, 2
# A law is no rival beyond this many times the incumbent's sum of squares, without optional noise
# and with it.
WORSE_LAW = (4.0, 25.0)

Vocabularies = dict[int, Vocabulary]


@dataclass(frozen=True, kw_only=True)
class Searcher:
    """What all the searches of one fit have in common."""

    observations: Observations
    pieces: Pieces
    known: Known
    operators: tuple[Operator, ...]
    seed: int
    n_jobs: int | None
    clock: Clock

    def refitter(self) -> Refitter:
        """What refits systems to the rows that the search sees."""
        return Refitter.of(self.observations, self.pieces.sample, self.clock)

    def polynomials(self, inputs: np.ndarray) -> Vocabularies:
        """For each searched equation, the polynomials in the variables (inputs, rows)."""
        return self._for_each(lambda usable: polynomials(inputs, usable))

    def elementary(self, inputs: np.ndarray) -> Vocabularies:
        """Polynomials and square roots. A hidden state with a free course can imitate the rest."""
        roots = [
            power(i, 0.5)
            for i in np.flatnonzero(least_values(inputs) >= 0).tolist()
            if SQRT in self.operators
        ]
        return self._for_each(
            lambda usable: extended(
                polynomials(inputs, usable), [r for r in roots if r[0].base in usable], []
            )
        )

    def vocabularies(self, inputs: np.ndarray, rates: Collection[Rates] = ()) -> Vocabularies:
        """What each searched equation may be written in, short of nested terms."""

        def build(usable: Sequence[int]) -> Vocabulary:
            vocabulary = standard_vocabulary(inputs, usable, self.operators)
            vocabulary = extended(vocabulary, self._waves_of_angles(usable), [])
            time = len(self.observations.variables) - 1
            timed = self.observations.time and time in usable
            return with_waves(vocabulary, rates, usable, time) if timed else vocabulary

        return self._for_each(build)

    def usable(self, output: int) -> tuple[int, ...]:
        """The variables that may appear anywhere in one equation's terms."""
        listed = self.known.arguments.get(output, self.observations.usable)
        return tuple(index for index in self.observations.usable if index in listed)

    def laws(self, regressions: dict[int, Regression], incumbent: SystemFit) -> Shortlists:
        """The familiar laws that fit each equation best, if they could rival the incumbent's."""
        found = {}
        for output, regression in regressions.items():
            own = regression.fit(incumbent.system.free_terms(output), lambda _: math.inf)
            limit = own.squares * WORSE_LAW[incumbent.noise.is_relaxed] if own else math.inf
            fits = familiar_laws(regression, output, self.observations, self.known, self.operators)
            found[output] = [fit for fit in fits if fit.squares <= limit]
        return found

    def _waves_of_angles(self, usable: Sequence[int]) -> list[Product]:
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
            for index in self.observations.linear:
                if index in self.known.arguments.get(output, [index]):
                    by = () if index in self.observations.impulses else self.usable(output)
                    found[output] = vocabulary = extended(vocabulary, [monomial([index])], by)
        return found

    def _is_allowed(self, terms: Sum, output: int) -> bool:
        """Whether a sum keeps to its variables, and has the linear inputs as plain factors only."""
        used = variables(terms)
        if not used <= set(self.known.arguments.get(output, used)):
            return False
        for term in terms:
            for index in variables((term,)).intersection(self.observations.linear):
                rest = tuple(factor for factor in term.factors if factor != Factor(index))
                if index in variables((Term(rest),)) or (
                    rest and index in self.observations.impulses
                ):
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

        Without an effort, an output gets only the best sums of its vocabulary's terms.
        """
        tasks = []
        for output, vocabulary in vocabularies.items():
            seeds = [incumbent.free_terms(output)] if incumbent else []
            seeds += [fit.terms for fit in shortlists.get(output, [])]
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

    def search_denoised(
        self,
        incumbent: SystemFit,
        regressions: dict[int, Regression],
        vocabularies: Vocabularies,
        shortlists: Shortlists,
        efforts: Mapping[int, int] | None = None,
    ) -> Shortlists:
        """The same, on regressions about the incumbent's states."""
        if incumbent.problem.chained and incumbent.solution.factor.size > HEAVY:
            efforts = dict.fromkeys(vocabularies, HEAVY_EFFORT)
            vocabularies = {
                output: narrowed(vocabulary, [fit.terms for fit in shortlists.get(output, [])])
                for output, vocabulary in vocabularies.items()
            }
        return self.search(regressions, vocabularies, shortlists, efforts, incumbent.system)

    def each(self, function: Callable, tasks: Sequence[tuple]) -> list[Any]:
        """The function's result for each tuple of arguments."""
        return Parallel(self.n_jobs)(delayed(_on_one_thread)(function, *task) for task in tasks)


def _on_one_thread(function: Callable, *arguments: Any) -> Any:
    with single_threaded():
        return function(*arguments)
