"""Search every equation of a system, sharing them among workers."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

from joblib import Parallel, delayed

from symanntex_keras.discovery.clock import Clock
from symanntex_keras.discovery.model.system import System
from symanntex_keras.discovery.numerics import single_threaded
from symanntex_keras.discovery.observations import Observations
from symanntex_keras.discovery.pipeline.initial import InitialRegression
from symanntex_keras.discovery.pipeline.projection import regression_about
from symanntex_keras.discovery.pipeline.ranking import Shortlists
from symanntex_keras.discovery.refit.estimation import SystemFit
from symanntex_keras.discovery.search.pareto import search
from symanntex_keras.discovery.search.periodogram import with_waves
from symanntex_keras.discovery.search.regression import Regression
from symanntex_keras.discovery.search.vocabulary import (
    Vocabulary,
    extended,
    narrowed,
    standard_vocabulary,
)
from symanntex_keras.operators import Operator

# Above this much work to whiten one column, a denoised search keeps to terms already in play.
HEAVY, HEAVY_EFFORT = 15_000, 2

Vocabularies = dict[int, Vocabulary]


@dataclass(frozen=True, kw_only=True)
class Searcher:
    """What all the searches of one fit have in common."""

    observations: Observations
    operators: tuple[Operator, ...]
    seed: int
    n_jobs: int | None
    clock: Clock

    def vocabularies(self, initial: InitialRegression) -> Vocabularies:
        """What each searched equation may be written in, short of nested terms."""
        usable = self.observations.usable
        vocabulary = standard_vocabulary(initial.inputs, usable, self.operators)
        if self.observations.time:
            vocabulary = with_waves(vocabulary, initial.rates.values(), usable)
        return dict.fromkeys(initial.rates, vocabulary)

    def search(
        self,
        regressions: dict[int, Regression],
        vocabularies: Vocabularies,
        shortlists: Shortlists,
        effort: int,
        incumbent: System | None = None,
    ) -> Shortlists:
        """The shortlists, renewed for each output that has a vocabulary."""
        tasks = []
        for output, vocabulary in vocabularies.items():
            seeds = [incumbent.sums[output]] if incumbent else []
            seeds += [fit.terms for fit in shortlists.get(output, [])]
            tasks.append((regressions[output], vocabulary, seeds, effort, self.clock))
        return shortlists | dict(zip(vocabularies, self.each(search, tasks), strict=True))

    def search_denoised(
        self, incumbent: SystemFit, vocabularies: Vocabularies, shortlists: Shortlists, effort: int
    ) -> Shortlists:
        """The same, on the likelihood linearized about the incumbent's states."""
        heavy = incumbent.problem.chained and incumbent.solution.factor.size > HEAVY
        # A rate that leaves one state often enters another.
        shared = [term.factors for terms in incumbent.system.sums for term in terms]
        regressions, offered = {}, {}
        for output, vocabulary in vocabularies.items():
            if heavy:
                vocabulary = narrowed(vocabulary, [fit.terms for fit in shortlists[output]])
            offered[output] = extended(vocabulary, shared, [])
            regressions[output] = regression_about(incumbent, output)
        effort = HEAVY_EFFORT if heavy else effort
        return self.search(regressions, offered, shortlists, effort, incumbent.system)

    def each(self, function: Callable, tasks: Sequence[tuple]) -> list[Any]:
        """The function's result for each tuple of arguments."""
        return Parallel(self.n_jobs)(delayed(_on_one_thread)(function, *task) for task in tasks)


def _on_one_thread(function: Callable, *arguments: Any) -> Any:
    with single_threaded():
        return function(*arguments)
