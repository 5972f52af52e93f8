"""Make a flow's steps short enough that the integrator's error is lost in the noise."""

from dataclasses import replace

import numpy as np

from symanntex_keras.discovery.model.system import System
from symanntex_keras.discovery.refit.estimation import InitialGuess
from symanntex_keras.discovery.refit.integrators import Radau, RungeKutta
from symanntex_keras.discovery.refit.shooting import Problem

# A step may err by this share of the noise, since its errors add up over a few hundred steps.
TOLERANCE = 0.005
# Process noise counts as much as it adds up to over this many steps.
NOISY_STEPS = 50
# Nodes may be added up to this share of the measured ones, or this many if that is more.
EXTRA_SHARE, EXTRA_NODES = 0.7, 700
HALVINGS = 5
# Runge-Kutta is stable while a step is shorter than about this many of the fastest time scale.
STABLE = 2.5
# The errors of up to this many steps are taken to point the same way.
COHERENT_STEPS = 1000


def refine(system: System, guess: InitialGuess) -> InitialGuess:
    """Halve the worst steps, and give each a variance that covers the error that remains."""
    problem, states, noise = guess.problem, guess.states, guess.noise
    if not problem.continuous:
        return guess
    measured = int(np.sum(~problem.missing.all(axis=1)))
    budget = measured + max(int(EXTRA_SHARE * measured), EXTRA_NODES)
    stiffness = _stiffness(system, problem, states)
    # An explicit step must be shorter than the fastest decay, however little that decay shows.
    # Among several runs, some may yet turn out to be several times as fast.
    most = 1 if problem.mesh.runs.any() else 2**HALVINGS
    if stiffness.max() > most or np.sum(stiffness[stiffness > 1]) > budget - measured:
        problem = replace(problem, integrator=Radau())
    for halving in range(HALVINGS + 1):
        mesh, starts, goals = problem.mesh, problem.starts(states), problem.goals(states)
        middles = replace(problem, mesh=mesh.part(0, 0.5)).advance(system, starts)
        ends = replace(problem, mesh=mesh.part(0.5, 1)).advance(system, middles)
        errors = np.nan_to_num(np.abs(ends - problem.advance(system, starts)), nan=np.inf)
        allowed = np.sqrt(noise.typical + NOISY_STEPS * noise.of_steps(mesh, goals))
        excess = np.max(errors / allowed, axis=1) / TOLERANCE
        if stiffness.max() > 1 and isinstance(problem.integrator, RungeKutta):
            excess = np.maximum(excess, _stiffness(system, problem, states) ** 5)
        # Halving a step cuts its error thirtyfold, so the very worst are served first.
        room = max(budget - len(states), 0) // (1 if halving == HALVINGS - 1 else 2)
        chosen = np.sort(np.argsort(-excess, kind="stable")[: min(room, np.sum(excess > 1))])
        if halving == HALVINGS or not len(chosen):
            break
        sane = np.abs(goals - ends) <= np.abs(goals - starts) + 3 * allowed
        inserted = np.where(sane, middles + (goals - ends) / 2, (starts + goals) / 2)
        states = np.insert(states, mesh.first[chosen] + 1, inserted[chosen], axis=0)
        problem = problem.split(chosen)
    # The errors are systematic, so all of them together must not look like evidence for a term.
    variance = np.minimum(errors**2 * min(len(errors), COHERENT_STEPS) / 4, states.var(axis=0))
    return replace(guess, problem=problem, states=states, integration_variance=variance)


def _stiffness(system: System, problem: Problem, states: np.ndarray) -> np.ndarray:
    """(steps,): how many explicit steps each would need, to be stable."""
    mesh, width = problem.mesh, states.shape[1]
    inputs = mesh.inputs((problem.starts(states) + problem.goals(states)) / 2, 0.5)
    slopes = system.differentiate(inputs, width, mesh.runs)[1][..., :width]
    sizes = states.std(axis=0) + 1e-300
    scaled = slopes * sizes / sizes[:, None] * (mesh.durations / STABLE)[:, None, None]
    # The norm of a high power gives the spectral radius at a fraction of the eigenvalues' cost.
    power = np.linalg.matrix_power(np.clip(np.nan_to_num(scaled), -1e30, 1e30), 8)
    return np.abs(power).max(axis=(1, 2)) ** (1 / 8)
