"""The proposers of the library's laws: as searched terms where that can be, and else as given."""

from collections.abc import Iterator
from itertools import islice

import numpy as np

from symanntex_keras.inference.clock import Clock
from symanntex_keras.inference.library.shelf import Instance
from symanntex_keras.inference.library.templates import fluxes_of, template
from symanntex_keras.inference.model.constants import Flux
from symanntex_keras.inference.model.system import System
from symanntex_keras.inference.multistart.optima import Multistart, Start
from symanntex_keras.inference.observations import Kind
from symanntex_keras.inference.pipeline.queue import AHEAD, MARGIN, Proposal
from symanntex_keras.inference.pipeline.state import TRUST, Foresight, Regressions, State
from symanntex_keras.inference.refit.estimation import Guess
from symanntex_keras.inference.search.regression import EquationFit, Regression
from symanntex_keras.inference.terms.canonical import canonical
from symanntex_keras.inference.terms.degeneracy import is_degenerate
from symanntex_keras.inference.terms.forms import (
    Sum,
    Term,
    inner_constants,
    power,
    replaced,
    variables,
)

# A law with constants inside its terms is fitted from this many starts.
STARTS = 3
# Among more variables than this, a law may use only those that the base's equation does.
MOST_VARIABLES = 3
# A law that is tried as a given form gets this many draws, in one round.
DRAWS = 12
# So many of each equation's laws are proposed.
PROPOSED = 8


def laws_in_terms(state: State) -> Iterator[Proposal]:
    """The laws that can be written as searched terms, fitted in regressions about the base."""
    if not (state.searcher.observations.targets or state.searcher.observations.hidden):
        yield from laws_on(state, state.foresight, state.base.fit.system, state.guess)


def laws_on(state: State, foresee: Foresight, base: System, guess: Guess) -> Iterator[Proposal]:
    """Whole laws, each equation's laws, and the best of those in every equation at once."""
    shelf, fitter = state.searcher.prior.shelf, _Fitter(state, foresee, base)

    def proposal(fits: dict[int, EquationFit], fluxes: list[Flux] | None = None) -> Proposal:
        sums = (fits[i].terms if i in fits else terms for i, terms in enumerate(base.sums))
        return foresee.of(base.with_sums(sums, fluxes), fits, guess)

    for instance in shelf.wholes:
        if shelf.is_in_terms(instance.law) and (fits := fitter(instance)):
            yield proposal(fits, fluxes_of(instance.law, instance.binding, len(base.sums)))
    leaders: dict[int, EquationFit] = {}
    for output in shelf.known.searched if shelf.singles else ():
        among = range(shelf.known.width)
        if len(among) > MOST_VARIABLES:
            among = sorted({i % shelf.known.width for i in variables(base.sums[output])})  # type: ignore[assignment]
        found = filter(None, map(fitter, shelf.for_output(output, among)))
        ranked = sorted(((proposal(fits), fits) for fits in found), key=lambda pair: pair[0].score)
        yield from (each for each, _ in ranked[:PROPOSED])
        if ranked and ranked[0][0].score < state.base.score + MARGIN:
            leaders |= ranked[0][1]
    if len(leaders) > 1:
        yield proposal(leaders)


