"""From a field's scored forms to the findings."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from symanntex_keras.inference.fields.condensing import DIFFERENCES, differences
from symanntex_keras.inference.fields.contest import Contest, ScoredFit
from symanntex_keras.inference.fields.field_result import FieldResult
from symanntex_keras.inference.fields.gridded import along
from symanntex_keras.inference.fields.jets import PLACES_FOR_HIGH_ORDERS
from symanntex_keras.inference.fields.prediction import states_of
from symanntex_keras.inference.fields.simulator import Simulator
from symanntex_keras.inference.fields.weak_fitter import FieldFit
from symanntex_keras.inference.findings import Candidate, Constant, Findings
from symanntex_keras.inference.model.writing import Writer
from symanntex_keras.inference.numerics import inverse_root
from symanntex_keras.inference.pipeline.twins import SAME_VALUES
from symanntex_keras.inference.results.conclusion import MOST_CANDIDATES, count_terms
from symanntex_keras.inference.results.digits import digits_needed, simplest
from symanntex_keras.inference.results.meaning import labels_of
from symanntex_keras.inference.results.naming import law_records, matches_in, name_of
from symanntex_keras.inference.results.stored import Account, Model
from symanntex_keras.inference.results.uncertainty import Posterior, unresolved
from symanntex_keras.inference.results.verdict import FLEXIBLE_MARGIN, Grounds, judge
from symanntex_keras.inference.terms.derivatives import evaluate
from symanntex_keras.symbolic.printing import format_expression

# The floor on a constant's relative error, which is the accuracy of differences on a grid.
PRECISION = 1e-5
# The errors of a simulation's start and edges persist for about this many rows.
PERSISTENCE = 4
FOLDS = 4
# An axis is coarse if its differences exceed the noise by this share of the spread.
COARSE_SHARE = 0.02
# A misfit below this share of the spread is put down to the grid's own error.
NEGLIGIBLE = 0.005
# At a front or a wide gap, the grid's error can pass for a term of up to this share of the largest.
SPURIOUS_SHARE = 0.015

MISFIT_ADVICE = (
    "Check that every field that matters is given, or let time appear with time_dependent=True. "
    "A wave needs order=2."
)


def conclude_fields(contest: Contest, finished: bool) -> FieldResult:
    """Write the likeliest forms down, and examine each, which makes `choose` a look-up."""
    searcher, standings = contest.searcher, _distinct(contest)
    jet, runs, windows = searcher.weak.jet, searcher.runs, searcher.weak.windows
    shares = contest.scorer.probabilities([each.evidence for each in standings]).tolist()
    alone = not searcher.searches and len(standings) == 1
    examined = [_Examined(contest, each) for each in standings]
    candidates = [
        each.candidate(standings[0].score, p) for each, p in zip(examined, shares, strict=True)
    ]
    parts = [each.parts(p, alone, finished) for each, p in zip(examined, shares, strict=True)]
    noise = np.sqrt(np.mean([window.noise for window in windows], axis=0))
    findings = Findings(
        **parts[0],
        candidates=candidates,
        observed=[],
        meaning=[],
        agreement=[],
        notes=list(_notes(contest)),
        noise=dict(zip(jet.fields, noise.tolist(), strict=True)),
        noise_kinds={},
        forcing={},
        starts=np.empty((0, len(jet.states))),
        series=True,
        rows=sum(len(run.axes[0]) for run in runs),
        missing=sum(int(np.isnan(run.values).sum()) for run in runs),
        censored=0,
        outliers=sum(window.spikes for window in windows),
    )
    return FieldResult(
        findings=findings,
        states=[np.moveaxis(states_of(run, jet.order), 0, -1) for run in runs],
        run_equations=[candidates[0].equations] * len(runs),
        models=[each.model for each in examined],
        observations=searcher.observations,
        jet=jet,
        runs=runs,
        examined=parts,
    )


class _Examined:
    """One form with its errors, its equations and its verdict."""

    def __init__(self, contest: Contest, standing: ScoredFit) -> None:
        self.contest, self.standing = contest, standing
        searcher, fit, system = contest.searcher, standing.fit, standing.fit.system
        jet, writer, root = (
            searcher.weak.jet,
            Writer(searcher.observations),
            inverse_root(fit.slopes),
        )
        self.unidentified = unresolved(fit.slopes, root)
        self.posterior = Posterior(system, root * math.sqrt(self._inflation))
        self.numbers = simplest(self.posterior, PRECISION)
        written = writer.write(system, self.numbers, digits=digits_needed(self.posterior))
        self.equations = jet.equations(written.rates).with_units(system.known.units)
        self.laws = matches_in(standing.evidence.description, standing.law, searcher)
        labels = [[o, jet.spelled_text(term), unit] for o, term, unit in labels_of(system, writer)]
        records = list(law_records(self.laws, system, searcher, writer))
        typical = np.quantile(searcher.observations.runs[0].states, [0.5, 0.1, 0.9], axis=0)
        account = Account(labels, lambda _: [], len(system.named), records)
        self.model = Model.written(self.posterior, writer, account, self.numbers, {}, 1.0, typical)

    def candidate(self, best: float, probability: float) -> Candidate:
        size = count_terms(self.equations)
        error, name = (
            self._error(self.standing.fit.squares),
            name_of(self.laws, self.contest.searcher),
        )
        return Candidate(self.equations, size, error, self.standing.score - best, probability, name)

    def parts(self, probability: float, alone: bool, finished: bool) -> dict[str, Any]:
        """The fields of `Findings` that depend on the choice."""
        contest, posterior, fit = self.contest, self.posterior, self.standing.fit
        baseline, remainder = contest.scorer.baseline, contest.remainder(self.standing)
        exact, held_out = remainder < NEGLIGIBLE, self._error(_held_out_squares(fit))
        excess = baseline.excess(self.standing.evidence.deviance, contest.scorer.tuning)
        root = np.column_stack([posterior.root, np.where(self.unidentified, np.inf, 0.0)])
        grounds = Grounds(
            probability=probability,
            alone=alone,
            table=posterior._replace(root=root).table,
            series=True,
            converged=True,
            exact=exact,
            beaten=not exact and excess > FLEXIBLE_MARGIN * baseline.count,
            held_out=held_out,
            noise=self._error(len(fit.residual)),
            outliers=0.0,
            advice=None if exact else _advice(contest),
            rejected=False,
            finished=finished,
        )
        verdict, reason = judge(grounds)
        if verdict == "determined" and self._smallest_term < SPURIOUS_SHARE:
            verdict, reason = "ambiguous", "One term is so small that the grid may have made it."
        errors = np.where(self.unidentified, np.inf, posterior.errors).tolist()
        rows = zip(self.model.labels, fit.system.constants.tolist(), errors, strict=True)
        covariance = posterior.root @ posterior.root.T
        covariance[self.unidentified, self.unidentified] = np.inf
        return {
            "constants": [Constant(o, term, v, error, unit) for (o, term, unit), v, error in rows],
            "covariance": covariance,
            "printed": list(map(format_expression, self.numbers)),
            "verdict": verdict,
            "reason": f"{reason} {MISFIT_ADVICE}"
            if verdict == "misfit" and not grounds.advice
            else reason,
            "held_out": held_out,
            "remainder": None if exact else remainder,
        }

    @property
    def _smallest_term(self) -> float:
        """The size of the smallest searched term, as a share of the largest in its equation."""
        weak, shares = self.contest.searcher.weak, [1.0]
        for terms in filter(None, self.standing.fit.system.sums):
            values = np.array([evaluate((term,), weak.inputs) for term in terms])
            sizes = np.linalg.norm(np.hstack(weak.integrals(values)), axis=1)
            shares.append(sizes.min() / sizes.max())
        return min(shares)

    @property
    def _inflation(self) -> float:
        """The factor on the constants' variances. A discrepancy has few degrees of freedom."""
        contest, fit = self.contest, self.standing.fit
        scorer, values = contest.scorer, len(fit.residual)
        beyond = fit.squares - values - scorer.tuning.margin * math.sqrt(scorer.baseline.count)
        least = PERSISTENCE if isinstance(contest.fitter, Simulator) else 1
        return least + max(beyond, 0.0) / scorer.tuning.discrepancy**scorer.baseline.dimensions

    def _error(self, squares: float) -> float:
        """What this chi-square leaves of the measured cells, as a share of the spread."""
        weak = self.contest.searcher.weak
        noise, thinning = (
            weak.baseline.share(0.0),
            np.mean([each.thinning for each in weak.windows]),
        )
        left = weak.baseline.share(weak.deviance(squares, len(self.standing.fit.residual)))
        return math.sqrt((left**2 + noise**2 * (thinning - 1)) / (1 + noise**2 * (thinning - 1)))


