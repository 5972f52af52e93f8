"""The proposers of the library's laws: as searched terms if possible, and else as given forms."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import islice

import numpy as np

from symanntex_keras.inference.clock import Clock
from symanntex_keras.inference.library.shelf import Instance
from symanntex_keras.inference.library.templates import fluxes_of, shared_rates, template
from symanntex_keras.inference.model.constants import Flux
from symanntex_keras.inference.model.known import Known
from symanntex_keras.inference.model.system import System
from symanntex_keras.inference.multistart.optima import Multistart, Start
from symanntex_keras.inference.observations import Kind
from symanntex_keras.inference.pipeline.queue import SCORE_MARGIN, Proposal
from symanntex_keras.inference.pipeline.state import (
    LOSS_DISCOUNT,
    Regressions,
    ScorePredictor,
    State,
)
from symanntex_keras.inference.refit.estimation import Guess
from symanntex_keras.inference.search.regression import EquationFit, Regression
from symanntex_keras.inference.terms.canonical import canonical
from symanntex_keras.inference.terms.degeneracy import is_degenerate
from symanntex_keras.inference.terms.forms import (
    Sum,
    Term,
    fixed,
    form,
    inner_constants,
    is_monomial,
    replaced,
    variables,
)

# A law with constants inside its terms is fitted from this many starts.
STARTS = 3
# With more variables than this, a law may use only those that the base's equation does.
MAX_VARIABLES = 3
# A law that is tried as a given form gets this many draws, in one round.
DRAWS = 12
# The most laws that are proposed for one equation.
MAX_PROPOSED = 8
# A signed constant is also tried at zero if it is within this many standard errors of zero.
ZERO_ERRORS = 3.0
# The prior weight of that special case, as a share of its law's.
ZERO_SHARE = 0.1


def laws_in_terms(state: State) -> Iterator[Proposal]:
    """The laws that can be written as searched terms, fitted in regressions about the base."""
    if not (state.searcher.observations.targets or state.searcher.observations.hidden):
        yield from laws_on(state, state.predictor, state.base.fit.system, state.guess)


def closest_whole_law(state: State) -> Iterator[Proposal]:
    """The polynomial law of a whole series that fits best in the first regressions.

    Those judge each step alone. Regressions about a wrong form's chaotic run can mislead.
    """
    shelf, base, observations = (
        state.searcher.prior.shelf,
        state.base.fit,
        state.searcher.observations,
    )
    coupled = base.problem.continuous and len(shelf.known.searched) > 1
    if not coupled or observations.hidden or state.is_settled:
        return
    regressions, found = state.first_regressions(), []
    for instance in shelf.wholes:
        sums = shelf.sums(instance) if shelf.is_in_terms(instance.law) else {}
        plain = all(is_monomial(term.factors) for terms in sums.values() for term in terms)
        if sums and plain and not instance.law.delayed:
            fits = {i: regressions[i].fit(terms, lambda _: np.inf) for i, terms in sums.items()}
            if all(fits.values()):
                found.append({i: fit for i, fit in fits.items() if fit})
    if found:
        best = min(found, key=lambda fits: sum(fit.score for fit in fits.values()))
        terms = (best[i].terms if i in best else own for i, own in enumerate(base.system.sums))
        yield Proposal(base.system.with_sums(terms, []), state.initial.guess)


def laws_on(
    state: State, predict: ScorePredictor, base: System, guess: Guess
) -> Iterator[Proposal]:
    """Whole laws, each equation's laws, and the best of those in every equation at once."""
    shelf, fitter = state.searcher.prior.shelf, _Fitter(state, predict, base)

    def proposal(fits: dict[int, EquationFit], fluxes: list[Flux] | None = None) -> Proposal:
        sums = (fits[i].terms if i in fits else terms for i, terms in enumerate(base.sums))
        return predict.of(base.with_sums(sums, fluxes), fits, guess)

    for instance in shelf.wholes:
        if shelf.is_in_terms(instance.law) and (fits := fitter(instance)):
            own = proposal(fits, fluxes_of(instance.law, instance.binding, len(base.sums)))
            if fitter.has_signs(instance, fits):
                yield own
            elif len(fits) > 1 and (held := fitter.with_signs_held(instance, fits)):
                system, price = base.with_sums(held, []), state.queue.price
                score = own.score - price(own.system) + price(system, instance)
                yield Proposal(system, guess, score, instance, held=True)
    leaders: dict[int, EquationFit] = {}
    for output in shelf.known.searched if shelf.singles else ():
        among = range(shelf.known.width)
        if len(among) > MAX_VARIABLES:
            among = sorted({i % shelf.known.width for i in variables(base.sums[output])})  # type: ignore[assignment]
        tried = ((each, fitter(each)) for each in shelf.for_output(output, among))
        found = (fits for each, fits in tried if fits and fitter.has_signs(each, fits))
        ranked = sorted(((proposal(fits), fits) for fits in found), key=lambda pair: pair[0].score)
        yield from (each for each, _ in ranked[:MAX_PROPOSED])
        if ranked and ranked[0][0].score < state.base.score + SCORE_MARGIN:
            leaders |= ranked[0][1]
    if len(leaders) > 1:
        yield proposal(leaders)


