"""Make a flow's steps short enough that the integrator's error is lost in the noise."""

from dataclasses import replace

import numpy as np

from symanntex_keras.inference.model.system import System
from symanntex_keras.inference.refit.estimation import Guess
from symanntex_keras.inference.refit.integrators import Radau, RungeKutta
from symanntex_keras.inference.refit.shooting import Problem

# The errors of all steps, added up as if at random, may come to this share of the noise.
TOLERANCE = 0.1
# Nodes may be added until there are this many cells, or twice as many nodes as rows if that is
# more.
MAX_CELLS = 8000
# The share of those cells that a fit gets before it has converged, while its errors say little.
UNCONVERGED_SHARE = 0.08
# The most rounds of halving.
HALVINGS = 10
# The rounds end when one may add no more than this share of the nodes.
MIN_ROOM = 0.05
# Runge-Kutta is stable while a step is shorter than about this multiple of the fastest time scale.
STABILITY_LIMIT = 2.5
# If stability needs more Runge-Kutta steps than this for one row, the implicit method is used.
MAX_EXPLICIT_STEPS = 8


def refine(system: System, guess: Guess, converged: bool = True) -> Guess:
    """Halve the worst steps. The guess itself comes back if there is no need."""
    problem, states, noise = guess
    if not problem.continuous:
        return guess
    cells = MAX_CELLS * (1 if converged else UNCONVERGED_SHARE)
    budget = max(2 * int(problem.original.sum()), int(cells / states.shape[1]))
    stiffness = _stiffness(system, problem, states)
    # An explicit step must be shorter than the fastest decay, however little that decay shows.
    if stiffness.max() > MAX_EXPLICIT_STEPS or np.sum(stiffness[stiffness > 1]) > budget - len(
        states
    ):
        problem = replace(problem, integrator=Radau()) if _is_explicit(problem) else problem
    suspect = np.flatnonzero(problem.mesh.durations)
    for _ in range(HALVINGS):
        # Halving a step cuts its error thirtyfold, so half of what is left goes to the worst steps.
        if (room := (budget - len(states)) // 2) <= MIN_ROOM * budget:
            break
        part = problem.where(suspect)
        mesh, starts, goals = part.mesh, part.starts(states), part.goals(states)
        middles = replace(part, mesh=mesh.part(0, 0.5)).advance(system, starts)
        ends = replace(part, mesh=mesh.part(0.5, 1, last=True)).advance(system, middles)
        errors = np.nan_to_num(np.abs(ends - part.advance(system, starts)), nan=np.inf)
        variances = part.goals(noise.usual(states)) / len(problem.mesh)
        allowed = np.sqrt(variances + noise.of_states(starts) * mesh.durations[:, None])
        excess = np.max(errors / allowed, axis=1) / TOLERANCE
        if stiffness.max() > 1 and _is_explicit(problem):
            excess = np.maximum(excess, _stiffness(system, part, states) ** 5)
        worst = np.sort(np.argsort(-excess, kind="stable")[: min(room, np.sum(excess > 1))])
        if not len(worst):
            break
        reach = np.abs(goals - starts) + states.std(axis=0)
        sane = (np.abs(goals - ends) <= reach) & (np.abs(middles - starts) <= 3 * reach)
        inserted = np.where(sane, middles + (goals - ends) / 2, (starts + goals) / 2)
        states = np.insert(states, mesh.first[worst] + 1, inserted[worst], axis=0)
        chosen = suspect[worst]
        problem = problem.split(chosen)
        left = np.union1d(suspect[excess > 1], chosen)
        suspect = np.union1d(
            left + np.searchsorted(chosen, left), chosen + np.arange(len(chosen)) + 1
        )
    return guess if problem is guess.problem else Guess(problem, states, noise)


def _is_explicit(problem: Problem) -> bool:
    return isinstance(problem.integrator, RungeKutta)


def _stiffness(system: System, problem: Problem, states: np.ndarray) -> np.ndarray:
    """(steps,): how many explicit steps each would need, to be stable."""
    numbers, width = system.numbers(problem.mesh.runs), states.shape[1]
    mesh = problem.delayed(system, numbers)
    inputs = mesh.inputs((problem.starts(states) + problem.goals(states)) / 2, 0.5)
    slopes = system.programs.rates.slopes(inputs, numbers)[1][..., :width]
    sizes = np.sqrt(np.mean(states**2, axis=0))
    sizes = np.where(sizes > 0, sizes, 1.0)
    scaled = slopes * sizes / sizes[:, None] * (mesh.durations / STABILITY_LIMIT)[:, None, None]
    bound = np.abs(scaled).sum(axis=2).max(axis=1)
    if bound.max() < 1:
        return bound
    # The norm of a high power gives the spectral radius at a fraction of the eigenvalues' cost.
    power = np.linalg.matrix_power(np.clip(np.nan_to_num(scaled), -1e30, 1e30), 8)
    return np.abs(power).max(axis=(1, 2)) ** (1 / 8)
