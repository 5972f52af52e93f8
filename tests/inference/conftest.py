import numpy as np
import pytest
import sympy as sp
from scipy.integrate import solve_ivp

import symanntex_keras as sx


@pytest.fixture
def random():
    return np.random.default_rng(0)


@pytest.fixture(scope="session")
def fit():
    """Fit a quiet estimator, sorting the options into the constructor's and `fit`'s."""

    def fit(x, y=None, **options):
        keys = ("t", "u", "sigma", "censored", "names", "targets")
        data = {key: options.pop(key) for key in keys if key in options}
        return sx.SymANNTEx(verbose=0, **options).fit(x, y, **data)

    return fit


@pytest.fixture(scope="session")
def solve():
    def solve(field, start, t):
        return solve_ivp(field, t[[0, -1]], start, "DOP853", t, rtol=1e-10, atol=1e-12).y.T

    return solve


@pytest.fixture
def noisy(random):
    def noisy(values, level=0.01):
        size = np.sqrt(np.mean(values**2, axis=0))
        return values + level * size * random.standard_normal(values.shape)

    return noisy


@pytest.fixture(scope="session")
def assert_law():
    """Assert that equations have the terms of the truth, with every constant close to its own."""

    def assert_law(found, *truth, within=0.03):
        found = getattr(found, "equations_", found)
        options = {key: getattr(found, key) for key in ("inputs", "time", "targets")}
        expected = sx.Equations(truth, found.names, **options)
        for got, want in zip(found.sympy(), expected.sympy(), strict=True):
            assert _close(got.doit(), want.doit(), within), f"\n{found}\nis not\n{expected}"

    return assert_law


def _close(got, want, within):
    if got.is_number and want.is_number:
        return abs(got - want) <= within * abs(want)
    if want.is_Add or got.is_Add:
        return _paired(sp.Add.make_args(got), sp.Add.make_args(want), within)
    if want.is_Mul or got.is_Mul:
        (a, rest), (b, other) = (
            e.as_independent(*e.free_symbols, as_Add=False) for e in (got, want)
        )
        return _close(a, b, within) and _paired(*map(sp.Mul.make_args, (rest, other)), within)
    if got.func != want.func or got.is_Atom:
        return got == want
    return all(_close(a, b, within) for a, b in zip(got.args, want.args, strict=True))


def _paired(got, want, within):
    return len(got) == len(want) and all(any(_close(a, b, within) for a in got) for b in want)