class _Fitter:
    """Fits a law's equations in regressions. Many laws share an equation, which is fitted once."""

    def __init__(self, state: State, predict: ScorePredictor, base: System) -> None:
        self.shelf, self.predict, self.state = state.searcher.prior.shelf, predict, state
        inputs = predict.solution.linear.prediction.middles
        self.sizes = np.sqrt(np.mean(inputs**2, axis=1)) + 1e-300
        self.lags = {lag.index for lag in base.lags}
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
        return fits

    def has_signs(self, instance: Instance, fits: dict[int, EquationFit]) -> bool:
        sums = self.shelf.undriven(instance, {i: fit.terms for i, fit in fits.items()})
        return self.shelf.has_signs(instance, sums)

    def with_signs_held(self, instance: Instance, fits: dict[int, EquationFit]) -> list[Sum] | None:
        """The law's terms if exactly one has the wrong sign, by less than its standard error.

        The data then just bound that term. It is held at half its error, near its posterior mean.
        """
        law, usual = instance.law, self.shelf.sums(instance)
        if law.signed or self.shelf.drives(law) or len(fits) < len(self.shelf.known.expressions):
            return None
        signs = {(i, form((t,))): np.sign(t.coefficient.value) for i in fits for t in usual[i]}
        wrong = [
            (i, place)
            for i, fit in fits.items()
            for place, term in enumerate(fit.terms)
            if signs.get((i, form((term,))), 0) * term.coefficient.value <= 0
        ]
        if len(wrong) != 1 or shared_rates(law):
            return None
        ((output, place),), sums = wrong, [fits[i].terms for i in sorted(fits)]
        fit, regression = fits[output], self.regressions[output]
        without = regression.fit(replaced(fit.terms, place), lambda _: np.inf)
        loss = without.score - without.price - fit.score + fit.price if without else np.inf
        if not 0 < loss < 1:
            return None
        factors, (value, _) = fit.terms[place]
        held = fixed(float(f"{-value / np.sqrt(loss) / 2:.1g}"))
        sums[output] = replaced(fit.terms, place, Term(factors, held))
        return sums

    def _best(self, instance: Instance, place: int, output: int) -> EquationFit | None:
        (law, binding, _), fits = instance, []
        if output not in self.regressions:
            self.regressions |= self.state.counted({output: self.predict.regression(output)})
        regression = self.regressions[output]
        limit = regression.deviance(self.predict.squares(output)) + 4 * SCORE_MARGIN
        for draw in range(STARTS):
            terms = template(law, binding, draw).sized(self.sizes)[place]
            own = [term.factors for term in terms]
            drives = tuple(Term(each) for each in self.shelf.drives(law) if each not in own)
            fit = _with_drives(regression, terms, drives, limit)
            fits += [fit] if fit and regression.deviance(fit.squares) < limit else []
            if not any(inner_constants(term.factors) for term in terms):
                break
        sound = (fit for fit in fits if not is_degenerate(fit.terms, regression.inputs))
        return min(sound, key=lambda fit: fit.score, default=None)


