"""The banded likelihood is that of a model written out in full."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

from symanntex_keras.inference.data.arguments import Layout, observe
from symanntex_keras.inference.data.sampling import cut
from symanntex_keras.inference.model.known import Known
from symanntex_keras.inference.model.system import System
from symanntex_keras.inference.pipeline.sample import Sample
from symanntex_keras.inference.refit.estimation import Guess

STATE_NOISE, FORCING = np.array([0.02, 0.05]), np.array([0.03, 0.01])
LOG_2PI = np.log(2 * np.pi)


def first_guess(observations):
    return Sample(observations, cut(observations)).guesses[0]


def forced(observations):
    levels, optional = np.array([STATE_NOISE**2, [0, 0], [1, 1]]), np.array([FORCING**2, [0, 0]])
    return replace(first_guess(observations).noise, levels=levels, optional=optional)


def dense(problem, prediction, states):
    """Least squares in every state and constant: the squares, log determinant, states and step."""
    mesh, rows = (
        problem.mesh,
        np.delete(np.arange(len(states)), problem.mesh.first[problem.mesh.opens]),
    )
    first, by_state = mesh.first[~mesh.opens], prediction.by_state[~mesh.opens]
    unit = np.eye(states.size).reshape(*states.shape, -1)[..., (2 * rows[:, None] + [0, 1]).ravel()]
    # Half of a step's forcing comes at its start, and is carried through it.
    half = np.diag(FORCING**2) * mesh.durations[~mesh.opens, None, None] / 2
    roots = np.linalg.cholesky(half + by_state @ half @ by_state.mT)
    whiten, seen = np.linalg.inv(roots), ~np.isnan(problem.measured)
    by_states = np.vstack(
        [(unit / STATE_NOISE[:, None])[seen], *whiten @ (unit[first + 1] - by_state @ unit[first])]
    )
    effects = -whiten @ prediction.by_constant[~mesh.opens]
    by_constants = np.vstack([np.zeros((seen.sum(), effects.shape[2])), *effects])
    defects = whiten @ (prediction.ends[~mesh.opens] - states[first + 1])[..., None]
    target = np.append(((problem.measured - states) / STATE_NOISE)[seen], defects)
    change, (squares,), *_ = np.linalg.lstsq(np.hstack([by_states, by_constants]), target)
    log_determinant = (
        np.linalg.slogdet(by_states.T @ by_states)[1]
        + 2 * np.linalg.slogdet(roots)[1].sum()
        + 2 * seen.sum(axis=0) @ np.log(STATE_NOISE)
    )
    denoised = states[rows] + change[: 2 * len(rows)].reshape(-1, 2)
    return squares, log_determinant, rows, denoised, change[2 * len(rows) :]


def test_banded_equals_dense_with_missing_cells_and_several_runs(oscillator, field, solve, random):
    times = [np.sort(random.uniform(0, 3, rows)) for rows in (9, 12)]
    clean = [solve(field, start, t) for start, t in zip([[-1, 1], [1, 0]], times, strict=True)]
    runs = [run + STATE_NOISE * random.standard_normal(run.shape) for run in clean]
    runs[1][[0, 4, 5], [1, 0, 0]] = runs[0][3] = np.nan
    system, problem, observations = oscillator(runs, times)
    states = np.vstack([np.vstack([run[:1], run]) for run in clean])

    solution = Guess(problem, states, forced(observations)).solve(system)

    squares, log_determinant, rows, denoised, step = dense(
        problem, solution.linear.prediction, states
    )
    assert solution.residual @ solution.residual == pytest.approx(squares, rel=1e-4)
    assert solution.deviance - solution.squares == pytest.approx(log_determinant, abs=1e-3)
    np.testing.assert_allclose(solution.states[rows], denoised, atol=1e-6)
    np.testing.assert_allclose(solution.step, step, atol=1e-5)


def test_a_filtered_state_is_the_last_of_a_run_that_ends_there(oscillator, field, solve, random):
    t = np.linspace(0, 3, 14)
    states = solve(field, [1, 0], t)
    run = states + STATE_NOISE * random.standard_normal(states.shape)
    run[8, 1] = np.nan

    def solution(rows):
        system, problem, observations = oscillator([run[:rows]], [t[:rows]])
        guess = Guess(problem, np.vstack([states[:1], states[:rows]]), forced(observations))
        return guess.solve(replace(system, frozen=True))

    filtered = solution(14).filtered_states()
    for rows in (7, 9, 14):
        np.testing.assert_allclose(filtered[rows], solution(rows).states[-1], atol=1e-6)


T = np.linspace(0, 3, 40)
MEANS = 200 * np.exp(-0.8 * T)
BARS = 1 + T
# Each has the option `noise`, the levels a, b and c, and the distribution that they stand for.
NOISES = {
    "constant": ("constant", [9, 0, 1], stats.norm(MEANS, 3)),
    "proportional": ("proportional", [4, 0.01, 1], stats.norm(MEANS, np.hypot(2, 0.1 * MEANS))),
    "lognormal": ("lognormal", [0, 0.04, 1], stats.lognorm(0.2, scale=MEANS)),
    "Poisson": ("counts", [0, 0, 1], stats.poisson(MEANS)),
    "overdispersed": ("counts", [0, 0.05, 1], stats.nbinom(20, 20 / (20 + MEANS))),
    "error bars": (None, [1, 0, 4], stats.norm(MEANS, 2 * BARS)),
}


@pytest.mark.parametrize("limit", [0, 45])
@pytest.mark.parametrize("name", NOISES)
def test_each_noise_has_the_density_and_the_slope_of_its_distribution(name, limit, random):
    kind, levels, distribution = NOISES[name]
    values = distribution.rvs(random_state=random).astype(float)
    below, values = values < limit, np.maximum(values, limit)
    measurement = {"sigma": None if kind else BARS, "censored": below, "layout": Layout(noise=kind)}
    observations = observe(T, values, names=["s"], targets=["y"], **measurement)
    guess = first_guess(observations)
    guess = guess._replace(noise=replace(guess.noise, levels=np.array(levels, float)[:, None]))
    system = System(Known(observations, {"y": "a*exp(-k*s)"}), (200.0, 0.8), ((),))

    solution = guess.solve(system)

    def log_likelihoods(shift):
        """About shifted means. A normal variance stays as it is, as in quasi-likelihood."""
        if kind == "counts":
            means = MEANS + shift
            moved = stats.nbinom(20, 20 / (20 + means)) if levels[1] else stats.poisson(means)
            return np.where(below, moved.logcdf(values - 1), moved.logpmf(values))
        moved = stats.norm(MEANS + shift, distribution.std())
        moved = stats.lognorm(0.2, scale=MEANS + shift) if kind == "lognormal" else moved
        return np.where(below, moved.logcdf(values), moved.logpdf(values))

    expected = -2 * log_likelihoods(0).sum() - LOG_2PI * np.sum(~below)
    assert solution.deviance == pytest.approx(expected, rel=1e-8)
    by_mean = (log_likelihoods(1e-4) - log_likelihoods(-1e-4)) / 2e-4
    by_constant = np.array([MEANS / 200, -T * MEANS]) @ by_mean
    np.testing.assert_allclose(solution.slopes @ solution.defects, by_constant, rtol=1e-5)


@pytest.mark.parametrize("variance", [1.0, 1e-24])
def test_normal_noise_needs_no_correction_however_small_its_variance(variance, random):
    x, y = random.standard_normal((2, 50))
    problem, _, noise = first_guess(observe(x, y, layout=Layout()))
    levels = np.array([[variance], [0], [1]])
    noise = replace(noise, kinds=("constant",), levels=levels, floors=np.zeros(1), robust=False)
    weights = noise.weigh(problem.cells, x[:, None])
    assert weights.correction == pytest.approx(0, abs=1e-9)
    assert weights.log_variances == pytest.approx(50 * np.log(variance))