def _held_out_squares(fit: FieldFit) -> float:
    """The chi-square of each quarter, with the constants refitted without it to first order."""
    total, unit = 0.0, fit.slopes.T @ inverse_root(fit.slopes)
    for part in np.array_split(np.arange(len(unit)), FOLDS):
        step = np.linalg.lstsq(np.delete(unit, part, 0), np.delete(fit.residual, part))[0]
        total += float(np.sum((fit.residual[part] - unit[part] @ step) ** 2))
    return total


def _distinct(contest: Contest) -> list[ScoredFit]:
    """The best few distinct laws and all of the user's own, best first, each in its best form."""
    searcher, kept = contest.searcher, list[ScoredFit]()
    jet, table = searcher.weak.jet, searcher.observations.table.T
    stretched = table * np.linspace(3, 0.3, len(table) + 1)[:-1, None]
    columns = jet.columns(dict(zip(jet.variables, stretched, strict=True)))

    def are_equivalent(one: ScoredFit, other: ScoredFit) -> bool:
        first, second = (np.nan_to_num(each.fit.system.evaluate(columns)) for each in (one, other))
        gaps, sizes = (np.quantile(np.abs(each), 0.8, axis=0) for each in (first - second, first))
        alike = one.evidence.constants == other.evidence.constants
        return alike and not (one.is_own and other.is_own) and all(gaps <= SAME_VALUES * sizes)

    for each in contest.ranked:
        twin = next((i for i, other in enumerate(kept) if are_equivalent(other, each)), None)
        if twin is None and (each.is_own or len(kept) < MOST_CANDIDATES):
            kept.append(each)
        elif twin is not None and each.is_own:
            # Keep the form as the user wrote it, with the better of the two scores.
            kept[twin] = kept[twin]._replace(fit=each.fit, law=each.law)
    return kept


