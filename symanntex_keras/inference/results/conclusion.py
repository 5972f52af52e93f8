"""From scored forms to the findings."""

import math
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import sympy as sp

from symanntex_keras.inference.findings import Candidate, Constant, Findings
from symanntex_keras.inference.model.writing import Writer, Written
from symanntex_keras.inference.observations import Kind, Observations
from symanntex_keras.inference.pipeline.queue import Entry, Queue
from symanntex_keras.inference.pipeline.searching import Searcher
from symanntex_keras.inference.pipeline.twins import distinct, outline
from symanntex_keras.inference.refit.diagnostics import (
    has_pattern,
    is_forced,
    may_be_forced,
    with_forcing,
)
from symanntex_keras.inference.refit.estimation import descend
from symanntex_keras.inference.refit.fitter import Fit
from symanntex_keras.inference.results.courses import Courses
from symanntex_keras.inference.results.cross_validation import fitted_error, held_out_error
from symanntex_keras.inference.results.digits import digits_needed, rounded
from symanntex_keras.inference.results.meaning import labels_of, reactions, run_differences
from symanntex_keras.inference.results.naming import law_records, matches, name_of
from symanntex_keras.inference.results.notes import noise_of, notes_on, rejected_totals
from symanntex_keras.inference.results.shortlist import agreement
from symanntex_keras.inference.results.stored import Account, Model
from symanntex_keras.inference.results.trials import Prepare, advice
from symanntex_keras.inference.results.uncertainty import (
    Posterior,
    on_all_rows,
    on_sample,
    polished,
    unidentifiable,
    unthinned,
)
from symanntex_keras.inference.results.verdict import FLEXIBLE_MARGIN, Grounds, judge
from symanntex_keras.symbolic.equations import Equations
from symanntex_keras.symbolic.printing import format_expression

MOST_CANDIDATES = 8
# Random forcing is rejected if it multiplies the held-out error by more than this.
FORCED_ERROR_RATIO = 1.1

HELD_TERM_NOTE = (
    "The data only bound one of this law's terms. It is held at half its standard error, and the "
    "errors below do not allow for that."
)


@dataclass(frozen=True, kw_only=True)
class Result:
    """All that a fit keeps.

    Attributes:
        states: For each run, (rows, states).
        models: One for each candidate, or None where an older release kept none.
        observations: None if release 0.1.0 made the fit.
        temperature: That of the `Searcher` that scored the candidates.
    """

    findings: Findings
    states: list[np.ndarray]
    run_equations: list[Equations]
    models: list[Model | None]
    observations: Observations | None
    temperature: float = 0.0

    @property
    def model(self) -> Model | None:
        """The model of the chosen candidate."""
        return self.models[self.findings.chosen]


class Draft(NamedTuple):
    """A candidate with its constants rounded, as fitted to the search's sample of rows."""

    entry: Entry
    posterior: Posterior
    numbers: list[sp.Expr]
    equations: Equations


def conclude(queue: Queue, prepare: Prepare, finished: bool) -> Result:
    """Write the likeliest forms down, and examine the first."""
    searcher, writer = queue.searcher, Writer(queue.searcher.observations)
    drafts = _drafts(queue, writer)
    shares = searcher.scorer.probabilities([draft.entry.evidence for draft in drafts]).tolist()
    entries: list[Entry] = []
    candidates, models = [], []
    for (entry, posterior, numbers, equations), share in zip(drafts, shares, strict=True):
        # A refit that was given up, or that diverged, has no constants to show.
        if entries and entry.fit.strays and not entry.proposal.is_own:
            continue
        if entries:
            account = _account(entry, searcher, writer)
            models.append(Model.of(entry.fit, posterior, writer, account, numbers))
        entries.append(entry)
        score, name = entry.score - entries[0].score, name_of(matches(entry, searcher), searcher)
        error = fitted_error(entry.fit)
        candidates.append(Candidate(equations, count_terms(equations), error, score, share, name))
    lines = list(agreement(candidates, entries, searcher)) if finished else []
    account = _account(entries[0], searcher, writer)
    choice = Choice(entries[0].fit, account, searcher, finished)
    return choice.result(candidates, [None, *models], 0, lines, prepare)


