"""Laws from times and states alone, on data as it comes."""

import numpy as np
import pytest
import sympy as sp


def predator_prey(_, s):
    return [1.1 * s[0] - 0.4 * s[0] * s[1], -0.8 * s[1] + 0.3 * s[0] * s[1]]


PREDATOR_PREY = "1.1*x0 - 0.4*x0*x1", "-0.8*x1 + 0.3*x0*x1"


def test_a_light_damping_beside_a_stiff_spring(fit, solve, noisy, assert_law):
    t = np.linspace(0, 10, 2000)
    x = solve(lambda _, s: [s[1], -250 * s[0] - 0.08 * s[1]], [1, 0], t)
    assert_law(fit(noisy(x), t=t), "x1", "-250*x0 - 0.08*x1", within=0.05)


@pytest.mark.parametrize("level", [0, 0.01])
def test_a_conserved_total_adds_no_terms(level, fit, solve, noisy, assert_law):
    t = np.linspace(0, 100, 200)
    field = lambda _, s: [-0.4 * s[0] * s[1], 0.4 * s[0] * s[1] - 0.1 * s[1], 0.1 * s[1]]  # noqa: E731
    estimator = fit(noisy(solve(field, [0.99, 0.01, 0], t), level), t=t, names=["S", "I", "R"])
    assert_law(estimator, "-0.4*S*I", "0.4*S*I - 0.1*I", "0.1*I")


def test_van_der_pol(fit, solve, noisy, assert_law):
    t = np.linspace(0, 20, 300)
    x = solve(lambda _, s: [s[1], (1 - s[0] ** 2) * s[1] - s[0]], [0.5, 0], t)
    estimator = fit(noisy(x, 0.02), t=t)
    assert_law(estimator, "x1", "x1 - x0 - x0**2*x1")
    assert estimator.verdict_ == "determined"
    np.testing.assert_allclose(estimator.starts_, [[0.5, 0]], atol=0.02)


def test_tiny_coefficients_are_kept_and_printed(fit, solve, noisy, assert_law):
    t = np.linspace(0, 1e6, 200)
    estimator = fit(noisy(solve(lambda _, x: 1e-5 * x - 1e-9 * x**2, [100], t), 0.005), t=t)
    assert_law(estimator, "1e-5*x0 - 1e-9*x0**2")
    assert "0.000 " not in estimator.report()


def test_many_short_runs(fit, solve, random, noisy, assert_law):
    t = np.linspace(0, 1.5, 6)
    runs = [noisy(solve(predator_prey, random.uniform(1, 6, 2), t)) for _ in range(50)]
    assert_law(fit(runs, t=0.3), *PREDATOR_PREY)


def test_runs_of_different_lengths_and_steps(fit, solve, noisy, assert_law):
    times = [np.linspace(1900, 1910, 40), np.linspace(1.7e9, 1.7e9 + 4, 90)]
    starts = [[5, 1], [2, 5]]
    runs = [noisy(solve(predator_prey, s, t - t[0])) for s, t in zip(starts, times, strict=True)]
    assert_law(fit(runs, t=times), *PREDATOR_PREY)


def test_gaps_and_repeated_times(fit, solve, noisy, assert_law):
    t = np.linspace(0, 40, 400)
    rows = np.sort(np.r_[0:90, 170:260, 263:300, 20:30])
    x = solve(predator_prey, [5, 1], t)
    assert_law(fit(noisy(x[rows]), t=t[rows]), *PREDATOR_PREY)


def test_twelve_very_uneven_times(fit):
    t = np.array([0, 0.01, 0.02, 0.1, 0.15, 0.9, 1, 1.02, 2.5, 2.6, 4, 7])
    assert str(fit(np.exp(-t), t=t, names=["x"]).equations_) == "dx/dt = -x"


def test_eight_rows(fit, noisy, assert_law):
    t = np.arange(8.0)
    assert_law(fit(noisy(10 / (1 + 20 * np.exp(-t))), t=t), "x0 - 0.1*x0**2", within=0.1)


def test_a_hundred_thousand_rows_give_tighter_constants(fit, solve, noisy, assert_law):
    t = np.linspace(0, 40, 100_000)
    x = noisy(solve(predator_prey, [5, 1], t))
    few, many = fit(x[::100], t=t[::100]), fit(x, t=t)
    assert_law(many, *PREDATOR_PREY, within=3e-4)
    assert many.constants_[0].error < few.constants_[0].error / 3


def test_missing_cells_are_counted_and_do_not_hide_the_law(fit, solve, random, noisy, assert_law):
    t = np.linspace(0, 20, 200)
    x = noisy(solve(predator_prey, [5, 1], t))
    x.flat[random.choice(x.size, 80, replace=False)] = np.nan
    estimator = fit(x, t=t)
    assert_law(estimator, *PREDATOR_PREY)
    assert "80 missing cells" in estimator.report()


