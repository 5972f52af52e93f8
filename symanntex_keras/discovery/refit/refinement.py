"""Make a flow's steps short enough that the integrator's error is lost in the noise."""

from dataclasses import replace

import numpy as np

from symanntex_keras.discovery.model.system import System
from symanntex_keras.discovery.refit.estimation import InitialGuess

# A step may err by this share of the noise, since its errors add up over a few hundred steps.
TOLERANCE = 0.005
# Process noise counts as much as it adds up to over this many steps.
NOISY_STEPS = 50
# Nodes may be added up to this share of the measured ones, or this many if that is more.
EXTRA_SHARE, EXTRA_NODES = 0.7, 700
HALVINGS = 5
# The errors of up to this many steps are taken to point the same way.
COHERENT_STEPS = 1000


def refine(system: System, guess: InitialGuess) -> InitialGuess:
    """Halve the worst steps, and give each a variance that covers the error that remains."""
    problem, states, noise = guess.problem, guess.states, guess.noise
    if not problem.continuous:
        return guess
    measured = int(np.sum(~problem.missing.all(axis=1)))
    budget = measured + max(int(EXTRA_SHARE * measured), EXTRA_NODES)
    for halving in range(HALVINGS + 1):
        mesh, starts, goals = problem.mesh, problem.starts(states), problem.goals(states)
        middles = problem.integrator.advance(system, mesh.part(0, 0.5), starts)
        ends = problem.integrator.advance(system, mesh.part(0.5, 1), middles)
        errors = np.nan_to_num(np.abs(ends - problem.advance(system, starts)), nan=np.inf)
        allowed = np.sqrt(noise.typical + NOISY_STEPS * noise.of_steps(mesh, goals))
        excess = np.max(errors / allowed, axis=1) / TOLERANCE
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
