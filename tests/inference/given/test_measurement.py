"""How the data were measured is part of the model, in a fit and in a forecast."""

import numpy as np
import pytest
from scipy.optimize import curve_fit

T = np.linspace(0, 6, 60)
DECAY = 100 * np.exp(-0.7 * T)
KINDS = ["constant", "proportional", "lognormal"]
SERIES = {"t": T, "names": ["x"], "known": {"x": "-k*x"}}
FORMULA = {"names": ["s"], "targets": ["y"], "known": {"y": "a*exp(-k*s)"}}


@pytest.fixture(params=["series", "formula"])
def decay(request, fit):
    def decay(values, **options):
        if request.param == "series":
            return fit(values, **SERIES, **options)
        return fit(T, values, **FORMULA, **options)

    return decay


def head(values, rows):
    return np.where(np.arange(len(values)) < rows, values.T, np.nan).T


def assert_band(forecast, truth, width):
    """The band is narrower than this share of the truth's size, which is within 3.5 deviations.

    All rows share a few errors, so one run cannot show that a 95% band holds 95% of the truth.
    """
    assert np.all(np.abs(forecast.mean - truth) <= 0.9 * (forecast.high - forecast.low) + 1e-12)
    assert np.all(forecast.high - forecast.low < width * np.abs(truth).max(axis=0))


def test_constant_noise_is_plain_least_squares(decay, random):
    values = DECAY + 2 * random.standard_normal(60)
    values[20] += 30
    best, covariance = curve_fit(
        lambda t, a, k: a * np.exp(-k * t), T, values, [100, 1], xtol=1e-12
    )
    rate = decay(values, noise="constant").constants_[-1]
    assert rate.value == pytest.approx(best[1], rel=1e-4)
    assert rate.error == pytest.approx(np.sqrt(covariance[1, 1]), rel=0.005)


def test_lognormal_noise_is_least_squares_in_logarithms(decay, random):
    values = DECAY * random.lognormal(0, 0.3, 60)
    (slope, _), covariance = np.polyfit(T, np.log(values), 1, cov=True)
    rate = decay(values, noise="lognormal").constants_[-1]
    assert rate.value == pytest.approx(-slope, rel=1e-4)
    assert rate.error == pytest.approx(np.sqrt(covariance[0, 0]), rel=0.005)


@pytest.mark.parametrize("kind", KINDS)
def test_the_data_choose_the_noise_and_the_report_says_which(kind, decay, random, assert_constants):
    errors = random.standard_normal(60)
    values = {
        "constant": DECAY + 2 * errors,
        "proportional": DECAY + np.hypot(2, 0.2 * DECAY) * errors,
        "lognormal": DECAY * np.exp(0.2 * errors),
    }[kind]
    found = decay(values)
    assert [name for name in KINDS if name in found.report().split("Estimated noise")[1]] == [kind]
    assert_constants(found, k=0.7)


@pytest.mark.parametrize("shape", [1e9, 5])
def test_counts_with_zeros_and_with_overdispersion(shape, decay, random, assert_constants):
    found = decay(random.poisson(DECAY * random.gamma(shape, 1 / shape, 60)), noise="counts")
    assert_constants(found, k=0.7)
    slopes = np.array([np.ones(60), T])
    information = slopes * DECAY / (1 + DECAY / shape) @ slopes.T
    expected = np.sqrt(np.linalg.inv(information)[1, 1])
    assert found.constants_[-1].error == pytest.approx(expected, rel=0.25)


def test_error_bars_weigh_the_rows(decay, random):
    sigma = random.choice([0.1, 5], 60)
    values = DECAY + 0.9 * sigma * random.standard_normal(60)
    best, covariance = curve_fit(
        lambda t, a, k: a * np.exp(-k * t), T, values, [100, 1], sigma, absolute_sigma=True
    )
    found = decay(values, sigma=sigma)
    assert found.constants_[-1].value == pytest.approx(best[1], rel=1e-5)
    assert found.constants_[-1].error == pytest.approx(np.sqrt(covariance[1, 1]), rel=0.01)
    assert "disagrees" not in found.report()