def test_spikes_in_a_series_are_set_aside(fit, solve, noisy, assert_law):
    t = np.linspace(0, 20, 200)
    x = noisy(solve(predator_prey, [5, 1], t))
    x[[0, 30, 90, 150], [1, 0, 1, 0]] = [500, -999, 40, 9]
    assert_law(fit(x, t=t), *PREDATOR_PREY)


def test_coarsely_sampled_chaos(fit, solve, noisy, assert_law):
    def lorenz(_, s):
        return [10 * (s[1] - s[0]), s[0] * (28 - s[2]) - s[1], s[0] * s[1] - 8 / 3 * s[2]]

    t = np.arange(150) * 0.12
    estimator = fit(noisy(solve(lorenz, [-8, 7, 27], t)), t=t, names=["x", "y", "z"])
    assert_law(estimator, "10*y - 10*x", "28*x - y - x*z", "x*y - 8/3*z", within=0.1)


@pytest.mark.parametrize("seed", range(3))
def test_fast_chaos_under_heavy_noise(seed, fit, solve, assert_law):
    def lorenz(_, s):
        return [10 * (s[1] - s[0]), s[0] * (90 - s[2]) - s[1], s[0] * s[1] - 8 / 3 * s[2]]

    t = np.arange(150) * 0.06
    x = solve(lorenz, [3, 8, 12], t) * np.random.default_rng(seed).normal(1, 0.05, (150, 3))
    estimator = fit(x, t=t, names=["x", "y", "z"])
    assert_law(estimator, "10*y - 10*x", "90*x - y - x*z", "x*y - 8/3*z", within=0.2)


@pytest.mark.parametrize("growing", [False, True])
def test_the_noise_of_each_state_is_estimated(growing, fit, solve, random):
    t = np.linspace(0, 30, 500)
    x = solve(predator_prey, [9, 1], t)
    errors = [0.01, 0.03] * (x if growing else 1) * random.standard_normal(x.shape)
    estimator = fit(x + errors, t=t)
    np.testing.assert_allclose(list(estimator.noise_.values()), errors.std(axis=0), rtol=0.15)
    assert estimator.report().count("grows with the signal") == 2 * growing


def test_a_pendulum_that_rests_at_pi_in_several_pieces(fit, solve, noisy, assert_law):
    t = np.linspace(0, 30, 900)
    x = solve(lambda _, s: [s[1], 9 * np.sin(s[0]) - 0.1 * s[1]], [1.2, 0], t)
    pieces = [slice(0, 150), slice(300, 450), slice(700, 900)]
    x = noisy(x, 0.003)
    estimator = fit([x[p] for p in pieces], t=[t[p] for p in pieces])
    assert_law(estimator, "x1", "9*sin(x0) - 0.1*x1")


def test_exact_series_give_the_exact_law(fit, solve):
    t = np.linspace(0, 20, 200)
    found = fit(solve(predator_prey, [5, 1], t), t=t).equations_.sympy()
    assert [sorted(map(float, e.atoms(sp.Float))) for e in found] == [[-0.4, 1.1], [-0.8, 0.3]]


def test_many_states_are_refitted_on_few_rows_and_reported_on_all(fit, solve, noisy, assert_law):
    def lorenz96(_, s):
        return (np.roll(s, -1) - np.roll(s, 2)) * np.roll(s, 1) - s + 8

    count, t = 14, np.linspace(0, 14, 800)
    clean = solve(lorenz96, np.random.default_rng(0).uniform(-2, 8, count), t)
    estimator = fit(noisy(clean), t=t)
    laws = (
        f"x{(i + 1) % count}*x{(i - 1) % count} - x{(i - 2) % count}*x{(i - 1) % count} - x{i} + 8"
        for i in range(count)
    )
    assert_law(estimator, *laws)
    assert np.std(estimator.states_[0] - clean) < 0.005 * np.sqrt(np.mean(clean**2))


@pytest.mark.parametrize("seed", range(3))
def test_two_small_terms_that_only_pay_together_are_found(seed, fit, solve, assert_law):
    def spiral(_, s):
        return [2 * s[1] - 0.8 * s[0] + s[0] * s[1] ** 2, 0.1 - 2 * s[0] - s[0] * s[1] ** 2]

    t = np.linspace(0, 10, 160)
    x = solve(spiral, [0.4, 0.3], t) * np.random.default_rng(seed).normal(1, 0.01, (160, 2))
    estimator = fit(x, t=t, names=["x", "y"])
    assert_law(estimator, "2*y - 0.8*x + x*y^2", "0.1 - 2*x - x*y^2", within=0.3)
