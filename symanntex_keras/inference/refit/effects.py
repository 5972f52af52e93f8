"""Which constants differ by run."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from symanntex_keras.inference.model.constants import DELAY, PACE, RunEffect, Slot
from symanntex_keras.inference.model.system import System
from symanntex_keras.inference.refit.estimation import MAX_EFFECT_VARIANCE
from symanntex_keras.inference.refit.likelihood import LinearSolution, whiten_defects

# An effect's variance is tried at these multiples of the sampling variance of one run's estimate.
_VARIANCE_RATIOS = np.logspace(-0.5, 7, 16)
# A constant whose spread exceeds this multiple of itself changes sign, so its effect is additive.
ADDITIVE_RATIO = 1.5


class Offer(NamedTuple):
    """A run effect, and the deviance that it would save in the linearized problem."""

    gain: float
    effect: RunEffect


def offers(solution: LinearSolution, slots: list[Slot], runs: int) -> Iterator[Offer]:
    """An effect on each of these constants, at its best variance."""
    system, problem, linear = solution.system, solution.problem, solution.linear
    numbers = np.repeat(problem.mesh.runs, linear.prediction.ends.shape[1])
    starts = np.flatnonzero(np.diff(numbers, prepend=-1))
    basis, residual = solution.basis, solution.residual
    squares, count = residual @ residual + 1e-300, problem.cells.count - solution.freedom
    for slot in slots:
        if slot == PACE:
            change = linear.prediction.ends - problem.starts(linear.states)
            change *= problem.mesh.durations[:, None] > 0
            slope, size = whiten_defects(solution.factor, solution.random, change[None])[0], 1.0
            bounded = True
        else:
            index = system.table.keys.index(slot)
            limits = system.table.limits[index]
            unit = RunEffect(slot, 1.0, np.zeros(1)).by_run(system.constants[index], limits)
            slope, size, bounded = solution.slopes[index], unit[2, 0], np.isfinite(limits).any()
        strengths = np.add.reduceat(slope**2, starts)
        if not strengths.any() or count < 1:
            yield Offer(0.0, RunEffect(slot, 0.01, np.zeros(runs)))
            continue
        pulls, overlaps = (np.add.reduceat(each * slope, starts, -1) for each in (residual, basis))
        if len(overlaps) > len(starts):
            overlaps = np.linalg.qr(overlaps).R
        # By Woodbury's identity, each run takes one outer product off the Gram matrix.
        variances = _VARIANCE_RATIOS / strengths.mean()
        shrinkage = variances[:, None] / (1 + variances[:, None] * strengths)
        cross = (shrinkage * pulls) @ overlaps.T
        normal = np.eye(len(overlaps)) * (1 + 1e-9) - (overlaps * shrinkage[:, None]) @ overlaps.T
        regained = np.sum(cross * np.linalg.solve(normal, cross[..., None])[..., 0], axis=1)
        left = np.maximum(squares - shrinkage @ pulls**2 - regained, 1e-9 * squares)
        gains = count * np.log(squares / left) - np.log1p(variances[:, None] * strengths).sum(
            axis=1
        )
        best = int(np.argmax(gains))
        variance = variances[best] * left[best] / count
        relative = bool(bounded or variance < (ADDITIVE_RATIO * size) ** 2)
        variance = (
            min(variance / (size**2 + 1e-300), MAX_EFFECT_VARIANCE / 4) if relative else variance
        )
        yield Offer(float(gains[best]), RunEffect(slot, variance, np.zeros(runs), relative))


def could_vary(system: System, pace: bool) -> list[Slot]:
    """The constants that have no run effect yet, and if `pace` the common factor on all rates."""
    slots = [key for key in system.table.keys if key.form != DELAY] + [PACE] * pace
    return [slot for slot in slots if slot not in [effect.slot for effect in system.effects]]


def with_effect(system: System, effect: RunEffect) -> System:
    return replace(system, effects=(*system.effects, effect))
