"""The library, the prior, and the probabilities that come of them."""

import math
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import symanntex_keras as sx
from symanntex_keras.inference.library.catalogue import TOPICS, built_in
from symanntex_keras.inference.library.shelf import Instance
from symanntex_keras.inference.scoring.belief import Description, Weighted
from symanntex_keras.inference.scoring.evidence import Baseline, Tuning

T = np.linspace(0, 12, 24)
GOMPERTZ = 50 * np.exp(-4 * np.exp(-0.4 * T))
GOMPERTZ *= 1 + 0.03 * np.random.default_rng(0).standard_normal(24)
LAWS = {"logistic": {"n": "r*n*(1 - n/K)"}, "Gompertz": {"n": "r*n*log(K/n)"}}


def shares(estimator):
    return {each.name: each.probability for each in estimator.candidates_}


def test_the_library_covers_every_topic_with_distinct_laws():
    laws = built_in()
    assert len({(law.kind, law.name) for law in laws}) == len(laws) >= 150
    assert all(sum(topic in law.topics for law in laws) >= 10 for topic in TOPICS)


@pytest.mark.parametrize("topic", [None, "heat"])
def test_the_laws_together_have_the_librarys_share_of_the_prior(topic):
    laws, tuning = tuple(built_in()), Tuning()
    weighted = Weighted(laws, (), frozenset(), False, True)
    descriptions = (Description((Instance(law, (), 1.0),), {}, {}) for law in laws)
    total = sum(math.exp(-weighted.price(each, topic, tuning) / 2) for each in descriptions)
    assert total == pytest.approx(tuning.library)


@given(st.floats(-1e4, 1e6), st.floats(0.01, 1e3), st.integers(3, 3000), st.integers(1, 3))
def test_a_worse_fit_never_has_less_misfit_or_loses_more_than_its_likelihood(d, more, rows, width):
    baseline = Baseline(0.0, 9.0 * rows * width, rows * width, width, rows)
    change = baseline.misfit(d + more, Tuning()) - baseline.misfit(d, Tuning())
    assert 0 < change <= 2 * more


def test_more_rows_do_not_make_a_small_patch_significant():
    def gain(rows):
        """Of a patch that takes a fifth from a discrepancy which is three times the noise."""
        baseline, tuning = Baseline(0.0, 12.0 * rows, rows, 1, rows), replace(Tuning(), margin=0)
        before, after = (baseline.misfit(rows * math.log(r), tuning) for r in (10, 8.2))
        return before - after

    assert gain(100_000) == pytest.approx(gain(1000), rel=0.05) and gain(1000) < 3


def test_a_wrong_law_given_alone_is_not_determined(fit):
    assert fit(GOMPERTZ, t=T, names=["n"], known=LAWS["logistic"]).verdict_ != "determined"


def test_own_laws_alone_are_ranked_and_share_all_the_probability(fit):
    found = shares(fit(GOMPERTZ, t=T, names=["n"], laws=LAWS, search=False))
    assert found["Gompertz"] > 0.95 and sum(found.values()) == pytest.approx(1)


def test_an_own_law_is_listed_however_badly_it_does(fit):
    found = shares(fit(GOMPERTZ, t=T, names=["n"], laws={"steady": {"n": "k*sin(n)^2"}}))
    assert found["steady"] < 1e-3 and "Gompertz" in max(found, key=found.get)
    assert sum(found.values()) < 1


def test_relative_noise_is_found_from_a_fit_that_began_with_constant_noise(fit):
    report = fit(GOMPERTZ, t=T, names=["n"], topic="growth").report()
    assert "log(n)" in report.splitlines()[0] and "grows with the signal" in report


def test_the_order_of_runs_and_the_units_change_no_probability(fit, random):
    t = np.linspace(0, 6, 8)
    runs = [9 / (1 + c * np.exp(-t)) + 0.15 * random.standard_normal(8) for c in (3, 9, 20)]
    one = fit(runs, t=[t] * 3, names=["n"])
    other = fit([1e3 * run for run in runs[::-1]], t=[t / 60] * 3, names=["n"])
    assert one.candidates_[0].name == other.candidates_[0].name is not None
    assert one.candidates_[0].probability == pytest.approx(
        other.candidates_[0].probability, abs=0.05
    )


def test_a_run_effect_that_only_soaks_up_a_flaw_does_not_cost_the_law_its_place(fit, solve):
    random, t = np.random.default_rng(3), np.linspace(0, 60, 200)
    runs = []
    for start in (90, 60, 40):
        wander = np.cumsum(random.standard_normal(200)) / 14

        def rate(now, T, own=wander):
            return 0.043 * (1 + 0.03 * np.interp(now, t, own)) * (22 - T)

        runs.append(solve(rate, [start], t) + 0.01 * random.standard_normal((200, 1)))
    assert fit(runs, t=[t] * 3, names=["T"]).candidates_[0].name == "relaxation"


def test_a_whole_exponent_is_a_special_case_of_a_law(fit, solve, noisy, assert_law):
    def field(_, s):
        return [1.2 - 0.4 * s[0], 3 * s[0] ** 2 / (4 + s[0] ** 2) - 0.15 * s[1]]

    t = np.linspace(0, 20, 300)
    estimator = fit(noisy(solve(field, [0.2, 0], t), 0.005), t=t, names=["a", "m"])
    assert_law(estimator, "1.2 - 0.4*a", "3*a**2/(4 + a**2) - 0.15*m")


def test_a_law_whose_term_the_data_only_bound_is_listed_with_the_right_sign(fit):
    table = sx.read_table(Path(__file__).parents[3] / "examples/pond.csv", until=4)
    estimator = fit(table.x, t=table.t, names=table.names)
    assert "predator and prey" in list(shares(estimator))[:4]
    chosen = estimator.choose("predator and prey")
    few, many = chosen.predict([[30, 5], [30, 10]])[:, 0]
    assert many < few and "only bound" in chosen.report() and chosen.verdict_ == "ambiguous"


def test_an_inexact_peak_is_fitted_to_its_top_and_not_to_its_tails(fit):
    x = np.linspace(400, 500, 41)
    y = 0.38 * np.exp(-(((x - 451) / 4) ** 2) / 2) + 0.2 / (25 + (x - 451) ** 2)
    estimator = fit(x[:, None], y, names=["x"], targets=["y"])
    assert estimator.predict([[451.0]]) == pytest.approx(0.388, rel=0.05)


def test_forms_that_are_printed_alike_are_one_candidate(fit, random, noisy):
    x = random.uniform(1, 5, (400, 2))
    estimator = fit(x, noisy(x[:, 0] / (2 + 2 * x[:, 1])), targets=["y"])
    printed = [str(each.equations) for each in estimator.candidates_]
    assert len(set(printed)) == len(printed)
