"""The banded likelihood is that of a Gaussian model written out in full."""

from dataclasses import replace

import numpy as np
import pytest

from symanntex_keras.discovery.refit.estimation import InitialGuess
from symanntex_keras.discovery.refit.noise import Noise

STATE_NOISE, PROCESS_NOISE = np.array([0.02, 0.05]), np.array([0.03, 0.01])


def dense(problem, prediction, states):
    """Least squares in every state and constant: the squares, log determinant, states and step."""
    seen, mesh = ~problem.missing.ravel(), problem.mesh
    unit = np.eye(states.size).reshape(*states.shape, -1)
    spread = PROCESS_NOISE * np.sqrt(mesh.durations)[:, None]
    linked = (unit[mesh.first + 1] - prediction.by_state @ unit[mesh.first]) / spread[..., None]
    by_state = np.vstack([(unit / STATE_NOISE[:, None]).reshape(states.size, -1)[seen], *linked])
    effects = -prediction.by_constant / spread[..., None]
    by_constant = np.vstack([np.zeros((seen.sum(), effects.shape[2])), *effects])
    target = np.concatenate(
        [
            ((problem.measured - states) / STATE_NOISE).ravel()[seen],
            ((prediction.ends - states[mesh.first + 1]) / spread).ravel(),
        ]
    )
    change, (squares,), *_ = np.linalg.lstsq(np.hstack([by_state, by_constant]), target)
    log_determinant = (
        np.linalg.slogdet(by_state.T @ by_state)[1]
        + 2 * np.log(spread).sum()
        + 2 * (~problem.missing).sum(axis=0) @ np.log(STATE_NOISE)
    )
    denoised = states + change[: states.size].reshape(states.shape)
    return squares, log_determinant, denoised, change[states.size :]


def test_banded_equals_dense_with_missing_cells_and_several_runs(oscillator, field, solve, random):
    times = [np.sort(random.uniform(0, 3, rows)) for rows in (12, 9)]
    clean = [solve(field, start, t) for start, t in zip([[1, 0], [-1, 1]], times, strict=True)]
    runs = [run + STATE_NOISE * random.standard_normal(run.shape) for run in clean]
    runs[0][[0, 4, 5], [1, 0, 0]] = runs[1][3] = np.nan
    system, problem, observations = oscillator(runs, times)
    states = np.vstack(clean)
    levels = np.array([[*STATE_NOISE**2, *PROCESS_NOISE**2], np.zeros(4)])
    noise = replace(Noise.guess(problem, states, STATE_NOISE, observations), levels=levels)

    solution = InitialGuess(problem, states, noise).solve(system)

    squares, log_determinant, denoised, step = dense(problem, solution.linear.prediction, states)
    assert solution.squares == pytest.approx(squares, rel=1e-4)
    assert solution.log_determinant == pytest.approx(log_determinant, abs=1e-3)
    np.testing.assert_allclose(solution.states(), denoised, atol=1e-6)
    np.testing.assert_allclose(solution.step, step, atol=1e-5)
