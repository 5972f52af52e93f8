import numpy as np
import pytest

from symanntex_keras.inference.data.arguments import Layout, observe
from symanntex_keras.inference.model.known import Known
from symanntex_keras.inference.model.system import System
from symanntex_keras.inference.refit.shooting import Problem
from symanntex_keras.inference.terms.forms import Number, Term, monomial


@pytest.fixture
def oscillator():
    """x' = 0.9 v, v' = -2 sin(x) - 0.4 x v, as a system, with the problem of these runs."""

    def oscillator(runs, times):
        observations = observe(runs, t=times, names=["x", "v"], layout=Layout())
        known = Known(observations, {"v": "-k*sin(x) + ..."})
        sums = ((Term(monomial([1]), Number(0.9)),), (Term(monomial([0, 1]), Number(-0.4)),))
        problem = Problem.of(observations.runs, observations)
        return System(known, (2.0,), sums), problem, observations

    return oscillator


@pytest.fixture
def field():
    return lambda _, z: [0.9 * z[1], -2 * np.sin(z[0]) - 0.4 * z[0] * z[1]]
