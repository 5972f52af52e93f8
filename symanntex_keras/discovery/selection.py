"""From observations to a ranking of whole systems."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from joblib import Parallel, delayed

from symanntex_keras.discovery.clock import Clock
from symanntex_keras.discovery.known import Known
from symanntex_keras.discovery.observations import Kind, Observations
from symanntex_keras.discovery.projection import regression_about
from symanntex_keras.discovery.proposals import propose
from symanntex_keras.discovery.race import Race
from symanntex_keras.discovery.refit import Estimate
from symanntex_keras.discovery.regression import Fit, Regression
from symanntex_keras.discovery.sampling import Pieces
from symanntex_keras.discovery.search import search
from symanntex_keras.discovery.system import System
from symanntex_keras.discovery.threads import steady
from symanntex_keras.discovery.verdict import is_unsettled
from symanntex_keras.discovery.vocabulary import (
    Vocabulary,
    compositions,
    extended,
    narrowed,
    polynomials,
    stock,
)
from symanntex_keras.discovery.waves import with_waves
from symanntex_keras.discovery.windows import Look, first_looks
from symanntex_keras.operators import Operator

# How many forms a search may explore: at first, with the networks' terms, and once denoised.
FIRST_EFFORT, NETWORK_EFFORT, DENOISED_EFFORT = 12, 30, 8
ROUNDS = 3
# Above this much work to whiten one column, a denoised search keeps to terms already in play.
HEAVY, HEAVY_EFFORT = 15_000, 2
# Compiling the networks cannot be interrupted, and may take this many seconds.
COMPILE_SECONDS = 15.0


class Progress(NamedTuple):
    """What comes next, the share of the work that is done, and the ranking so far."""

    next: str
    done: float
    ranking: list[Estimate]


@dataclass
class Selection:
    """Networks propose, the search shortlists, and refits of the whole system decide."""

    observations: Observations
    pieces: Pieces
    known: Known
    operators: tuple[Operator, ...]
    seed: int
    n_jobs: int | None
    clock: Clock
    shortlists: dict[int, list[Fit]] = field(default_factory=dict)

    def __iter__(self) -> Iterator[Progress]:
        """Yield after each stage, so that a fit can stop at any time with its best so far."""
        race = Race(self.observations, self.pieces.sample, self.clock)
        look = self._begin(race)
        yield Progress("Searching", 0.1, race.ranking)

        if self.observations.kind is Kind.PAIRS:
            plain = polynomials(look.inputs, self.observations.usable)
            self._search_denoised(race.ranking[0], dict.fromkeys(look.rates, plain), 0)
            race.mend(self.shortlists)

        vocabulary = stock(look.inputs, self.observations.usable, self.operators)
        if self.observations.time:
            vocabulary = with_waves(vocabulary, look.rates.values(), self.observations.usable)
        vocabularies = dict.fromkeys(look.rates, vocabulary)
        self._search(look.regressions, vocabularies, FIRST_EFFORT)
        race.enter(look, self.shortlists)
        race.settle()

        hard = [output for output in look.rates if is_unsettled(race.ranking[0], output)]
        if hard and self.observations.usable:
            yield Progress("Training networks", 0.3, race.ranking)
            grown = self._grow(vocabulary, look, hard)
            self._search(look.regressions, grown, NETWORK_EFFORT)
            race.enter(look, self.shortlists)
            race.settle()
            vocabularies |= grown

        for turn in range(ROUNDS):
            yield Progress("Refitting", 0.6 + 0.4 * turn / ROUNDS, race.ranking)
            if turn:
                race.settle()
            champion = race.ranking[0]
            self._search_denoised(champion, vocabularies, DENOISED_EFFORT)
            race.challenge(self.shortlists)
            if race.ranking[0].score > champion.score - 1:
                break
        yield Progress("Reporting", 1.0, race.ranking)

    def _begin(self, race: Race) -> Look:
        """Start the race with polynomials, and keep the first look that gives the best of them."""
        trials = []
        for look in first_looks(self.observations, self.pieces.sample, self.known):
            self.shortlists = {}
            vocabulary = polynomials(look.inputs, self.observations.usable)
            self._search(look.regressions, dict.fromkeys(look.rates, vocabulary), 0)
            trials.append((race.start(look, self.shortlists), look, self.shortlists))
        _, look, self.shortlists = min(trials, key=lambda trial: trial[0])
        return look

    def _grow(self, vocabulary: Vocabulary, look: Look, hard: list[int]) -> dict[int, Vocabulary]:
        """A vocabulary with nested terms for each output that needs one."""
        usable, operators = self.observations.usable, self.operators
        nested = compositions(look.inputs, usable, operators)
        tasks = [
            (look.rates[output], self.shortlists[output], usable, operators, [self.seed, output])
            for output in hard
        ]
        in_time = self.clock.remaining > COMPILE_SECONDS
        grown = zip(hard, self._each(propose, tasks) if in_time else [[]] * len(hard), strict=True)
        return {
            output: extended(vocabulary._replace(nesting=True), nested + units, usable)
            for output, units in grown
        }

    def _search_denoised(
        self, champion: Estimate, vocabularies: dict[int, Vocabulary], effort: int
    ) -> None:
        heavy = champion.footing.steps.chained and champion.solution.factor.size > HEAVY
        # A rate that leaves one state often enters another.
        shared = [term.factors for terms in champion.system.sums for term in terms]
        regressions, offered = {}, {}
        for output, vocabulary in vocabularies.items():
            if heavy:
                vocabulary = narrowed(vocabulary, [fit.terms for fit in self.shortlists[output]])
            offered[output] = extended(vocabulary, shared, [])
            regressions[output] = regression_about(champion, output)
        self._search(regressions, offered, HEAVY_EFFORT if heavy else effort, champion.system)

    def _search(
        self,
        regressions: dict[int, Regression],
        vocabularies: dict[int, Vocabulary],
        effort: int,
        champion: System | None = None,
    ) -> None:
        """Renew the shortlist of each output that has a vocabulary."""
        tasks = []
        for output, vocabulary in vocabularies.items():
            seeds = [champion.sums[output]] if champion else []
            seeds += [fit.terms for fit in self.shortlists.get(output, [])]
            tasks.append((regressions[output], vocabulary, seeds, effort, self.clock))
        self.shortlists |= zip(vocabularies, self._each(search, tasks), strict=True)

    def _each(self, function: Callable, tasks: Sequence[tuple]) -> list[Any]:
        return Parallel(self.n_jobs)(delayed(_steadily)(function, *task) for task in tasks)


def _steadily(function: Callable, *arguments: Any) -> Any:
    with steady():
        return function(*arguments)
