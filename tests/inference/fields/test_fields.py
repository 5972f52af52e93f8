"""Fields give their laws. The data are exact solutions, or come from SciPy's own integrator."""

import pickle

import numpy as np
import pytest
import sympy as sp
from numpy import cos, exp, pi, sin
from scipy.integrate import solve_ivp

import symanntex_keras as sx

T, X = np.linspace(0, 2, 30), np.linspace(0, 2 * pi, 40, endpoint=False)


def drifting(t=T, x=X, shift=0.0):
    """u_t = 0.1 u_xx - 0.5 u_x."""
    t = t[:, None]
    return sum(exp(-0.1 * k * k * t) * cos(k * (x - 0.5 * t) + k * k + shift) for k in (1, 2, 3))


def noisy(u, share=0.01):
    return u + share * u.std() * np.random.default_rng(0).standard_normal(u.shape)


def fit(u, t=T, x=X, names=None, **options):
    space = x if isinstance(x, dict | list) else {"x": x}
    return sx.SymANNTEx(verbose=0, **options).fit(u, t=t, space=space, names=names)


def assert_law(estimator, *laws, within=0.03):
    """Each equation has these terms alone, with these coefficients."""
    for expression, law in zip(estimator.equations_.sympy(), laws, strict=True):
        terms = sp.expand(expression).as_coefficients_dict()
        assert {str(term): float(c) for term, c in terms.items()} == pytest.approx(law, rel=within)


DRIFT = {"u_xx": 0.1, "u_x": -0.5}


@pytest.fixture(scope="module")
def drift():
    return fit(noisy(drifting()), units={"u": "K", "x": "m", "t": "s"}, topic="heat")


def test_a_field_gives_its_law_with_a_name_units_and_the_noise(drift):
    assert_law(drift, DRIFT)
    assert (drift.verdict_, drift.candidates_[0].name) == (
        "determined",
        "convection-diffusion equation",
    )
    assert {each.term: each.unit for each in drift.constants_} == {
        "c u_x": "m/s",
        "c u_xx": "m^2/s",
    }
    assert drift.noise_["u"] == pytest.approx(0.01 * drifting().std(), rel=0.15)
    assert np.std(drift.states_[0][..., 0] - drifting()) < 0.6 * drift.noise_["u"]
    _, low, high = drift.interval("D", level=0.99)
    assert 0.098 < low < 0.1 < high < 0.102
    assert "D = 0.1 (" in drift.report()


def test_units_a_level_and_the_direction_of_an_axis_do_not_change_the_law():
    estimator = fit(
        1e-6 * (1e4 + noisy(drifting())[:, ::-1]), 1e3 * T, 1e-2 * X[::-1] + 5, names=["c"]
    )
    assert_law(estimator, {"c_xx": 1e-8, "c_x": -5e-6})


def test_uneven_runs_with_gaps_spikes_and_a_dead_sensor_give_the_law():
    random = np.random.default_rng(1)
    places = [np.sort(X + random.uniform(-0.05, 0.05, 40)), X[:30]]
    runs = [noisy(drifting(T, x, shift)) for x, shift in zip(places, (0, 2), strict=True)]
    runs[0][random.random(runs[0].shape) < 0.2] = np.nan
    runs[1][:, 7], runs[1][12, 20] = np.nan, 9.0
    estimator = fit(runs, T[1], [{"x": x} for x in places])
    assert_law(estimator, DRIFT)
    assert "1 outlier set aside" in estimator.report()


def test_eight_sensors_with_steady_errors_of_their_own_give_the_heat_equation():
    t, x = np.linspace(0, 30, 120)[:, None], np.array([0, 0.4, 0.9, 1.3, 1.9, 2.4, 3.1, 3.7])
    u = sum(exp(-x * (w / 2) ** 0.5) * cos(w * t - x * (w / 2) ** 0.5) for w in (0.3, 0.8))
    u = noisy(u) + 0.01 * np.random.default_rng(2).standard_normal(8)
    assert_law(fit(u, t[:, 0], x), {"u_xx": 1.0})


def test_five_times_are_settled_by_simulations():
    x = np.linspace(0, 10, 161)

    def fisher(_, u):
        return 0.2 * np.diff(np.r_[u[1], u, u[-2]], 2) / x[1] ** 2 + u * (1 - u)

    t, start = np.linspace(0, 4, 5), 0.8 * exp(-((x - 4) ** 2))
    u = solve_ivp(fisher, (0, 4), start, "LSODA", t, rtol=1e-8, atol=1e-9).y.T[:, ::4]
    estimator = fit(noisy(u), t, x[::4])
    assert_law(estimator, {"u_xx": 0.2, "u": 1, "u**2": -1}, within=0.06)
    assert "Simulations decided" in estimator.report()