class _Fitter:
    """Fits a law's equations in regressions. Many laws share an equation, which is fitted once."""

    def __init__(self, state: State, foresee: Foresight, base: System) -> None:
        self.shelf, self.foresee, self.state = state.searcher.prior.shelf, foresee, state
        inputs = foresee.solution.linear.prediction.middles
        self.sizes = np.sqrt(np.mean(inputs**2, axis=1)) + 1e-300
        self.lags = {lag.index for lag in base.lags}
        self.drives = tuple(Term(power(index)) for index in self.shelf.inputs)
        self.regressions: Regressions = {}
        self.fits: dict[tuple, EquationFit | None] = {}

    def __call__(self, instance: Instance) -> dict[int, EquationFit] | None:
        law, binding, _ = instance
        if not set(binding[len(law.variables) :]) <= self.lags:
            return None
        fits = {}
        for place, output in enumerate(binding[: len(law.equations)]):
            if output not in self.shelf.known.searched:
                continue
            key = output, template(law, binding).form[place], law.driven
            if key not in self.fits:
                self.fits[key] = self._best(instance, place, output)
            if not (fit := self.fits[key]):
                return None
            fits[output] = fit
        own = {
            i: self.shelf.undriven(fit.terms) if law.driven else fit.terms
            for i, fit in fits.items()
        }
        return fits if self.shelf.has_signs(instance, own) else None

    def _best(self, instance: Instance, place: int, output: int) -> EquationFit | None:
        (law, binding, _), fits = instance, []
        if output not in self.regressions:
            self.regressions |= self.state.counted({output: self.foresee.regression(output)})
        regression = self.regressions[output]
        limit = regression.deviance(self.foresee.squares(output)) + 4 * MARGIN
        for draw in range(STARTS):
            terms = template(law, binding, draw).sized(self.sizes)[place]
            fit = _with_drives(regression, terms, self.drives * law.driven, limit)
            fits += [fit] if fit and regression.deviance(fit.squares) < limit else []
            if not any(inner_constants(term.factors) for term in terms):
                break
        sound = (fit for fit in fits if not is_degenerate(fit.terms, regression.inputs))
        return min(sound, key=lambda fit: fit.score, default=None)


def _with_drives(
    regression: Regression, terms: Sum, drives: Sum, limit: float
) -> EquationFit | None:
    """Fit a law with a term for each input, and drop those that do not pay their price."""
    fit = regression.fit(canonical(terms + drives), lambda price: limit + price)
    while fit:
        own = (Term(term.factors) in drives for term in fit.terms)
        savings = [saving * is_drive for saving, is_drive in zip(fit.savings, own, strict=True)]
        if max(savings, default=0) <= 0:
            return fit._replace(terms=canonical(fit.terms))
        fit = regression.fit(
            replaced(fit.terms, int(np.argmax(savings))), lambda price: limit + price
        )
    return None


def laws_as_given(state: State) -> Iterator[Proposal]:
    """Curves, and the laws with hidden states, delays, or a constant that stands in two terms."""
    searcher, shelf = state.searcher, state.searcher.prior.shelf
    instances = [
        instance
        for instance in shelf.wholes
        if not instance.law.own
        and (not shelf.is_in_terms(instance.law) or instance.law.delayed)
        and _could_matter(state, instance)
    ]
    views = searcher.sample.multistarts
    tasks = [(views, System.blank(shelf.as_given(each)[0]), searcher.clock) for each in instances]
    found = searcher.each(_first_optima, tasks)
    starts = [(i, start) for i, own in zip(instances, found, strict=True) for start in own]
    if not starts:
        return
    # The draws know nothing of run effects, outliers or forcing, so they only order the laws.
    scorer, best = searcher.scorer, state.queue.best
    count, least = scorer.baseline.count, min(start.deviance for _, start in starts)
    reference = best.fit.deviance + best.evidence.effects if best else scorer.baseline.deviance
    scores = [
        scorer.misfit(reference + TRUST * count * (start.deviance - least))
        + state.queue.price(start.system, instance)
        for instance, start in starts
    ]
    for (instance, start), score in zip(starts, scores, strict=True):
        if searcher.temperature or score < min(scores) + 1.5 * MARGIN:
            yield Proposal(start.system, start.guess, AHEAD + score, instance)


def _first_optima(views: list[Multistart], system: System, clock: Clock) -> list[Start]:
    """The best start, and with hidden states the next best too, which may be its mirror image."""
    count = 2 if views[0].matched is None else 1
    starts = (
        each
        for view in views
        if not clock.expired
        for each in islice(view.starts(system, DRAWS, 1), count)
    )
    return sorted(starts, key=lambda start: start.deviance)[:count]


def _could_matter(state: State, instance: Instance) -> bool:
    """Whether a law's variables could explain as much as the base does."""
    searcher, base = state.searcher, state.queue.base
    observations = searcher.observations
    if not base or observations.hidden:
        return True
    if observations.targets:
        used, bound = base.fit.system.variables, set(instance.binding)
        return used <= bound or len(observations.usable) <= 2 and not state.is_sharp
    return observations.kind is not Kind.PAIRS and not (
        state.is_sharp and state.is_exact and not state.doubtful()
    )
