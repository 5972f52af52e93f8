"""The library, the prior, and the probabilities that come of them."""

import math
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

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
