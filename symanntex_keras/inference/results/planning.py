"""What to measure next: the experiment that best separates the likeliest candidates.

Each plan is simulated under every candidate. The distance between two candidates is how far one
misses the other's values, in standard deviations of the noise, after its constants and its start
are refitted. That is T-optimal design, to first order.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import permutations
from typing import NamedTuple

import numpy as np

from symanntex_keras.inference.data.arguments import make_run
from symanntex_keras.inference.history import History
from symanntex_keras.inference.model.system import System
from symanntex_keras.inference.observations import Kind, Observations, Run
from symanntex_keras.inference.refit.integrators import Radau
from symanntex_keras.inference.refit.shooting import Problem
from symanntex_keras.inference.results.conclusion import Result
from symanntex_keras.inference.results.forecasting import Forecaster
from symanntex_keras.inference.results.long_run import sweep_time
from symanntex_keras.inference.results.report import LISTED, NEGLIGIBLE_PROBABILITY
from symanntex_keras.inference.results.stored import Model
from symanntex_keras.inference.scoring.evidence import Tuning
from symanntex_keras.symbolic.numerals import numeral

# This many random plans are tried.
PLANS = 48
# A plan goes beyond the data by at most this many times their range.
MAX_EXTRAPOLATION = 1.0
# A new run lasts at most this many times the first.
MAX_LENGTH_RATIO = 2
# A new run crosses its range at most this often, so that the fixed steps can resolve it.
MAX_SWEEPS = 8
# The number of steps in which a new run is simulated.
STEPS = 48
# The steps after which a new run may end. The first is at about a quarter of the time.
END_STEPS = [18, 24, 30, 39, 48]
# The step at which a new run's inputs change to their second level.
SWITCH_STEP = 12
# A plan is dropped once a candidate has left the data by this many times their range.
MAX_EXCURSION = 3.0
# A step is too long to trust if it magnifies an error by more than this.
MAX_GROWTH = 3.0
# The noise of a new measurement is taken to be at least this share of its column's size.
MIN_RELATIVE_NOISE = 1e-3
# The first run's hidden start is fitted to this many rows.
HEAD_ROWS = 100


class Plan(NamedTuple):
    """One new run, or for a formula one new row.

    Attributes:
        places: Those of the candidates that it separates.
        start: The values to set, by name.
        inputs: By input, its level before and after the time `switch`. An impulse has its amount.
        rows: How many to measure, evenly until the time `until`.
        window: The times between which the candidates differ most.
        separation: By how many standard deviations of the noise, over all rows.
    """

    places: list[int]
    start: dict[str, float]
    inputs: dict[str, tuple[float, float]]
    switch: float
    rows: int
    until: float
    window: tuple[float, float]
    separation: float


class Outcome(NamedTuple):
    """What one candidate expects of every plan.

    Attributes:
        means: (plans, times, columns), NaN from where it cannot be followed.
        slopes: (plans, times, columns, unknowns), by one standard error of each.
        variances: Those of the noise, shaped as the means.
    """

    means: np.ndarray
    slopes: np.ndarray
    variances: np.ndarray


def best_plan(result: Result) -> Plan | None:
    """None if the choice has no likely rival, or if no plan can be simulated under them all."""
    assert result.observations
    findings = result.findings
    likely = (
        i
        for i, each in enumerate(findings.candidates)
        if (each.probability or 0) >= NEGLIGIBLE_PROBABILITY
    )
    places = sorted(list(dict.fromkeys([findings.chosen, *likely]))[:LISTED])
    return Planner(result, result.observations, places).best() if len(places) > 1 else None


@dataclass(frozen=True)
class Planner:
    """Tries random plans on the candidates whose indices are `places`."""

    result: Result
    observations: Observations
    places: list[int]

    def best(self) -> Plan | None:
        shares = [self.result.findings.candidates[place].probability or 0 for place in self.places]
        outcomes = list(map(self._outcome, self._models))
        pairs = list(permutations(range(len(shares)), 2))
        weights = np.array([shares[one] * shares[other] for one, other in pairs])
        gaps = [_separations(outcomes[i], outcomes[j], self._rows) for i, j in pairs]
        # Take each candidate in turn as true, and find its rivals' odds after the experiment. As in
        # the score, a model discrepancy limits how far they can fall.
        odds, freedom = np.ones((len(shares), *gaps[0].shape)), Tuning().discrepancy
        for (truth, other), gap in zip(pairs, gaps, strict=True):
            odds[truth] += shares[other] / shares[truth] * (1 + gap / freedom) ** (-freedom / 2)
        merits = -np.average(np.log(odds), axis=0, weights=shares)
        if np.isnan(merits).all():
            return None
        plan, length = np.unravel_index(np.nanargmax(merits), merits.shape)
        rows, times = self._rows[length], self._times
        misses = [_misses(outcomes[i], outcomes[j])[plan][rows > 0] for i, j in pairs]
        parts = [np.sum(each**2, axis=1) * rows[rows > 0] for each in misses]
        so_far = np.cumsum(weights @ [each / (each.sum() + 1e-300) for each in parts])
        early, late = np.searchsorted(so_far, so_far[-1] * np.array([0.2, 0.8]))
        names, (before, after) = self.observations.variables, self._levels[:, plan].tolist()
        first = len(self.observations.names)
        inputs = range(first, first + len(self.observations.inputs) * self._is_series)
        return Plan(
            places=self.places,
            start={names[index]: before[index] for index in self._settable},
            inputs={names[index]: (before[index], after[index]) for index in inputs},
            switch=times[SWITCH_STEP * self._is_series],
            rows=round(rows.sum()),
            until=times[len(so_far) - 1],
            window=(times[max(early - 1, 0)], times[late]),
            separation=float(
                np.sqrt(np.expm1(np.average(np.log1p(gaps)[:, plan, length], weights=weights)))
            ),
        )

    @cached_property
    def _models(self) -> list[Model]:
        return [model for place in self.places if (model := self.result.models[place])]

    @cached_property
    def _is_series(self) -> bool:
        return self.observations.kind is not Kind.PAIRS

    @cached_property
    def _settable(self) -> list[int]:
        """The variables whose first values a plan chooses."""
        observations = self.observations
        if not self._is_series:
            return list(range(len(observations.variables)))
        known = {name for model in self._models for name in model.starts}
        measured = (i for i in observations.states if observations.observed[i])
        return [index for index in measured if observations.names[index] not in known]

    @cached_property
    def _times(self) -> np.ndarray:
        """(times,), denser at first, where a run from a new start changes fastest."""
        if self.observations.kind is not Kind.FLOW:
            return np.arange(1.0 + STEPS * self._is_series)
        length = self.observations.given_runs[0].times[-1]
        times = (
            min(MAX_LENGTH_RATIO * length, MAX_SWEEPS * sweep_time(self.result))
            * np.linspace(0, 1, STEPS + 1) ** 1.5
        )
        times[[SWITCH_STEP, *END_STEPS]] = [
            float(numeral(time, 2)) for time in times[[SWITCH_STEP, *END_STEPS]]
        ]
        return np.sort(times)

    @cached_property
    def _rows(self) -> np.ndarray:
        """(lengths, times): how many of a new run's rows each time stands for."""
        if not self._is_series:
            return np.ones((1, 1))
        first, spans = self.observations.given_runs[0], np.gradient(self._times)
        rows = np.array([spans * (np.arange(STEPS + 1) <= end) for end in END_STEPS])
        count = np.sum(~np.isnan(first.states).all(axis=1))
        discrete = self.observations.discrete
        return rows if discrete else count * rows / rows.sum(axis=1, keepdims=True)

    @cached_property
    def _levels(self) -> np.ndarray:
        """(2, plans, variables): values near the data, before and after the switch."""
        observations, table = self.observations, self.observations.table
        low, high = np.fmin.reduce(table), np.fmax.reduce(table)
        # An input may have been driven to its limits already.
        free = [*range(len(observations.names)), *observations.impulses]
        margin = MAX_EXTRAPOLATION * (high - low) * np.isin(range(len(low)), free)
        # An amount is kept above zero, since a run that starts empty shows nothing.
        floor = np.where(low > 0, np.maximum(low - margin, low / 4), 0.02 * high * (margin > 0))
        floor = np.where(observations.never_negative, floor, low - margin)
        # Extreme values are the most informative, so they are drawn most often.
        shares = np.random.default_rng(0).beta(0.5, 0.5, (2, PLANS, len(low)))
        levels = floor + shares * (high + margin - floor) + observations.origins
        for index in observations.linear:
            if index not in observations.impulses:
                levels[..., index] = np.where(shares[..., index] < 0.5, low[index], high[index])
        for place, index in enumerate(range(len(observations.names), len(low))):
            if not any(np.ptp(run.drives[:, place]) for run in observations.runs):
                levels[1, :, index] = levels[0, :, index]
        return np.vectorize(lambda value: float(numeral(value)))(np.nan_to_num(levels))

    @cached_property
    def _runs(self) -> list[Run]:
        observations, (before, after) = self.observations, self._levels
        width, rows = len(observations.names), len(self._times)
        inputs = slice(width, width + len(observations.inputs))
        origin, runs = observations.time_origin if observations.time else None, []
        for plan in range(PLANS):
            drives = np.where(np.arange(rows)[:, None] < SWITCH_STEP, before[plan], after[plan])
            drives[1:, observations.impulses] = 0.0
            clock = observations.first_times[0] if self._is_series else before[plan, -1]
            states, none = drives[:, :width], drives[:, :0]
            targets = np.zeros((rows, len(observations.outputs) * (not self._is_series)))
            parts = (states, drives[:, inputs], targets, none, none > 0)
            runs.append(make_run(plan, clock + self._times, *parts, width=width, origin=origin))
        return runs

    def _outcome(self, model: Model) -> Outcome:
        observations, noise = self.observations, model.as_noise()
        system = model.system(observations)
        variances = [effect.variance for effect in system.effects]
        system = system.with_effects(variances, np.zeros((len(variances), PLANS)))
        problem = Problem.of(self._runs, observations)
        if self._is_series:
            means, slopes = self._courses(system, problem, self._starts(model))
        else:
            prediction = problem.predict(system, problem.measured)
            means, slopes = prediction.ends[:, None], prediction.by_constant[:, None]
        constants, effects, starts = np.split(
            slopes, np.cumsum([len(model.root), len(variances)]), -1
        )
        sizes = noise.sizes[: starts.shape[-1]]
        slopes = np.concatenate(
            [constants @ model.root, effects * np.sqrt(variances), starts * sizes], -1
        )
        flat = means.reshape(-1, means.shape[-1])
        scatter = np.maximum(
            noise.variances(flat), (MIN_RELATIVE_NOISE * noise.sizes) ** 2
        ).reshape(means.shape)
        if self._is_series:
            scatter += noise.of_states(flat).reshape(means.shape) * self._times[:, None]
        seen = observations.observed if self._is_series else slice(None)
        return Outcome(means[:, :, seen], slopes[:, :, seen], scatter[:, :, seen])

    def _starts(self, model: Model) -> np.ndarray:
        """(plans, states). What a plan cannot set starts as it did in the first run."""
        observations, first = self.observations, self.observations.given_runs[0]
        starts = np.zeros((PLANS, len(observations.names)))
        starts[:, observations.states] = self.result.findings.starts[0]
        if observations.hidden:  # Each form has hidden states of its own.
            forecaster = Forecaster(model, observations, first, observations.first_times[0])
            starts[:] = forecaster.head_solution(min(len(first.times), HEAD_ROWS)).linear.states[0]
        starts[:, self._settable] = self._levels[0][:, self._settable]
        return starts

    def _courses(
        self, system: System, problem: Problem, starts: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """All plans advance together. The slopes are by the constants, effects and starts."""
        width, rows = starts.shape[1], len(self._times)
        states = np.repeat(starts[:, None], rows + 1, axis=1)
        problem = self._with_past(system, problem, states)
        trial = problem.predict(system, states.reshape(-1, width))
        if problem.continuous and _is_unstable(trial.by_state).any():
            problem = replace(problem, integrator=Radau())
        for row in range(rows):
            if any(lag.variable < width for lag in system.lags):
                problem = self._with_past(system, problem, states)
            steps = problem.where(np.arange(PLANS) * rows + row)
            states[:, row + 1 :] = steps.advance(system, states[:, row])[:, None]
        prediction = problem.predict(system, states.reshape(-1, width))
        by_state, by_constant = (each.reshape(PLANS, rows, width, -1) for each in prediction[1:3])
        slopes = np.concatenate([by_constant, np.zeros(by_state.shape)], axis=-1)
        slopes[:, 0, :, -width:] = by_state[:, 0]
        for row in range(1, rows):
            slopes[:, row] += by_state[:, row] @ slopes[:, row - 1]
        lost = _is_unstable(by_state) & problem.continuous
        # A negative amount cannot be measured, so it counts as zero.
        emptied = (states[:, 1:] < 0) & self.observations.never_negative[:width]
        states[:, 1:][emptied], slopes[emptied] = 0.0, 0.0
        table = self.observations.table[:, :width]
        low, high = np.fmin.reduce(table), np.fmax.reduce(table)
        beyond = np.maximum(low - states[:, 1:], states[:, 1:] - high) > MAX_EXCURSION * (
            high - low
        )
        lost |= beyond[..., self.observations.observed].any(axis=-1)
        return np.where(
            np.logical_or.accumulate(lost, axis=1)[..., None], np.nan, states[:, 1:]
        ), slopes

    def _with_past(self, system: System, problem: Problem, states: np.ndarray) -> Problem:
        drives = np.array([run.drives for run in self._runs])
        columns = np.nan_to_num(
            np.concatenate([states[:, 1:], drives], axis=-1), posinf=0, neginf=0
        )
        kinds = ("smooth",) * states.shape[-1] + self.observations.drive_kinds
        sources, times = {lag.variable for lag in system.lags}, [self._times] * PLANS
        past = {i: History.of(times, list(columns[..., i]), kinds[i]) for i in sources}
        return replace(problem, histories=past)


def _is_unstable(by_state: np.ndarray) -> np.ndarray:
    return np.abs(np.linalg.eigvals(np.nan_to_num(by_state))).max(axis=-1) > MAX_GROWTH


def _misses(truth: Outcome, other: Outcome) -> np.ndarray:
    return (truth.means - other.means) / np.sqrt(np.maximum(truth.variances, other.variances))


def _separations(truth: Outcome, other: Outcome, rows: np.ndarray) -> np.ndarray:
    """(plans, lengths): the chi-square of `other` against `truth`, after a linear refit."""
    slopes = other.slopes / np.sqrt(np.maximum(truth.variances, other.variances))[..., None]
    both = np.concatenate([slopes, _misses(truth, other)[..., None]], axis=-1)
    lost = ~np.isfinite(both).all(axis=(2, 3))
    both[lost] = 0.0
    unknowns, found = slopes.shape[-1], []
    # What is known of the constants so far enters as one more measurement of each.
    prior = np.tile(np.diag([1.0] * unknowns + [0.0]), (PLANS, 1, 1))
    for counts in rows:
        weighed = (both * np.sqrt(counts)[:, None, None]).reshape(PLANS, -1, unknowns + 1)
        left = np.linalg.qr(np.concatenate([prior, weighed], axis=1)).R[:, -1, -1] ** 2
        found.append(np.where(lost @ counts > 0, np.nan, left))
    return np.transpose(found)