def test_a_shock_gets_no_viscosity():
    t, x = np.linspace(0, 3, 50)[:, None], np.linspace(-1, 4, 110)
    wave = np.where((x > 0) & (x < np.sqrt(2 * (t + 1))), x / (t + 1), 0)
    assert_law(fit(noisy(wave, 0.03), t[:, 0], x), {"u*u_x": -1}, within=0.05)


def test_a_flux_has_one_constant():
    # Barenblatt's solution of u_t = (u u_x)_x, across its front.
    t, x = np.linspace(1, 4, 30)[:, None], np.linspace(-4.5, 4.5, 140)
    u = np.maximum(1 - x**2 / t ** (2 / 3) / 6, 0) / t ** (1 / 3)
    estimator = fit(noisy(u), t[:, 0], x)
    assert_law(estimator, {"u*u_xx": 1, "u_x**2": 1}, within=0.05)
    assert [each.term for each in estimator.constants_] == ["c (u u_xx + u_x^2)"]
    # On half of the places the front may pass for a faint term, but never for a sure one.
    coarse = fit(noisy(u[:, ::2]), t[:, 0], x[::2])
    assert coarse.candidates_[0].size == 2 or coarse.verdict_ == "ambiguous"


def test_a_coefficient_may_depend_on_the_place():
    x = np.linspace(0.5, 4, 40)
    u = sin(3 * x * exp(-0.4 * T[:, None])) + exp(-((x * exp(-0.4 * T[:, None]) - 1) ** 2))
    assert_law(fit(noisy(u), x=x), {"u_x*x": -0.4})


def test_a_wave_is_of_second_order():
    t = 2 * T[:, None]
    u = sum(exp(-0.1 * t) * cos((k * k - 0.01) ** 0.5 * t + k) * sin(k * X) for k in (1, 2, 3))
    estimator = fit(noisy(u), t[:, 0], order=2)
    assert_law(estimator, {"u_dot": 1}, {"u_xx": 1, "u_dot": -0.2})
    assert estimator.validate(u, t=t[:, 0])["u"] < 0.02


def test_two_fields_drive_each_other():
    waves = sum(exp(1j * (k * X - 0.3 * k * k * T[:, None] + k)) for k in (1, -2, 3))
    estimator = fit(noisy(np.stack([waves.real, waves.imag], axis=-1)), operators=[])
    assert_law(estimator, {"v_xx": -0.3}, {"u_xx": 0.3})


def test_in_a_plane_the_laplacian_has_one_constant():
    t, x, y = np.meshgrid(T[::2], X[:28:2], X[:24:2], indexing="ij")
    modes = ((1, 0), (1, 2), (-2, 1), (0, 1))
    u = sum(exp(-0.2 * (a * a + b * b) * t) * cos(a * x + b * y + a) for a, b in modes)
    estimator = fit(noisy(u), T[::2], {"x": X[:28:2], "y": X[:24:2]}, operators=[])
    assert_law(estimator, {"u_xx": 0.2, "u_yy": 0.2})
    assert len(estimator.constants_) == 1
    assert estimator.validate(u, t=T[::2])["u"] < 0.01


def test_a_large_field_is_thinned_without_losing_its_law():
    t, x = np.linspace(0, 2, 1300), np.linspace(0, 6, 90)
    estimator = fit(noisy(drifting(t, x), 0.3), t, x, known={"u": "D*u_xx - c*u_x"})
    assert_law(estimator, DRIFT)
    assert estimator.states_[0].shape == (1300, 90, 1)


def test_a_long_record_of_many_cycles_gives_its_law():
    t, x = np.linspace(0, 1000, 2500)[:, None], np.linspace(0, 3.5, 9)
    u = sum(exp(-x * (w / 2) ** 0.5) * cos(w * t - x * (w / 2) ** 0.5) for w in (0.5, 0.9))
    assert_law(fit(noisy(u), t[:, 0], x, operators=[]), {"u_xx": 1.0})


def test_one_decaying_mode_cannot_tell_diffusion_from_decay():
    estimator = fit(noisy(exp(-T[:, None]) * sin(X)), operators=[])
    assert {each.name for each in estimator.candidates_[:2]} == {"diffusion", "decay in place"}
    assert estimator.verdict_ == "ambiguous"


def test_what_is_known_is_kept_and_the_rest_is_found(drift):
    estimator = fit(noisy(drifting()), known={"u": "D*u_xx + ..."}, bounds={"D": (0, None)})
    assert_law(estimator, DRIFT)
    assert estimator.constants_[0].term == "D"
    assert_law(fit(noisy(drifting(shift=1)), known=drift.equations_), DRIFT)


