"""Make a flow's steps short enough that the integrator's error is lost in the noise."""

from dataclasses import replace

import numpy as np

from symanntex_keras.discovery.observations import Kind
from symanntex_keras.discovery.refit import Footing
from symanntex_keras.discovery.system import System

# A step may err by this share of the noise, since its errors add up over a few hundred steps.
TOLERANCE = 0.005
# Nodes may be added up to this share of the measured ones, or this many if that is more.
EXTRA_SHARE, EXTRA_NODES = 0.7, 700
HALVINGS = 5


def refine(system: System, footing: Footing) -> Footing:
    """Halve the worst steps, and give each a slack that covers the error that remains."""
    if footing.steps.kind is not Kind.FLOW:
        return footing
    steps, states, noise = footing.steps, footing.states, footing.noise
    measured = int(np.sum(~steps.missing.all(axis=1)))
    budget = measured + max(int(EXTRA_SHARE * measured), EXTRA_NODES)
    for halving in range(HALVINGS + 1):
        starts, goals = states[steps.first], steps.goals(states)
        early, late = steps.halves()
        middles = early.advance(system, starts)
        ends = late.advance(system, middles)
        errors = np.nan_to_num(np.abs(ends - steps.advance(system, starts)), nan=np.inf)
        allowed = np.sqrt(noise.typical + 50 * noise.of_steps(steps, goals))
        excess = np.max(errors / allowed, axis=1) / TOLERANCE
        # Halving a step cuts its error thirtyfold, so the very worst are served first.
        room = max(budget - len(states), 0) // (1 if halving == HALVINGS - 1 else 2)
        chosen = np.sort(np.argsort(-excess, kind="stable")[: min(room, np.sum(excess > 1))])
        if halving == HALVINGS or not len(chosen):
            break
        sane = np.abs(goals - ends) <= np.abs(goals - starts) + 3 * allowed
        inserted = np.where(sane, middles + (goals - ends) / 2, (starts + goals) / 2)
        states = np.insert(states, steps.first[chosen] + 1, inserted[chosen], axis=0)
        steps = steps.split(chosen)
    # The errors are systematic, so all of them together must not look like evidence for a term.
    slack = np.minimum(errors**2 * min(len(errors), 1000) / 4, states.var(axis=0))
    return replace(footing, steps=steps, states=states, slack=slack)
