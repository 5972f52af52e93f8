"""Starts for hidden states of which no regression can see anything: many draws, briefly fitted."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from itertools import combinations, cycle, islice
from operator import itemgetter

import numpy as np

from symanntex_keras.discovery.model.system import System
from symanntex_keras.discovery.observations import Observations
from symanntex_keras.discovery.pipeline.initial import InitialRegression
from symanntex_keras.discovery.pipeline.named import named_starts
from symanntex_keras.discovery.pipeline.searching import Searcher
from symanntex_keras.discovery.refit.estimation import InitialGuess, guess_of, step
from symanntex_keras.discovery.refit.noise import Noise
from symanntex_keras.discovery.refit.simulated import long_simulations
from symanntex_keras.discovery.terms.canonical import canonical
from symanntex_keras.discovery.terms.familiar import power
from symanntex_keras.discovery.terms.forms import ONE, Number, Term

# Of so many draws, so many take a few Gauss-Newton steps each, and the best few go on to a refit.
DRAWS, TRIED, STEPS, FINALISTS = 600, 40, 5, 5
# A draw is sane if no step misses by this many times a state's spread.
SANE = 3.0
# Decay rates to try for a hidden state, in units of the measured state's own pace.
DECAYS = np.array([0.03, 0.1, 0.3, 1.0, 3.0])


Guessed = tuple[System, InitialGuess]


def likely_starts(draws: list[Guessed], searcher: Searcher) -> list[Guessed]:
    """The draws that a few steps take furthest, with courses for the hidden states."""
    observations = searcher.observations
    # Most draws are far too fast. Those are tried only if there are no others.
    sane = (each for each in draws if _is_sane(*each, observations))
    tasks = [(*each, observations) for each in list(islice(sane, TRIED)) or draws[:TRIED]]
    found = sorted(filter(None, searcher.each(_briefly_fitted, tasks)), key=itemgetter(0))
    return [guessed for _, guessed in found[:FINALISTS]]


def _briefly_fitted(
    system: System, guess: InitialGuess, observations: Observations
) -> tuple[float, Guessed] | None:
    with suppress(FloatingPointError):
        solution = with_states(guess, guess.states, observations).solve(system)
        for _ in range(STEPS):
            solution = step(solution)
        unconverged = solution.predicted_gain / (solution.squares + 1)
        if np.isfinite(error := long_simulations(solution).error * (1 + unconverged)):
            guess = with_states(guess_of(solution), solution.linear.states, observations)
            return error, (solution.linear.system, guess)
    return None


def named_draws(initial: InitialRegression, observations: Observations) -> Iterator[Guessed]:
    """Named constants at random, with the unmeasured states at the data's size, at 0 or at 1."""
    known, guess, blank = initial.blank.known, initial.guess, _coupled(initial.blank, observations)
    visible = np.delete(initial.inputs, observations.hidden, axis=0)
    draws = named_starts(known, visible, [each.values for each in initial.rates.values()], DRAWS)
    unmeasured, guesses = np.array(guess.problem.missing.all(axis=0)), []
    unmeasured[: 2 * observations.positions] = False
    for level in (np.abs(guess.states[:, observations.observed]).max(), 0.0, 1.0):
        guesses.append(replace(guess, states=np.where(unmeasured, level, guess.states)))
    for named, own in zip(draws if known.names else draws * len(guesses), cycle(guesses)):
        yield replace(blank, named=tuple(named.tolist())), own


def linear_draws(
    system: System, guess: InitialGuess, hidden: list[int], observations: Observations
) -> Iterator[Guessed]:
    """Compartments that each exchange with one measured state, at different rates."""
    drives = [Term(power(index), Number(0.0)) for index in system.known.inputs]
    for output in (i for i in system.known.searched if observations.observed[i]):
        couplings = [Term(power(state), ONE) for state in hidden]
        source = Term(power(output), Number(0.0))
        for rates in combinations(pace_of(guess, output) * DECAYS, len(hidden)):
            drawn = system.with_sum(output, canonical((source, *couplings, *drives)))
            for state, rate in zip(hidden, rates, strict=True):
                drawn = drawn.with_sum(
                    state, canonical((source, Term(power(state), Number(-rate))))
                )
            yield drawn, guess


def pace_of(guess: InitialGuess, state: int) -> float:
    """How fast a state moves, as a rate."""
    problem, states = guess.problem, guess.states
    moves = np.abs(problem.goals(states) - problem.starts(states))[:, state]
    return float(moves.sum() / problem.mesh.durations.sum() / (states[:, state].std() or 1.0))


def _coupled(blank: System, observations: Observations) -> System:
    """Let each given hidden state that acts on nothing yet act on the searched equations."""
    known = blank.known
    idle = [
        Term(power(state))
        for state in observations.hidden
        if state not in known.searched and not known.mentions(state, but=state)
    ]
    for output in (i for i in known.searched if idle and observations.observed[i]):
        blank = blank.with_sum(output, canonical((Term(power(output), Number(0.0)), *idle)))
    return blank


def _is_sane(system: System, guess: InitialGuess, observations: Observations) -> bool:
    problem = guess.problem
    misses = problem.advance(system, problem.starts(guess.states)) - problem.goals(guess.states)
    close = np.abs(misses) < SANE * np.sqrt(problem.variances)
    return not system.named or bool(close[:, observations.observed].all())


def with_states(
    guess: InitialGuess, states: np.ndarray, observations: Observations
) -> InitialGuess:
    """The guess with other values for the hidden states, and noise to suit their sizes."""
    spread = np.sqrt(guess.noise.typical) * observations.observed
    return replace(
        guess, states=states, noise=Noise.guess(guess.problem, states, spread, observations)
    )
