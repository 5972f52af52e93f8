"""What the proposers of one fit share. Its *base* is the best form that the search can change."""

import math
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from symanntex_keras.inference.model.system import System
from symanntex_keras.inference.pipeline.initial import Initial, initial_regressions
from symanntex_keras.inference.pipeline.projection import regression_about, tempered
from symanntex_keras.inference.pipeline.queue import Entry, Proposal, Queue
from symanntex_keras.inference.pipeline.searching import Searcher, Shortlists, Vocabularies
from symanntex_keras.inference.refit.diagnostics import has_pattern, with_forcing
from symanntex_keras.inference.refit.estimation import Guess, reweighed
from symanntex_keras.inference.refit.fitter import Fit
from symanntex_keras.inference.refit.likelihood import LinearSolution, solve
from symanntex_keras.inference.search.regression import EquationFit, Regression
from symanntex_keras.inference.terms.forms import Sum, constants, form, is_monomial

# The best forms of all equations are combined once for each of these relative increases in their
# prices, which gives ever sparser systems.
MARKUPS = (0, 1.5, 5)
# A rise in deviance that a regression predicts is scaled by this, since a refit may recover some.
LOSS_DISCOUNT = 0.6
# A polynomial with more constants than this may be approximating a nested term.
SHORT_POLYNOMIAL = 4
# The same limit for any other equation.
SHORT_FORMULA = 3
# A fit follows the data closely if its RMS error is below this share of their spread.
CLOSE_FIT_ERROR = 0.08
# With this many values, a form that leaves only noise has no rival that is not nearly the same.
LARGE_SAMPLE = 300
# The cap on a search's effective sample size, while the base leaves more than noise in a series.
MAX_INEXACT_COUNT = 100

Regressions = dict[int, Regression]


