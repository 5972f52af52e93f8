"""Doses are told from other inputs, and from a run's start."""

import numpy as np
import pytest

T = np.arange(0, 48, 0.5)
ORAL = {"hidden": ["gut"], "known": {"gut": "u - ka*gut", "c": "ka*gut/V - ke*c"}}


def oral(doses, lag=0.0):
    """The concentration for ka = 1.2, ke = 0.15 and V = 9."""
    since = np.maximum(T[:, None] - T - lag, 0)
    return 1.2 / 9 / 1.05 * (np.exp(-0.15 * since) - np.exp(-1.2 * since)) @ doses


def test_lone_doses_into_a_hidden_gut_are_impulses(fit, noisy, assert_constants):
    doses = 100.0 * np.isin(T, [2, 14, 30])
    found = fit(noisy(oral(doses)), t=T, u=doses, names=["c", "u"], **ORAL)
    assert found.equations_.input_kinds == {"u": "impulse"}
    assert_constants(found, ka=1.2, ke=0.15, V=9)


def test_doses_on_most_rows_are_impulses(fit, random, assert_constants):
    t = [np.cumsum(random.uniform(6, 14, 14)) for _ in range(6)]
    measured = np.isin(range(14), [1, 6, 10, 13])
    doses = [np.append(25, np.full(13, random.uniform(2, 6))) * ~measured for _ in t]
    levels = [
        np.tril(np.exp(-0.01 * (own[:, None] - own))) @ amounts / 1.4
        for own, amounts in zip(t, doses, strict=True)
    ]
    x = [np.where(measured, own + 0.3 * random.standard_normal(14), np.nan) for own in levels]
    found = fit(x, t=t, u=doses, names=["c", "u"], known={"c": "u/V - k*c"}, starts={"c": 0})
    assert found.equations_.input_kinds == {"u": "impulse"}
    assert_constants(found, k=0.01, V=1.4)


def test_many_patients_with_few_levels_each_have_their_own_volume(fit, random, assert_constants):
    t, volumes = 12.0 * np.arange(12), random.lognormal(0.3, 0.4, 30)
    measured = np.isin(range(12), [1, 6, 11])
    doses = np.append(25, np.full(11, 4)) * ~measured
    amounts = np.where(measured, np.tril(np.exp(-0.005 * (t[:, None] - t))) @ doses, np.nan)
    x = [amounts / volume * random.normal(1, 0.05, 12) for volume in volumes]
    options = {"known": {"c": "u/V - k*c"}, "starts": {"c": 0}, "input_kinds": {"u": "impulse"}}
    found = fit(x, t=[t] * 30, u=[doses] * 30, names=["c", "u"], **options)
    assert_constants(found, k=0.005, V=np.exp(0.3))
    gains = [each([[0.0]], u=[[1.0]])[0, 0] for each in found.run_equations_]
    np.testing.assert_allclose(gains, 1 / volumes, rtol=0.1)


def test_a_dose_in_the_first_row_needs_a_known_start(fit, noisy, assert_constants):
    doses = 100.0 * (T == 0)
    data = {"x": noisy(oral(doses)), "t": T, "u": doses, "names": ["c", "u"]}
    data["input_kinds"] = {"u": "impulse"}
    unsure = fit(**data, **ORAL)
    assert "cannot tell its effect from that run's start" in unsure.report()
    assert unsure.verdict_ == "ambiguous"
    found = fit(**data, **ORAL, starts={"gut": 0}, bounds={"ke": (0, 0.5)})
    assert_constants(found, ka=1.2, ke=0.15, V=9)
    assert found.verdict_ == "determined" and "cannot tell" not in found.report()


def test_a_dose_may_act_late(fit, noisy, assert_constants):
    doses = 100.0 * np.isin(T, [0, 14, 30])
    options = ORAL | {"known": ORAL["known"] | {"gut": "u(t - L) - ka*gut"}, "starts": {"gut": 0}}
    found = fit(noisy(oral(doses, 1.3)), t=T, u=doses, names=["c", "u"], **options)
    assert_constants(found, ka=1.2, ke=0.15, V=9, L=1.3)


def test_named_constants_that_meet_in_one_number_are_rounded(fit, noisy):
    doses = 100.0 * np.isin(T, [2, 14, 30])
    found = fit(noisy(oral(doses)), t=T, u=doses, names=["c", "u"], **ORAL)
    ratio = found.equations_.sympy()[0].as_coefficients_dict()
    (value,) = (float(value) for term, value in ratio.items() if str(term) == "gut")
    assert value == pytest.approx(1.2 / 9, rel=0.02) and value == round(value, 5)
