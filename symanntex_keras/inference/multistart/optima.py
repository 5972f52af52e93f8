"""Find where to start a system's refit, from nothing but its form and the data."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from symanntex_keras.inference.model.system import System
from symanntex_keras.inference.multistart.batch import CONVERGED, Batch, minimize
from symanntex_keras.inference.multistart.collocation import Collocation, divided
from symanntex_keras.inference.multistart.curves import Curves
from symanntex_keras.inference.multistart.draws import Scales, draw
from symanntex_keras.inference.refit.estimation import Guess
from symanntex_keras.inference.refit.shooting import Problem

# Curves are matched at no more than this many rows.
MAX_ROWS = 250
# Draws whose constants all agree to this share have found the same optimum.
SAME_OPTIMUM = 0.1
# An optimum is refitted if its cost is at most this many times the best.
MAX_COST_RATIO = 1.5
# A rough draw has converged when a step gains less than this share of its cost.
ROUGHLY_CONVERGED = 3e-3


class Start(NamedTuple):
    """A system near an optimum, states that go with it, and a rough deviance per value."""

    system: System
    guess: Guess
    deviance: float


class Matched(NamedTuple):
    """What the right-hand sides should be, (rows, outputs), at inputs (inputs, rows)."""

    inputs: np.ndarray
    values: np.ndarray


@dataclass(frozen=True, kw_only=True)
class Multistart:
    """Finds the optima of any system on one sample, from random starts.

    Attributes:
        guess: The sample, with model-free estimates of the states. A hidden one is NaN.
        brief: The same for a few rows of a flow.
        matched: The targets, or rates from splines; None if some state is hidden.
        relative: Scale each residual by its value, and not by its column's spread.
        rough: Take only enough steps to rank many forms.
    """

    guess: Guess
    brief: Guess
    matched: Matched | None
    relative: bool = False
    rough: bool = False

    def starts(self, system: System, draws: int, rounds: int, seed: int = 0) -> Iterator[Start]:
        """The distinct optima that the draws find, best first.

        Each later round keeps some of the best constants so far and draws the others anew. The
        rounds end early when the best optimum has been found again.
        """
        random, found = np.random.default_rng(seed), self._no_draws(system)
        for turn in range(rounds if len(system.constants) else 1):
            constants, sizes = draw(system, self._scales, draws, random)
            if len(found.costs):
                kept = random.random(constants.shape) < random.random((draws, 1))
                constants = np.where(kept, found.constants[0], constants)
            least = found.costs.min(initial=np.inf)
            found = found.joined(self._improved(system, constants, sizes)).best(draws)
            if turn >= rounds // 2 and not found.costs.min(initial=np.inf) < 0.99 * least:
                break
        seen: list[np.ndarray] = []
        for constants, states, cost in zip(found.constants, found.states, found.costs, strict=True):
            new = not any(np.allclose(constants, each, rtol=SAME_OPTIMUM, atol=0) for each in seen)
            if new and cost <= MAX_COST_RATIO * found.costs[0]:
                seen.append(constants)
                placed = system.with_constants(constants)
                yield Start(
                    placed, self._guess_for(placed, states), np.log(cost + 1e-300) + self._log_scale
                )

    def _no_draws(self, system: System) -> Batch:
        shape = self._divided[1].shape if self.guess.problem.continuous else (0, 0)
        return Batch.of(np.empty((0, len(system.constants))), np.empty((0, *shape)))

    def _improved(self, system: System, constants: np.ndarray, sizes: np.ndarray) -> Batch:
        draws, flow = len(constants), self.guess.problem.continuous
        if self.matched and not system.lags and constants.size:
            curves = Curves(system, *self._rows)
            counts = (draws, draws // 3 + 1, draws // 10 + 2)
            steps = (4, 8, 10 if flow or self.rough else 60)
            stages = list(zip(counts, steps, strict=True))
            stages = stages[: 1 if curves.linear.all() else 3]
            matched = minimize(curves, Batch.of(constants), stages, self._tolerance)
            if not flow:
                return matched
            if self.rough:
                states = self._divided[1]
                return matched._replace(states=np.tile(states, (len(matched.costs), 1, 1)))
            # Rates from splines can mislead, so some draws go on as they were.
            constants = np.vstack([matched.constants, constants])[: draws // 3 + 2]
        elif not flow:
            return Batch.of(constants)._replace(costs=np.zeros(draws))
        problem, states = self._divided
        draws, hidden = len(constants), np.isnan(states)
        batch = Batch.of(constants, np.where(hidden, sizes[:draws, None], states))
        counts, steps = (
            (draws, draws // 3 + 1, draws // 8 + 2),
            (6, 6, 12) if self.rough else (8, 8, 16),
        )
        collocation = Collocation(system, problem, self._residual_scales(states))
        return minimize(collocation, batch, list(zip(counts, steps, strict=True)), self._tolerance)

    @property
    def _tolerance(self) -> float:
        return ROUGHLY_CONVERGED if self.rough else CONVERGED

    def _guess_for(self, system: System, states: np.ndarray) -> Guess:
        if not self.guess.problem.continuous:
            return self.guess
        if self.brief is self.guess:
            return self.guess._replace(states=states[self._divided[0].original])
        if not np.isnan(self.guess.states).any():
            return self.guess
        return with_hidden_states(system, self.guess, np.median(states, axis=0)[None])

    @cached_property
    def _divided(self) -> tuple[Problem, np.ndarray]:
        return divided(self.brief.problem, self.brief.states)

    def _residual_scales(self, values: np.ndarray) -> np.ndarray:
        """The residual that costs 1 at each of these values (rows, columns)."""
        spreads = _spreads(values)
        if not self.relative:
            return np.broadcast_to(spreads, values.shape)
        sizes = np.abs(values)
        return sizes + np.maximum(np.quantile(sizes, 0.1, axis=0), 1e-12 * spreads)

    @cached_property
    def _log_scale(self) -> float:
        """The mean log squared residual scale, which makes costs comparable between weightings."""
        problem, states, _ = self.brief
        if not problem.continuous:
            weights = self._rows[2]
            return float(-2 * np.log(weights[weights > 0]).mean())
        return float(2 * np.nanmean(np.log(self._residual_scales(states)[problem.cells.seen])))

    @cached_property
    def _rows(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        assert self.matched
        inputs, values = self.matched
        rows = np.unique(np.linspace(0, len(values) - 1, MAX_ROWS).astype(int))
        weights = np.nan_to_num(1 / self._residual_scales(values))
        return inputs[:, rows], np.nan_to_num(values[rows]), weights[rows]

    @cached_property
    def _scales(self) -> Scales:
        problem, states, _ = self.brief
        mesh = problem.mesh
        samples = mesh.inputs(problem.starts(states))
        if not problem.continuous:
            assert self.matched
            return Scales(self.matched.inputs, self.matched.values.T)
        # An impulse is as large as the rate that would bring its amount over some of the run.
        longest = float(np.max(mesh.times + mesh.durations))
        samples[states.shape[1] :] += mesh.impulses[1] / np.sqrt(longest * mesh.usual_duration)
        shortest = max(mesh.durations[mesh.durations > 0].min(), 1e-9 * longest)
        return Scales(samples, None, (min(shortest, longest / 2), longest))


def with_hidden_states(system: System, guess: Guess, levels: np.ndarray) -> Guess:
    """The guess with its NaN states fitted, from the best of these levels (levels, states)."""
    problem, states = divided(guess.problem, guess.states)
    scales = np.broadcast_to(
        np.where(np.isnan(states[0]), np.nan, _spreads(states, levels[0])), states.shape
    )
    frozen = replace(system, frozen=True, effects=())
    constants = np.tile(system.constants, (len(levels), 1))
    batch = Batch.of(constants, np.where(np.isnan(states), levels[:, None], states))
    best = minimize(Collocation(frozen, problem, scales), batch, [(len(levels), 8), (1, 6)])
    found = (best if len(best.costs) else batch).states[0]
    return guess._replace(states=found[problem.original])


def _spreads(values: np.ndarray, usual: np.ndarray | float = 1.0) -> np.ndarray:
    """(columns,): each column's spread, or if it has none its size. NaN stays NaN."""
    spreads = values.std(axis=0) + 1e-3 * np.abs(values).mean(axis=0)
    return np.where(spreads == 0, np.where(usual == 0, 1.0, np.abs(usual)), spreads)