@dataclass
class State:
    """The queue, what the search has found so far, and the regressions about its best form.

    Attributes:
        shortlists: The forms that each equation's searches have found, which seed the next.
    """

    queue: Queue
    shortlists: Shortlists = field(default_factory=dict)
    _vocabularies: dict[tuple, Vocabularies] = field(default_factory=dict)
    _about: tuple[Entry, LinearSolution, "ScorePredictor"] | None = None
    _exact: tuple[Fit, bool] | None = None

    @property
    def searcher(self) -> Searcher:
        return self.queue.searcher

    @property
    def base(self) -> Entry:
        assert self.queue.base, "The first proposer gives the others a form to go on from."
        return self.queue.base

    @cached_property
    def views(self) -> list[Initial]:
        return initial_regressions(self.searcher.sample)

    @cached_property
    def initial(self) -> Initial:
        """The initial regressions that proposed the best of the first forms, or else the first."""
        ranked = sorted(self.queue.entries.values(), key=lambda entry: entry.score)
        used = (view for each in ranked for view in self.views if view.guess is each.proposal.guess)
        return next(used, self.views[0])

    @property
    def solution(self) -> LinearSolution:
        """The base's fit with its states kept near the measurements, as a regression needs them."""
        return self._linearized[0]

    @property
    def predictor(self) -> "ScorePredictor":
        return self._linearized[1]

    @property
    def _linearized(self) -> tuple[LinearSolution, "ScorePredictor"]:
        if self._about is None or self._about[0] is not self.base:
            fit = self.base.fit
            strays = fit.problem.continuous and not self.is_exact
            near = (
                with_forcing(fit, self.searcher.fitter.guess, rough=True)
                if strays
                else fit.solution
            )
            self._about = self.base, near, self.predictor_about(near)
        return self._about[1:]

    def predictor_about(self, solution: LinearSolution) -> "ScorePredictor":
        """A predictor under the noise model of the score, which may lack the solution's forcing."""
        base = self.base
        if solution.noise.is_relaxed and not self.searcher.fitter.optional:
            with suppress(FloatingPointError):
                noise = base.fit.noise
                strict = solve(solution.linear, noise, solution.linear.weigh(noise))
                solution = reweighed(reweighed(strict))
        # A linearization about states far from the base's own can overstate the base's deviance.
        deviance = min(self.searcher.fitter.deviance(solution) - solution.gain, base.fit.deviance)
        return ScorePredictor(self.queue, solution, deviance + base.evidence.effects)

    @property
    def guess(self) -> Guess:
        """Where the refits of the base's neighbours start."""
        solution, fitter = self.solution, self.searcher.fitter
        noise = solution.noise if fitter.optional else self.base.fit.noise
        if fitter.optional and solution.problem.continuous:
            noise = fitter.guess.noise
        return Guess(fitter.guess.problem, solution.linear.states[solution.problem.original], noise)

    @property
    def is_exact(self) -> bool:
        """Whether the base leaves only independent noise."""
        fit = self.base.fit
        if self._exact is None or self._exact[0] is not fit:
            strays = fit.problem.chained and fit.solution.gaps > 1
            self._exact = fit, not (strays or has_pattern(fit.solution))
        return self._exact[1]

    def first_regressions(self) -> Regressions:
        return {i: each.regression for i, each in self.initial.beside(self.base.fit.system).items()}

    def vocabulary(self) -> Vocabularies:
        """What each searched equation may be written in."""
        fit, searcher = self.base.fit, self.searcher.about(self.base.fit.system)
        if searcher.observations.hidden:
            return searcher.elementary(fit.inputs)
        if searcher.late not in self._vocabularies:
            rates = list(self.initial.beside(fit.system).values())
            inputs = np.hstack([each.regression.inputs for each in rates[:1]])
            self._vocabularies[searcher.late] = searcher.vocabularies(inputs, rates)
        return self._vocabularies[searcher.late]

    @property
    def is_large_sample(self) -> bool:
        """Whether there are so many values that the prior can hardly matter."""
        return self.searcher.scorer.baseline.count >= LARGE_SAMPLE

    @property
    def is_settled(self) -> bool:
        """Whether every equation of the base is simple, and leaves only noise in a large sample."""
        searcher = self.searcher
        plain = (
            all(map(self.is_simple, searcher.known.searched)) and not searcher.observations.hidden
        )
        return plain and self.is_large_sample and self.is_exact and not self.doubtful()

    def regressions(self, solution: LinearSolution, outputs: Sequence[int]) -> Regressions:
        return {output: regression_about(solution, output) for output in outputs}

    def counted(self, regressions: Regressions) -> Regressions:
        """The regressions with the effective sample size that the score has near the base."""
        scorer = self.searcher.scorer
        count = scorer.baseline.effective_count(self.base.fit.deviance, scorer.tuning)
        return {i: tempered(each, round(count)) for i, each in regressions.items()}

    def tempered_if_inexact(self, regressions: Regressions) -> Regressions:
        """The regressions, with a capped sample size if the base leaves a pattern in a series.

        Otherwise the search spends its time on long sums that the score could never accept.
        """
        if not self.base.fit.problem.chained or self.is_exact:
            return regressions
        return {output: tempered(each, MAX_INEXACT_COUNT) for output, each in regressions.items()}

    def is_simple(self, output: int) -> bool:
        """Whether an equation of the base is a law, or a short polynomial of at most degree 3."""
        terms, description = self.base.fit.system.sums[output], self.base.evidence.description
        short = len(terms) <= SHORT_POLYNOMIAL + len(self.searcher.observations.inputs)
        cubic = all(
            is_monomial(term.factors) and sum(f.power.value for f in term.factors) <= 3
            for term in terms
        )
        return (short and cubic) or bool(description.wholes or description.singles[output])

    def doubtful(self) -> list[int]:
        """The equations that are long, or whose residuals are clearly more than noise."""
        fit, searched = self.base.fit, self.searcher.known.searched
        follows = fit.problem.chained and not fit.noise.is_relaxed and fit.solution.gaps < 1
        if (
            follows
            and np.sqrt(np.mean(fit.errors**2)) < CLOSE_FIT_ERROR
            and all(map(self.is_simple, searched))
        ):
            return []
        exact, solution = self.is_exact, self.solution
        if fit.problem.chained:
            drift = solution.noise.optional.sum(axis=0) * fit.problem.mesh.durations.sum()
            missing = drift > solution.noise.typical
        else:
            # In many variables, nearest neighbours are too far apart to reveal a fast oscillation.
            residuals = fit.problem.cells.values - fit.solution.linear.targets
            missing = (
                residuals.var(axis=0) > CLOSE_FIT_ERROR**2 * 3 * fit.problem.cells.variances
            ) | (not exact)
        return [i for i in searched if missing[i] or _is_long(fit.system.sums[i])]

    def proposals(self, shortlists: Shortlists, guess: Guess) -> Iterator[Proposal]:
        """The leading forms of all equations together, and other forms in one equation at a time.

        Extra terms in two equations can offset each other, so that neither can be dropped alone.
        """
        base, predict = self.base.fit.system, self.predictor
        for markup in MARKUPS:
            # A regression about a poor base cannot predict how well a quite different form does.
            proposal = predict(base, leaders(shortlists, markup), guess)
            yield proposal._replace(score=min(proposal.score, self.base.score))
        for output, fits in shortlists.items():
            others = (fit for fit in fits if form(fit.terms) != base.form[output])
            yield from (predict(base, {output: fit.terms}, guess) for fit in others)


