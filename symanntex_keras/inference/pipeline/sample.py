"""The rows on which forms are judged, with all that can be said of them before any form."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from symanntex_keras.inference.data.flexible import Remainder, about_neighbours, about_spline
from symanntex_keras.inference.data.sampling import Pieces, deal
from symanntex_keras.inference.data.smoothing import (
    ASSUMED_NOISE,
    Smoothed,
    interpolate,
    read,
    smooth,
)
from symanntex_keras.inference.history import History
from symanntex_keras.inference.multistart.optima import Matched, Multistart
from symanntex_keras.inference.numerics import PRECISION
from symanntex_keras.inference.observations import Kind, Observations, Run
from symanntex_keras.inference.refit.estimation import Guess
from symanntex_keras.inference.refit.fitter import Fitter
from symanntex_keras.inference.refit.noise import Noise
from symanntex_keras.inference.refit.shooting import Problem
from symanntex_keras.inference.scoring.evidence import Baseline

# Even a careful solver's output is only this close to the flow, as a share of a state's spread.
FLOW_PRECISION = 1e-6
# A cubic spline misses a smooth curve by this share of its fourth differences.
SPLINE_ERROR = 1 / 384
# In a series that reaches zero, proportional noise stops shrinking below this share of its RMS.
MIN_SIGNAL_SHARE = 1e-3
# Coarse sampling can look like noise. If a spline's noise estimate exceeds this share of a state's
# standard deviation, the raw values are tried too.
MAX_SPLINE_NOISE = 0.1
# The multistart of a long flow uses about this many rows.
MULTISTART_ROWS = 150
# A column spans decades if a quarter of its values are below this share of its RMS. With fewer than
# 50 values, a tenth of them is enough.
SMALL_VALUE_SHARE = 0.03

Curves = dict[int, Smoothed]


class Histories(dict):
    """By variable, the trajectory from which its past is read. Each is made on first use."""

    def __init__(self, observations: Observations) -> None:
        self.observations = observations

    def __missing__(self, variable: int) -> History:
        runs = self.observations.given_runs
        times, drive = [run.times for run in runs], variable - len(self.observations.names)
        if drive < 0:
            curve = smooth(runs, variable)
            values = [read(curve, run, own) for run, own in enumerate(times)]
        else:
            values = [run.drives[:, drive] for run in runs]
        kind = "smooth" if drive < 0 else self.observations.drive_kinds[drive]
        self[variable] = History.of(times, values, kind)
        return self[variable]


@dataclass(frozen=True)
class Sample:
    """The pieces of the data that the search sees."""

    observations: Observations
    pieces: Pieces

    @cached_property
    def histories(self) -> Histories:
        return Histories(self.observations)

    @cached_property
    def curves(self) -> list[Curves]:
        """For a flow, splines through the measured states, in each way that is worth a try."""
        return self.curves_of(self.pieces.sample)

    def curves_of(self, runs: Sequence[Run]) -> list[Curves]:
        """Smoothing splines, and also raw interpolants if the splines find much noise."""
        runs = [_without_censored(run) for run in runs]
        curves = {i: smooth(runs, i) for i in np.flatnonzero(self.observations.observed).tolist()}
        raw = {
            i: interpolate(runs, i)
            for i, curve in curves.items()
            if curve.noise_share > MAX_SPLINE_NOISE
        }
        return [curves, curves | raw] if raw else [curves]

    @cached_property
    def guesses(self) -> list[Guess]:
        """Where refits may start. A hidden state is at its first value if it has one, or at 0."""
        problem = self.problem_of(self.pieces.sample)
        if self.observations.kind is Kind.FLOW:
            return [self._of_flow(problem, self.pieces.sample, curves) for curves in self.curves]
        states = np.where(np.isnan(problem.measured), np.nan, problem.measured)
        if problem.chained:
            states[problem.mesh.first[problem.mesh.opens]] = problem.goals(states)[
                problem.mesh.opens
            ]
            states = np.where(np.isnan(states), np.nanmedian(states, axis=0), states)
        return [Guess(problem, states, self._noise(problem, states, {}))]

    def problem_of(self, runs: Sequence[Run]) -> Problem:
        return replace(Problem.of(runs, self.observations), histories=self.histories)

    def fitter(self, forced: bool) -> Fitter:
        """The fitter for this sample. With `forced`, a flow may have random forcing."""
        observations, flow = self.observations, self.observations.kind is Kind.FLOW
        optional = forced if flow else not (observations.targets or observations.least_squares)
        paced = flow and not observations.positions
        return Fitter(
            guess=self.guesses[0], optional=optional, runs=observations.run_count, paced=paced
        )

    @cached_property
    def baseline(self) -> Baseline:
        problem, _, noise = self.guesses[0]
        cells, parts = problem.cells, []
        for index in np.flatnonzero(noise.observed).tolist():
            if self.observations.kind is not Kind.FLOW:
                parts.append(self._about_neighbours(index))
            elif index in self.curves[0]:
                parts.append(about_spline(self.curves[0][index], noise.floors[index]))
        # A value below a limit adds about 1 to the deviance of any form that suits it.
        deviance, null = (
            np.sum(parts, axis=0) + cells.censored[cells.seen[:, : cells.censored.shape[1]]].sum()
        )
        temperature = float(self.observations.kind is Kind.MAP)
        places = max(map(self._places, self.observations.given_runs))
        return Baseline(
            deviance=float(deviance),
            null=float(null),
            count=cells.count,
            columns=len(parts),
            places=places,
            temperature=temperature,
            dimensions=1 if problem.chained else int(np.clip(len(self.observations.usable), 1, 20)),
            least=-np.inf if cells.censored.any() else cells.counts @ (np.log(noise.floors) + 1),
        )

    def _places(self, run: Run) -> int:
        """How many different times a run has measurements at, or different rows of variables."""
        if self.observations.kind is Kind.PAIRS:
            return len(np.unique(np.hstack([run.states, run.drives]), axis=0))
        return len(np.unique(run.times[~np.isnan(run.states).all(axis=1)]))

    @cached_property
    def multistarts(self) -> list[Multistart]:
        """One with absolute residuals and, if the data span decades, one with relative ones."""
        guess = brief = self._with_unknown_hidden(self.guesses[-1])
        problem, observations, runs = guess.problem, self.observations, self.pieces.sample
        if problem.continuous and sum(len(run.times) for run in runs) > 2 * MULTISTART_ROWS:
            runs = deal(runs, observations, MULTISTART_ROWS, pieces=2).sample
            brief = self._of_flow(self.problem_of(runs), runs, self.curves_of(runs)[-1])
            brief = self._with_unknown_hidden(brief)
        plain = Multistart(guess=guess, brief=brief, matched=self._matched(brief))
        relative = [kind in ("lognormal", "proportional") for kind in observations.noise_kinds]
        if self.spans_decades and "constant" not in observations.noise_kinds:
            return [plain, replace(plain, relative=True)][:: -1 if any(relative) else 1]
        return [plain]

    @cached_property
    def spans_decades(self) -> bool:
        problem, _, noise = self.guesses[0]
        sizes = (np.abs(column.values) for column in problem.cells.columns)
        return any(
            len(own) and np.quantile(own, 0.25 - 0.15 * (len(own) < 50)) < SMALL_VALUE_SHARE * size
            for own, size in zip(sizes, noise.sizes, strict=True)
        )

    def _with_unknown_hidden(self, guess: Guess) -> Guess:
        unknown = self.observations.hidden
        return guess._replace(
            states=np.where(np.isin(range(guess.states.shape[1]), unknown), np.nan, guess.states)
        )

    def _matched(self, guess: Guess) -> Matched | None:
        problem, states, _ = guess
        mesh, starts, goals = problem.mesh, problem.starts(states), problem.goals(states)
        if self.observations.hidden:
            return None
        kept = mesh.durations > 0
        if not problem.continuous:
            return Matched(mesh.inputs(starts)[:, kept], goals[kept])
        inputs = mesh.inputs((starts + goals) / 2, 0.5)
        inputs[states.shape[1] :] += mesh.impulses[1] / mesh.spans
        return Matched(inputs[:, kept], ((goals - starts) / mesh.spans[:, None])[kept])

    def _about_neighbours(self, index: int) -> Remainder:
        problem, states, noise = self.guesses[0]
        values, mesh = problem.goals(problem.measured)[:, index], problem.mesh
        kept = ~np.isnan(values) & ~mesh.opens
        if problem.cells.censored.size and not problem.chained:
            kept &= ~problem.cells.censored[:, index]
        points = mesh.inputs(problem.starts(states)).T[kept]
        return about_neighbours(points, values[kept], mesh.runs[kept], noise.floors[index])

    def _of_flow(self, problem: Problem, runs: Sequence[Run], curves: Curves) -> Guess:
        times = (np.append(run.times[0], run.times) for run in runs)
        states = np.hstack([self.states_at(runs, curves, i, own) for i, own in enumerate(times)]).T
        return Guess(problem, states, self._noise(problem, states, curves))

    def states_at(
        self, runs: Sequence[Run], curves: Curves, run: int, times: np.ndarray
    ) -> np.ndarray:
        """(states, times), from the splines."""
        states = np.repeat(np.nan_to_num(runs[run].states[0])[:, None], len(times), axis=1)
        positions = self.observations.positions
        for state, curve in curves.items():
            states[state] = read(curve, run, times)
            if positions:
                states[positions + state] = read(curve, run, times, 1)
        return states

    @cached_property
    def _flow_precision(self) -> float:
        """A smooth input is known between its rows only as well as a cubic spline follows it."""
        observations, shares = self.observations, [FLOW_PRECISION]
        for place in (i for i, kind in enumerate(observations.input_kinds) if kind == "smooth"):
            for values in (run.drives[:, place] for run in observations.runs):
                if len(values) > 4 and values.std():
                    shares.append(SPLINE_ERROR * np.diff(values, 4).std() / values.std())
        return max(shares)

    def _noise(self, problem: Problem, states: np.ndarray, curves: Curves) -> Noise:
        """A starting point: the splines' noise, or a small share of each column's spread."""
        observations, cells = self.observations, problem.cells
        signals = states if problem.chained else cells.values
        sizes = np.array([np.sqrt(np.mean(column**2)) or 1.0 for column in signals.T])
        floors = (PRECISION * sizes) ** 2
        if problem.continuous:
            floors += self._flow_precision**2 * cells.variances
        smallest = np.array(
            [np.abs(c.values[c.values != 0]).min(initial=np.inf) for c in cells.columns]
        )
        measured = observations.observed if problem.chained else np.ones(len(sizes), bool)
        kinds = np.where(cells.counts > 0, [k or "constant" for k in observations.noise_kinds], "")
        # Rounding alone spreads a reading evenly over one step of its last digit.
        floors += observations.resolutions**2 / 12 * (kinds != "counts")
        if problem.chained:
            signed = np.array([column.values.min(initial=1) <= 0 for column in cells.columns])
            smallest = np.maximum(smallest, MIN_SIGNAL_SHARE * sizes * signed)
        typical = ASSUMED_NOISE**2 * np.where(cells.variances > 0, cells.variances, sizes**2)
        for state, curve in curves.items():
            typical[state] = np.mean(curve.variances * curve.series.repeats)
        # First values alone cannot measure their noise, so they count as precise as the others.
        shares = np.mean((typical / sizes**2)[measured]) * (~measured & (cells.counts > 0))
        floors = np.maximum(floors, shares * sizes**2)
        typical = np.maximum(typical, 2 * floors)
        growing = np.select([kinds == "lognormal", kinds == "proportional"], [1.0, 0.9])
        levels = np.array([1 - growing, growing / sizes**2]) * typical * (kinds != "counts")
        scales = np.sqrt(np.mean(states**2, axis=0))
        scales = np.where(scales > 0, scales, 1.0)
        # A velocity is by definition the rate of its position, and a derived column has no rate.
        scales[[*range(observations.positions), *observations.derived]] = 0.0
        return Noise(
            kinds=tuple(kinds.tolist()),
            free=measured & (np.array(observations.noise_kinds) == ""),
            levels=np.vstack([levels, np.ones(len(sizes))]),
            typical=typical,
            floors=floors,
            sizes=sizes,
            smallest=np.minimum(smallest, sizes),
            robust=not observations.least_squares,
            optional=np.zeros((2, states.shape[1])),
            scales=scales,
        )


def _without_censored(run: Run) -> Run:
    return (
        run._replace(states=np.where(run.censored, np.nan, run.states))
        if run.censored.size
        else run
    )