def _drafts(queue: Queue, writer: Writer) -> list[Draft]:
    """The best few candidates. Those that print with the same terms count as one."""
    drafts: dict[object, Draft] = {}
    for entry in distinct(list(queue.entries.values()), 2 * MOST_CANDIDATES):
        if len(drafts) < MOST_CANDIDATES or entry.proposal.is_own:
            system, posterior = entry.fit.system, on_sample(entry.fit)
            numbers = rounded(posterior, entry.fit.solution)
            written = writer.write(system, numbers, digits=digits_needed(posterior))
            equations = writer.equations(system, written)
            terms = tuple(map(outline, equations.sympy()))
            key = id(entry) if entry.proposal.is_own and terms in drafts else terms
            drafts.setdefault(key, Draft(entry, posterior, numbers, equations))
    return list(drafts.values())


class Choice:
    """One fit, refitted on all rows and examined."""

    def __init__(self, fit: Fit, account: Account, searcher: Searcher, finished: bool) -> None:
        self.account, self.searcher, self.finished = account, searcher, finished
        self.observations, self.writer = searcher.observations, Writer(searcher.observations)
        if finished and searcher.fitter.runs > 1:
            # Runs may differ too little to matter to the form, and still matter to the errors.
            fit = searcher.fitter.with_significant_effects(fit)
        self.deviance, self.exact = fit.deviance, not has_pattern(fit.solution)
        if fit.problem.continuous and fit.noise.is_relaxed:
            self.exact = self.exact and bool(fit.system.constants.size)
        elif (
            fit.problem.continuous and not self.exact and finished and (forced := self._forced(fit))
        ):
            fit, self.exact = forced, True
        self.fit = fit = unthinned(polished(fit), searcher.sample) if finished else fit
        self.courses = Courses(self.observations)
        self.courses.record(fit.problem, fit.solution.linear.states)
        self.posterior = (
            on_all_rows(fit, searcher.sample, self.courses) if finished else on_sample(fit)
        )
        self.unidentified = unidentifiable(fit.solution)

    def result(
        self,
        candidates: list[Candidate],
        models: list,
        index: int,
        lines: list[str],
        prepare: Prepare | None,
    ) -> Result:
        fit, posterior, system = self.fit, self.posterior, self.posterior.system
        observations, writer = self.observations, self.writer
        numbers, digits = rounded(posterior, fit.solution), digits_needed(posterior)
        written = writer.write(system, numbers, digits=digits)
        equations = writer.equations(system, written)
        candidates, models = candidates.copy(), models.copy()
        candidates[index] = replace(
            candidates[index], equations=equations, size=count_terms(equations)
        )
        models[index] = model = Model.of(fit, posterior, writer, self.account, numbers)
        errors = np.where(self.unidentified, np.inf, posterior.errors).tolist()
        constants = [
            Constant(equation, term, value, error, unit)
            for (equation, term, unit), value, error in zip(
                self.account.labels, system.constants.tolist(), errors, strict=True
            )
        ]
        covariance = posterior.root @ posterior.root.T
        covariance[self.unidentified, self.unidentified] = np.inf
        grounds = self._grounds(candidates, index, prepare)
        verdict, reason = judge(grounds)
        states, starts = self._states(numbers)
        noise, kinds, forcing = noise_of(fit, observations)
        findings = Findings(
            candidates=candidates,
            chosen=index,
            constants=constants,
            covariance=covariance,
            printed=list(map(format_expression, numbers)),
            verdict=verdict,
            reason=reason,
            observed=[
                f"{name} = {format_expression(each)}" for name, each in written.readouts.items()
            ],
            meaning=[*model.meaning, *run_differences(system, constants)],
            agreement=lines,
            notes=list(notes_on(fit, constants, self.searcher)),
            held_out=grounds.held_out,
            remainder=None
            if self.exact
            else math.sqrt(max(grounds.held_out**2 - grounds.noise**2, 0)),
            noise=noise,
            noise_kinds=kinds,
            forcing=forcing,
            starts=starts,
            series=observations.kind is not Kind.PAIRS,
            rows=sum(len(run.times) for run in observations.runs),
            missing=observations.missing,
            censored=sum(int(run.censored.sum()) for run in observations.runs),
            outliers=self._outliers,
        )
        runs = range(observations.run_count)
        own = [
            writer.equations(system, self._of_run(numbers, run, digits))
            for run in runs
            if system.effects
        ]
        return Result(
            findings=findings,
            states=states,
            run_equations=own or [equations for _ in runs],
            models=models,
            observations=observations,
            temperature=self.searcher.temperature,
        )

    def _forced(self, fit: Fit) -> Fit | None:
        """The fit under random forcing, if that is what its residuals are."""
        hidden = self.observations.hidden
        if not (fit.noise.robust and may_be_forced(fit.solution)):
            return None
        if hidden and self.searcher.searches:
            return None
        forced = replace(fit, solution=with_forcing(fit, self.searcher.fitter.guess))
        if not is_forced(fit.solution, forced.solution):
            return None
        # Pushes can also stand for correlated noise, or on a hidden state for any series at all.
        # They then predict worse than no pushes do.
        allowed = held_out_error(fit) * (1.0 if hidden else FORCED_ERROR_RATIO)
        return forced if held_out_error(forced) <= allowed else None

    @property
    def _outliers(self) -> int:
        """How many of the search's cells were set aside."""
        return self.searcher.sample.pieces.spikes + int(self.fit.solution.weights.outliers.sum())

    def _grounds(self, candidates: list[Candidate], index: int, prepare: Prepare | None) -> Grounds:
        fit, searcher = self.fit, self.searcher
        baseline, series = searcher.scorer.baseline, fit.problem.chained
        poor = series and not self.exact and self.finished
        error = baseline.share(self.deviance)
        error = 1.0 if fit.noise.is_relaxed else min(error, 1.0)
        beaten = baseline.excess(self.deviance, searcher.tuning) > FLEXIBLE_MARGIN * baseline.count
        root = np.column_stack([self.posterior.root, np.where(self.unidentified, np.inf, 0.0)])
        return Grounds(
            probability=candidates[index].probability or 0.0,
            alone=not searcher.searches and len(candidates) == 1,
            table=self.posterior._replace(root=root).table,
            series=series,
            converged=not fit.strays,
            exact=self.exact,
            beaten=beaten and not (fit.noise.is_relaxed or fit.problem.cells.sigma.size),
            held_out=held_out_error(fit),
            noise=max(baseline.share(baseline.deviance), fitted_error(fit) * self.exact),
            outliers=self._outliers / baseline.count,
            advice=advice(error, searcher, prepare) if poor and prepare else None,
            rejected=any(rejected_totals(fit, self.observations)),
            finished=self.finished,
        )

    def _states(self, numbers: list[sp.Expr]) -> tuple[list[np.ndarray], np.ndarray]:
        """Each run's states, and the starts, without the derived columns."""
        observations, fit, pieces = self.observations, self.fit, self.searcher.sample.pieces
        system, kept = self.posterior.system, observations.states
        if observations.kind is Kind.PAIRS:
            return self.courses.by_run(), np.empty((0, len(kept)))
        if pieces.sample is pieces.everything:
            # The states are correlated with the constants, so they are refitted after rounding.
            with suppress(FloatingPointError):
                frozen = replace(system.with_constants(np.array(numbers, float)), frozen=True)
                solution = descend(frozen, fit.guess, tolerance=1e-3, iterations=5)
                if solution.gaps <= max(fit.solution.gaps, 1) or fit.noise.is_relaxed:
                    self.courses.record(solution.problem, solution.linear.states)
        states = self.courses.by_run()
        firsts = np.array([run[0] for run in states])
        starts = np.where(np.isnan(self.courses.starts), firsts, self.courses.starts)
        if system.known.starts:
            drives = np.array([run.drives[0] for run in observations.given_runs])
            exact = system.with_constants(np.array(numbers, float))
            values = exact.numbers(np.arange(observations.run_count))
            starts[:, list(system.known.starts)] = exact.programs.starts.values(
                [*starts.T, *drives.T], values
            )
        return [run[:, kept] for run in states], starts[:, kept]

    def _of_run(self, numbers: list[sp.Expr], run: int, digits: int) -> Written:
        """One run's equations, with varying constants to three digits of their spread."""
        system, numbers, pace = self.posterior.system, numbers.copy(), sp.S.One
        for index, (values, _, _) in system.by_run:
            places = 2 - math.floor(math.log10(min(values.std(), abs(values[run])) or 1.0))
            own = round(float(values[run]), places)
            if index is None:
                pace = sp.Float(own)
            else:
                numbers[index] = sp.Float(np.clip(own, *system.table.limits[index]))
        return self.writer.write(system, numbers, pace, max(digits, 4))


def _account(entry: Entry, searcher: Searcher, writer: Writer) -> Account:
    system, names = entry.fit.system, searcher.observations.names
    return Account(
        labels_of(system, writer),
        lambda fitted: [*[HELD_TERM_NOTE] * entry.proposal.held, *reactions(fitted, names)],
        len(system.named),
        list(law_records(matches(entry, searcher), system, searcher, writer)),
    )


def count_terms(equations: Equations) -> int:
    return sum(len(sp.Add.make_args(each)) for each in equations.sympy() if each != 0)