class ScorePredictor:
    """Predicts a system's score with other terms, from regressions about its fit."""

    def __init__(self, queue: Queue, solution: LinearSolution, deviance: float) -> None:
        self.queue, self.solution, self.deviance = queue, solution, deviance
        self._regressions: dict[int, tuple[Regression, float]] = {}
        self._fits: dict[tuple, EquationFit | None] = {}

    def regression(self, output: int) -> Regression:
        return self._about(output)[0]

    def squares(self, output: int) -> float:
        """The residual sum of squares of the system's own terms in that regression."""
        return self._about(output)[1]

    def __call__(self, base: System, sums: dict[int, Sum], guess: Guess) -> Proposal:
        """The base with these terms, which keep their own constants as the refit's start."""
        fits = {}
        for output, terms in sums.items():
            base = base.with_sum(output, terms)
            if (key := (output, terms)) not in self._fits:
                self._fits[key] = self.regression(output).fit(terms, lambda _: np.inf)
            fits[output] = self._fits[key]
        return self.of(base, fits, guess)

    def of(self, system: System, fits: Mapping[int, EquationFit | None], guess: Guess) -> Proposal:
        """The same for a whole system, given its changed equations' fits in the regressions."""
        if not all(fits.values()):
            return Proposal(system, guess, np.inf)
        change = sum(self.change(output, fit.squares) for output, fit in fits.items() if fit)
        # The regressions only approximate a refit, so a predicted loss is discounted.
        misfit = self.queue.searcher.scorer.misfit(
            self.deviance + min(change, LOSS_DISCOUNT * change)
        )
        return Proposal(system, guess, misfit + self.queue.price(system))

    def change(self, output: int, squares: float) -> float:
        """The change in deviance at this sum of squares, with the column's variance refitted."""
        regression, own = self._about(output)
        columns = self.solution.noise.observed.sum() if self.solution.problem.chained else 1
        floor = regression.least_variance * regression.count * (own < regression.count / 2)
        ratio = 1 + columns * (squares - own) / max(own, floor, 1e-300)
        return (
            regression.count
            / columns
            * math.log(max(ratio, 1e-4 * squares / (own + 1e-300), 1e-12))
        )

    def _about(self, output: int) -> tuple[Regression, float]:
        if output not in self._regressions:
            regression = regression_about(self.solution, output)
            own = regression.fit(self.solution.system.free_terms(output), lambda _: np.inf)
            residual = self.solution.residual
            self._regressions[output] = regression, own.squares if own else residual @ residual
        return self._regressions[output]


def leaders(shortlists: Shortlists, markup: float) -> dict[int, Sum]:
    """Each equation's best terms, with this share added to the prices."""
    return {
        output: min(fits, key=lambda fit: fit.score + markup * fit.price).terms
        for output, fits in shortlists.items()
        if fits
    }


def _is_long(terms: Sum) -> bool:
    polynomial = all(is_monomial(term.factors) for term in terms)
    return len(constants(terms)) > (SHORT_POLYNOMIAL if polynomial else SHORT_FORMULA)