@pytest.mark.parametrize("factor", [0.3, 3])
def test_the_report_says_if_the_scatter_disagrees_with_the_error_bars(factor, decay, random):
    found = decay(DECAY + factor * random.standard_normal(60), sigma=1)
    assert "disagrees with its error bars" in found.report()
    assert [*found.noise_.values()][-1] == pytest.approx(max(factor, 1), rel=0.2)


@pytest.mark.parametrize("noise", [None, "constant", "lognormal", "counts"])
def test_a_value_below_a_limit_counts_as_that(noise, decay, random, assert_constants):
    values = DECAY + 4 * random.standard_normal(60)
    values = DECAY * random.lognormal(0, 0.2, 60) if noise == "lognormal" else values
    values = random.poisson(DECAY) if noise == "counts" else values
    found = decay(np.maximum(values, 12), censored=values < 12, noise=noise)
    assert_constants(found, 0.07, k=0.7)
    assert found.verdict_ == "determined", found.report()


def test_each_run_may_have_one_error_bar(fit, random):
    runs = [random.normal(DECAY, sigma) for sigma in (0.1, 9)]
    found = fit(runs, sigma=[0.1, 9], **SERIES)
    assert found.constants_[0].value == pytest.approx(0.7, rel=0.003)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"censored": True}, "Every value is censored"),
        ({"censored": DECAY}, "True where a cell is an upper limit"),
        ({"sigma": 0}, "sigma must be above 0"),
        ({"sigma": [1, 2]}, "shaped as what is measured"),
        ({"noise": "counts"}, "whole numbers"),
        ({"noise": "normal"}, "must be one of constant"),
        ({"noise": {"z": "constant"}}, "names 'z'"),
        ({"starts": {"X": 1}}, "Did you mean 'x'"),
        ({"starts": {"x": "2*x"}}, "has a state"),
        ({"observed": {"z": "2*x"}}, "the columns are x"),
    ],
)
def test_a_measurement_that_cannot_be_is_refused(options, message, fit):
    with pytest.raises(ValueError, match=message):
        fit(DECAY, **SERIES, **options)


@pytest.mark.parametrize("option", ["lognormal", "counts", "sigma", "censored"])
def test_forecasts_take_the_same_measurement(option, fit, random):
    def measure(truth):
        if option == "counts":
            return random.poisson(truth).astype(float), {}
        values = truth * random.lognormal(0, 0.05, 60)
        if option == "censored":
            return np.maximum(values, 30), {"censored": values < 30}
        return values, {"sigma": 0.05 * truth} if option == "sigma" else {}

    (values, how), (new, later) = measure(10 * DECAY), measure(DECAY)
    found = fit(values, noise=None if how else option, **SERIES, **how)
    if option == "censored":
        later["censored"][25:] = False
    assert_band(found.forecast(head(new, 25), t=T, **later), DECAY[:, None], 0.2)


def test_a_column_may_be_a_sum_of_hidden_states(fit, noisy, assert_constants):
    states = np.column_stack([4 * np.exp(-3 * T), 2 * np.exp(-0.4 * T)])
    total = states.sum(axis=1)
    options = {"known": {"a": "-p*a", "b": "-q*b"}, "hidden": ["a", "b"], "bounds": {"q": (0, 1)}}
    found = fit(noisy(total), t=T, names=["y"], observed={"y": "a + b"}, **options)
    assert_constants(found, p=3, q=0.4)
    assert found.equations_.names == ("a", "b")
    np.testing.assert_allclose(found.starts_, [[4, 2]], rtol=0.03)
    np.testing.assert_allclose(found.states_[0], states, atol=0.06)
    forecast = found.forecast(head(noisy(total), 30), t=T)
    assert_band(forecast, np.column_stack([states, total]), 0.1)


def test_a_column_may_have_a_scale_and_an_offset(fit, noisy, assert_constants):
    signal = noisy(3e-7 * DECAY + 2e-5, 0.003)
    options = {"hidden": ["x"], "observed": {"y": "g*x + o"}, "starts": {"x": 100}}
    found = fit(signal, t=T, names=["y"], known={"x": "-k*x"}, **options)
    assert_constants(found, k=0.7, g=3e-7, o=2e-5)
    assert found.starts_.tolist() == [[100]]
    assert found.verdict_ == "determined"