def _advice(contest: Contest) -> str | None:
    """Where the grid may be to blame for what a form misses."""
    weak = contest.searcher.weak
    for window in weak.windows:
        axes, values = window.field
        cells = tuple(range(1, values.ndim))
        for axis, name in enumerate(weak.jet.space, 1):
            rough = np.mean(
                along(differences(axes[axis], DIFFERENCES), values, axis + 1) ** 2, cells
            )
            if np.any(
                rough - 2 * window.noise / window.thinning > COARSE_SHARE**2 * values.var(cells)
            ):
                return f"The places of {name} are too far apart for the field's finest features."
    return None


def _notes(contest: Contest) -> Iterator[str]:
    weak, runs = contest.searcher.weak, contest.searcher.runs
    if isinstance(contest.fitter, Simulator):
        yield "Simulations decided, since the times are few or no law is exact."
    share = sum(w.variance.size * w.thinning for w in weak.windows) / sum(
        r.values.size for r in runs
    )
    if share < 0.8:
        yield f"The fit rests on the {share:.0%} of the cells in which the fields change most."
    if min(weak.jet.counts) < PLACES_FOR_HIGH_ORDERS and contest.searcher.searches:
        yield (
            f"With under {PLACES_FOR_HIGH_ORDERS} places along an axis, "
            "no derivative beyond the second was tried."
        )
