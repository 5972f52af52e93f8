"""Starts for a given model with hidden states, of which no regression can see anything."""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from symanntex_keras.discovery.model.system import System
from symanntex_keras.discovery.observations import Observations
from symanntex_keras.discovery.pipeline.initial import InitialRegression
from symanntex_keras.discovery.pipeline.named import named_starts
from symanntex_keras.discovery.refit.estimation import InitialGuess, guess_of, step
from symanntex_keras.discovery.refit.noise import Noise
from symanntex_keras.discovery.refit.simulated import simulate

# Of so many draws, so many take a few Gauss-Newton steps each, and the best few go on to a refit.
DRAWS, TRIED, STEPS, FINALISTS = 600, 40, 5, 5
# A draw is sane if no step misses by this many times a state's spread.
SANE = 3.0


def likely_starts(
    initial: InitialRegression, observations: Observations
) -> list[tuple[System, InitialGuess]]:
    """Values for the named constants, with courses for the hidden states, best first."""
    known, problem = initial.blank.known, initial.guess.problem
    visible = [column for i, column in enumerate(initial.inputs) if i not in observations.hidden]
    rates = [each.values for each in initial.rates.values()]
    unmeasured = [i for i in observations.hidden if problem.missing[:, i].all()]
    size = np.abs(initial.guess.states[:, observations.observed]).max()
    found: list[tuple[float, System, InitialGuess]] = []
    reach = SANE * np.sqrt(problem.variances[observations.observed])
    for index, named in enumerate(
        named_starts(known, np.array(visible), rates, DRAWS) * (1 if known.names else 3)
    ):
        states, system = (
            initial.guess.states.copy(),
            replace(initial.blank, named=tuple(named.tolist())),
        )
        states[:, unmeasured] = (size, 0.0, 1.0)[index % 3]
        misses = problem.advance(system, problem.starts(states)) - problem.goals(states)
        # Most draws are far too fast. Those are tried only if there are no others.
        if len(found) >= TRIED or (
            not np.all(np.abs(misses[:, observations.observed]) < reach)
            and (found or index < DRAWS / 2)
            and known.names
        ):
            continue
        guess = with_states(initial.guess, states, observations)
        with suppress(FloatingPointError):
            solution = guess.solve(system)
            for _ in range(STEPS):
                solution = step(solution)
            guess = with_states(guess_of(solution), solution.linear.states, observations)
            error = simulate(solution).error * (
                1 + solution.predicted_gain / (solution.squares + 1)
            )
            if np.isfinite(error):
                found.append((error, solution.linear.system, guess))
    return [
        (system, guess) for _, system, guess in sorted(found, key=lambda each: each[0])[:FINALISTS]
    ]


def with_states(
    guess: InitialGuess, states: np.ndarray, observations: Observations
) -> InitialGuess:
    """The guess with other values for the hidden states, and noise to suit their sizes."""
    spread = np.sqrt(guess.noise.typical) * observations.observed
    return replace(
        guess, states=states, noise=Noise.guess(guess.problem, states, spread, observations)
    )
