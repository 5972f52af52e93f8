import math
import pickle

import numpy as np
import pytest
import sympy as sp

from symanntex_keras import Equations

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
T = np.arange(61) / 10
LOGISTIC = Equations("1.8 x - 1.8 x x(t - 1.5)", "x", delays=True)


def late(text, kind):
    return Equations(text, "x", inputs="u", input_kinds={"u": kind}, delays=True)


def test_a_delay_is_a_function_of_time_in_sympy_and_prints_as_written():
    x, t = sp.symbols("x t", real=True)
    expected = 1.8 * x - 1.8 * x * sp.Function("x")(t - 1.5)
    assert LOGISTIC.sympy()[0].doit() == expected and Equations([expected], "x") == LOGISTIC
    assert str(LOGISTIC) == "dx/dt = 1.8 x - 1.8 x x(t - 1.5)"
    assert r"x\,x\left(t - 1.5\right)" in LOGISTIC.latex()


def test_only_a_call_with_time_under_the_option_is_a_delay():
    assert Equations("x(t - 1)", "x", time="t")([3], t=5) == 12
    products = Equations("x (t - 1) + x(1 - x)^2 + x(t)", "x", time="t", delays=True)
    assert not products.delays and products([3], t=5) == 12 + 12 + 3


@pytest.mark.parametrize("origin", [0, 1900])
@pytest.mark.parametrize("lag", [1, 0.37, 50])
def test_delayed_decay_follows_its_polynomials(lag, origin):
    pieces = (
        np.maximum(T - (k - 1) * lag, 0) ** k / (-1) ** k / math.factorial(k) for k in range(20)
    )
    run = Equations(f"-x(t - {lag})", "x", delays=True).simulate([1], origin + T)
    np.testing.assert_allclose(run[:, 0], sum(pieces), atol=1e-7)


def test_a_delay_far_shorter_than_a_step_changes_little():
    run = Equations("-x(t - 1e-9)", "x", delays=True).simulate([1], T)
    np.testing.assert_allclose(run[:, 0], np.exp(-T), atol=1e-7)


@pytest.mark.parametrize("lag", [0.2, 0.25, 5.9, 7])
def test_a_delayed_input_acts_later_as_its_kind_does(lag):
    since = T - 0.1 - lag
    held = late(f"u(t - {lag})", "held").simulate([0], T, 1 + (T > 0))
    np.testing.assert_allclose(held[:, 0], T + np.maximum(since, 0), atol=1e-7)
    dosed = late(f"-x + u(t - {lag})", "impulse").simulate([0], T, T == 0.1)
    np.testing.assert_allclose(dosed[:, 0], np.exp(-since) * (since > -1e-9), atol=1e-7)
    smooth = late(f"u(t - {lag})", "smooth").simulate([0], T, np.cos(T))
    exact = np.minimum(T, lag) + np.sin(np.maximum(T - lag, 0))
    np.testing.assert_allclose(smooth[:, 0], exact, atol=1e-6)


def test_evaluation_reads_the_past_from_the_rows():
    x = np.where(T == 3, np.nan, np.cos(T))
    values = late("x(t - 0.25) + u(t - 0.2)", "held")(x, u=T, t=T)[:, 0]
    exact = np.cos(np.maximum(T - 0.25, 0)) + np.maximum(T - 0.2, 0)
    np.testing.assert_allclose(values, exact, atol=1e-6)


@pytest.mark.parametrize("name", ["x", "angle (rad)", "sin", "θ"])
@pytest.mark.parametrize("time", [None, "year (AD)"])
def test_delays_survive_a_file_a_pickle_and_the_python_export(name, time, tmp_path):
    past = sp.Function(name)(sp.Symbol(time or "t") - sp.Rational(1, 3))
    equations = Equations([past / (1 + past**10) - sp.Symbol(name)], [name], time=time)
    equations.save(tmp_path / "e.json")
    assert Equations.load(tmp_path / "e.json") == equations == pickle.loads(pickle.dumps(equations))
    module = {}
    exec(equations.to_python(), module)
    assert module["DELAYED"] == ((name, 1 / 3),)
    assert module["equations"]([3], t=0, delayed=[1]) == -2.5


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda: Equations("x(t - 1)", "x"), "delays=True"),
        (lambda: Equations("x(t + 1)", "x", delays=True), "number c above 0"),
        (lambda: Equations("x(t - x)", "x", delays=True), "number c above 0"),
        (lambda: Equations("t x(t - 1)", "x", delays=True), "uses 't'"),
        (lambda: Equations(["x(t - 1)", "1"], ["x", "t"], delays=True), "Set `time`"),
        (lambda: Equations("x(t - 1)", "x", delays=True, discrete=True), "not a map"),
        (lambda: LOGISTIC([[1], [2]]), "time of each row"),
        (lambda: LOGISTIC.to_keras(), r"Keras.*x\(t - 1.5\)"),
    ],
)
def test_a_mistake_is_named(mistake, message):
    with pytest.raises(ValueError, match=message):
        mistake()