def test_a_column_may_be_a_logarithm_beside_a_measured_state(fit, solve, noisy, assert_constants):
    a, b = solve(lambda _, z: [-1.2 * z[0], 1.2 * z[0] - 0.3 * z[1]], [5, 0.5], T).T
    table = noisy(np.column_stack([np.log(b), a]))
    options = {"known": {"a": "-p*a", "b": "p*a - q*b"}, "observed": {"y": "log(b)"}}
    found = fit(table, t=T, names=["y", "a"], hidden=["b"], **options)
    assert_constants(found, p=1.2, q=0.3)
    np.testing.assert_allclose(found.states_[0], np.column_stack([a, b]), atol=0.05)


def test_a_start_may_be_text_in_constants_and_inputs(fit, noisy, assert_constants):
    doses, shape = [2, 5, 9], 1.5 / 1.2 * (np.exp(-0.3 * T) - np.exp(-1.5 * T))
    found = fit(
        [noisy(dose / 4 * shape) for dose in doses],
        t=[T] * 3,
        u=[np.full(60, dose) for dose in doses],
        names=["c", "dose"],
        hidden=["gut"],
        known={"gut": "-ka*gut", "c": "ka*gut - ke*c"},
        starts={"gut": "dose/V", "c": 0},
        bounds={"ke": (0, 1)},
    )
    assert_constants(found, ka=1.5, ke=0.3, V=4)
    np.testing.assert_allclose(found.starts_, np.outer(doses, [0, 0.25]), rtol=0.02)
    forecast = found.forecast(np.full(60, np.nan), t=T, u=np.full(60, 12))
    assert_band(forecast, np.column_stack([3 * shape, 3 * np.exp(-1.5 * T)]), 0.05)


def test_bounds_limit_a_hidden_start(fit, noisy):
    values = noisy(5 * (np.exp(-0.3 * T) - np.exp(-1.5 * T)))
    options = {"t": T, "names": ["c"], "hidden": ["g"], "known": {"g": "-a*g", "c": "a*g - k*c"}}
    # The rates can be swapped, which makes the start 20 in place of 4.
    swapped = fit(values, bounds={"g": (10, None)}, **options)
    assert swapped.starts_[0, 1] == pytest.approx(20, rel=0.05)
    pressed = fit(values, bounds={"g": (0, 3.8)}, **options)
    assert pressed.starts_[0, 1] == pytest.approx(3.8, rel=1e-4)
    assert "The start of g is at its bound" in pressed.report()


def test_replicates_measure_the_noise_even_if_listed_by_size(fit, random, assert_constants):
    t = np.repeat(np.arange(1.0, 9), 40)
    lengths = 60 - 45 * np.exp(-0.4 * t) + np.sort(random.normal(0, 3, (8, 40))).ravel()
    found = fit(lengths, t=t, names=["L"], known={"L": "k*(top - L)"})
    assert_constants(found, k=0.4, top=60)
    assert found.noise_["L"] == pytest.approx(3, rel=0.1)


@pytest.mark.parametrize("error", [0, 0.1])
def test_random_forcing_is_measured_and_leaves_no_bias(error, fit, assert_constants):
    x, path, random = 1.0, [], np.random.default_rng(1)
    for push in 0.6 * np.sqrt(0.005) * random.standard_normal(100_000):
        path.append(x := x + 0.005 * (x - x**3) + push)
    found = fit(random.normal(path[::10], error), t=0.05, names=["x"], known={"x": "a*x - b*x^3"})
    assert_constants(found, a=1, b=1)
    assert found.forcing_["x"] == pytest.approx(0.6, rel=0.07)
    assert found.noise_["x"] == pytest.approx(error, abs=0.03)


def test_random_forcing_may_grow_with_the_state(fit, random, assert_constants):
    x, path = 1.0, []
    for push in 0.4 * np.sqrt(0.01) * random.standard_normal(30_000):
        path.append(x := x + 0.01 * (2 - x) + x * push)
    found = fit(np.array(path[::10]), t=0.1, names=["x"], known={"x": "a - b*x"})
    assert_constants(found, 0.15, a=2, b=1)
    assert found.forcing_["x"] == pytest.approx(0.4 * np.sqrt(np.mean(np.square(path))), rel=0.1)
    assert "grows with the state" in " ".join(found.report().split())