def _with_drives(
    regression: Regression, terms: Sum, drives: Sum, limit: float
) -> EquationFit | None:
    """Fit a law with all of its input terms, and drop in turn those that do not lower the score."""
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
    forms: dict[tuple, tuple[Instance, Known]] = {}
    for each in shelf.wholes:
        given = not shelf.is_in_terms(each.law) or each.law.delayed
        if given and not each.law.own and _could_matter(state, each):
            known = shelf.as_given(each)[0]
            # Two ways to assign the variables may give one form, as in a product.
            share = forms[known.key][0].share if known.key in forms else 0.0
            forms[known.key] = each._replace(share=each.share + share), known
    for view in searcher.sample.multistarts if forms else ():
        view = replace(view, rough=True)
        tasks = [(view, System.blank(known), searcher.clock) for _, known in forms.values()]
        found = zip(forms.values(), searcher.each(_first_optima, tasks), strict=True)
        yield from _leading(state, [(law, start) for (law, _), own in found for start in own])


def _leading(state: State, starts: list[tuple[Instance, Start]]) -> Iterator[Proposal]:
    """Proposals from the best of these starts.

    A multistart ignores run effects, outliers and forcing, so its deviances only rank the laws.
    """
    scorer, best = state.searcher.scorer, state.queue.best
    baseline, least = scorer.baseline, min((start.deviance for _, start in starts), default=0)
    # The best of them is expected halfway between the best form so far and the noise.
    reached = (
        min(best.fit.deviance + best.evidence.effects, baseline.null) if best else baseline.null
    )
    reference = min(reached, (reached + baseline.deviance) / 2)
    scores = [
        scorer.misfit(reference + LOSS_DISCOUNT * baseline.count * (start.deviance - least))
        + state.queue.price(start.system, instance)
        for instance, start in starts
    ]
    for (instance, start), score in zip(starts, scores, strict=True):
        if state.searcher.temperature or score < min(scores) + 1.5 * SCORE_MARGIN:
            yield Proposal(start.system, start.guess, score, instance, rough=True)


def laws_without_offsets(state: State) -> Iterator[Proposal]:
    """The best law as given, without each signed constant that may be zero, such as a centre."""
    shelf, best = state.searcher.prior.shelf, state.queue.best
    instance = best.proposal.law if best and not best.fit.system.known.searched else None
    if not best or not instance or instance.law.own:
        return
    law, system, names = instance.law, best.fit.system, shelf.as_given(instance)[1]
    values = dict(zip(system.known.names, system.named, strict=True))
    errors = dict(zip(values, np.linalg.norm(best.fit.solution.root, axis=1), strict=True))
    for name in (name for name in law.signed if name in names):
        if abs(values[names[name]]) < ZERO_ERRORS * errors[names[name]]:
            special = instance._replace(
                law=law.special(zeros=(name,)), share=instance.share * ZERO_SHARE
            )
            blank = System.blank(shelf.as_given(special)[0])
            start = blank.with_constants(np.array([values[each] for each in blank.known.names]))
            yield Proposal(start, state.searcher.fitter.near(best.fit), law=special)


def _first_optima(view: Multistart, system: System, clock: Clock) -> list[Start]:
    """The best start, and with hidden states the next best too, which may be its mirror image."""
    count = 2 if view.matched is None else 1
    return [] if clock.expired else list(islice(view.starts(system, DRAWS, 1), count))


def _could_matter(state: State, instance: Instance) -> bool:
    """Whether a law's variables could explain as much as the base does."""
    searcher, base = state.searcher, state.queue.base
    observations = searcher.observations
    if not base:
        return True
    used, bound = base.fit.system.variables, set(instance.binding)
    # A base that explains little says nothing of which variables matter.
    vague = searcher.scorer.baseline.share(base.fit.deviance) > 1 / 2 or not used
    if observations.targets:
        if len(observations.usable) <= 2 and not state.is_large_sample:
            return True
        return (set(observations.usable) if vague and state.is_large_sample else used) <= bound
    inputs = set(searcher.prior.shelf.inputs)
    if state.is_large_sample and not vague and inputs & used and not inputs & bound:
        return False
    if observations.hidden:
        return True
    certain = observations.kind is Kind.PAIRS or (state.is_large_sample and state.is_exact)
    return not certain or bool(state.doubtful())