def test_the_users_laws_compete_and_can_be_chosen():
    laws = {"still": {"u": "D*u_xx"}, "carried": {"u": "D*(u_xx - u_x/L)"}}
    estimator = fit(noisy(drifting()), laws=laws, search=False)
    assert [each.name for each in estimator.candidates_] == ["carried", "still"]
    assert estimator.interval("L").value == pytest.approx(0.2, rel=0.02)
    assert (estimator.verdict_, estimator.choose("still").verdict_) == ("determined", "misfit")


def test_a_law_of_the_users_that_cannot_be_simulated_is_still_listed():
    laws = {"backwards": {"u": "-5*u_xx"}, "carried": {"u": "D*u_xx - c*u_x"}}
    estimator = fit(noisy(drifting(T[::4])), T[::4], laws=laws, search=False)
    assert [each.name for each in estimator.candidates_] == ["carried", "backwards"]


def test_a_field_that_obeys_no_law_of_its_order_is_not_determined():
    u = sum(cos(k * 2 * T[:, None] + k) * sin(k * X) for k in (1, 2, 3))
    with pytest.warns(UserWarning, match="misfit.*order=2"):
        fit(noisy(u), operators=[])


def test_a_forecast_finds_a_ring_and_its_band_holds_the_truth(drift):
    truth = drifting(shift=1)
    mean, low, high = (
        each[..., 0]
        for each in drift.forecast(np.where(T[:, None] < 0.6, noisy(truth), np.nan), t=T)
    )
    assert np.abs(mean - truth).max() < 0.04
    assert np.mean((low < truth) & (truth < high)) > 0.85
    assert np.mean(high - low) < 0.06


def test_a_forecast_follows_edges_that_are_given_and_else_finds_a_wall():
    x = np.linspace(0, pi, 24)
    walled = sum(exp(-0.3 * k * k * T[:, None]) * cos(k * x) for k in (1, 2, 3))
    estimator = fit(noisy(walled), x=x, known={"u": "D*u_xx"})
    first = np.where(T[:, None] == 0, walled, np.nan)
    assert np.abs(estimator.forecast(first, t=T).mean[..., 0] - walled).max() < 0.03
    pinned = exp(-0.3 * T[:, None]) * sin(x)
    assert estimator.validate(noisy(pinned, 0.05), t=T)["u"] < 0.07
    driven = exp(-x) * cos(0.6 * T[:, None] - x)
    edges = driven.copy()
    edges[1:, 1:-1] = np.nan
    assert np.abs(estimator.forecast(edges, t=T).mean[..., 0] - driven).max() < 0.01


def test_validation_tells_the_same_law_from_another(drift):
    assert drift.validate(noisy(drifting(shift=2)), t=T)["u"] < 0.02
    assert drift.validate(drifting(2 * T), t=T)["u"] > 0.3


def test_a_fit_is_saved_and_pickled_whole(drift, tmp_path):
    drift.save(tmp_path / "fit.json")
    for again in (sx.SymANNTEx.load(tmp_path / "fit.json"), pickle.loads(pickle.dumps(drift))):
        assert again.report() == drift.report()
        assert again.choose(1).report() == drift.choose(1).report() != drift.report()
        assert again.validate(drifting(), t=T) == drift.validate(drifting(), t=T)
    assert sx.Equations.load(tmp_path / "fit.json") == drift.equations_


def test_the_picture_has_the_data_the_simulation_and_their_difference(drift):
    figure = sx.plots.summary(drift, u := noisy(drifting()), t=T)
    data, model, misses = (ax.collections[0].get_array() for ax in figure.axes[1:4])
    np.testing.assert_allclose([data, model + misses], [u, u], atol=1e-12)
    assert np.abs(model - drifting()).max() < 0.04
    with pytest.raises(ValueError, match="not for fields"):
        sx.plots.simulation(drift.equations_, u, t=T)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"hidden": 1}, "`hidden` does not apply"),
        ({"delays": True}, "`delays` does not apply"),
        ({"noise": "counts"}, "`noise` does not apply"),
        ({"u": drifting().T}, r"shape \(30, 40\).*x\.T"),
        ({"u": drifting()[:4], "t": T[:4]}, "5 times or more"),
        ({"u": drifting()[:, :7], "x": X[:7]}, "8 places or more"),
        ({"u": drifting()[:, ::4], "x": X[::4], "known": {"u": "a*u_xxx"}}, "too coarse for u_xxx"),
        ({"known": {"u": "a*u_xxxxx"}}, "u_xxxxx is not among"),
        ({"x": X.round()}, "x has a value twice"),
        ({"t": None}, "Pass t"),
        ({"u": 0 * drifting()}, "same everywhere"),
        ({"names": ["x"]}, "Duplicate name"),
        ({"x": {"x": X, "y": X, "z": X}}, "one or two axes"),
    ],
)
def test_a_mistake_is_named(changes, message):
    with pytest.raises(ValueError, match=message):
        fit(**{"u": drifting()} | changes)
