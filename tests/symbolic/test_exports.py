import numpy as np
import pytest
import sympy as sp

from symanntex_keras import Equations


def exported(equations):
    module = {}
    exec(equations.to_python(), module)
    return module["equations"]


@pytest.mark.parametrize(
    "text",
    [
        *["3", "-x^2", "2^-x^2", "(x^2)^u", "8/3 x/(u t)", "1/(1 + 1/x)", "-(x - u)", "x^(1/3)"],
        *["relu(x - 1) sign(u - 1) sqrt(t)", "pi exp(1) log(x) tanh(u) cos(t)", "abs(x - 1)^1e-5"],
    ],
)
def test_the_python_export_computes_what_the_equations_do(text):
    equations = Equations(text, "x", inputs="u", time="t")
    x, u, t = np.random.default_rng(0).uniform(0.5, 2, (3, 9))
    function = exported(equations)
    np.testing.assert_allclose(function(x[:, None], u, t), equations(x, u, t), rtol=1e-14)
    np.testing.assert_allclose(function(x[:1], u[0], t[0]), equations(x, u, t)[0], rtol=1e-14)


def test_no_name_becomes_code():
    names = ["numpy", "lambda", "_1", "columns", '"""; 1/0 #', "a\n1/0", "{x}", "ﬁ", "fi", "t"]
    equations = Equations([sp.sin(sp.Symbol(name)) for name in names], names)
    x = np.arange(len(names))
    np.testing.assert_allclose(exported(equations)(x), np.sin(x))


def test_a_function_outside_the_table_exports_only_if_numpy_has_it():
    x = sp.Symbol("lambda")
    assert exported(Equations([sp.atan(x)], "lambda"))([1.0]) == pytest.approx(np.pi / 4)
    with pytest.raises(ValueError, match="NumPy has no function for erf"):
        Equations([sp.erf(x)], "lambda").to_python()


def test_latex_is_an_aligned_system_that_notebooks_show():
    equations = Equations(["x_dot", "-8/3 x + 1e-9 abs(x)^1.5/(1 + x)"], ["x", "x_dot"])
    assert equations.latex().splitlines() == [
        r"\begin{aligned}",
        r"\frac{dx}{dt} &= \dot{x} \\",
        r"\frac{d\dot{x}}{dt} &= -\frac{8}{3}\,x"
        r" + \frac{1 \times 10^{-9}\,\left|x\right|^{1.5}}{1 + x}",
        r"\end{aligned}",
    ]
    assert equations._repr_latex_() == f"$${equations.latex()}$$"


@pytest.mark.parametrize(
    ("name", "latex"),
    [
        ("E", "E"),
        ("x1", "x_{1}"),
        ("lambda", r"{\lambda}"),
        ("θ", r"{\theta}"),
        ("in_bed", r"\mathrm{in\_bed}"),
        ("a$b_%", r"\left[\mathrm{a\$b\_\%}\right]"),
        (r"\input{x}", r"\left[\mathrm{{\backslash}input\{x\}}\right]"),
    ],
)
def test_a_name_is_text_in_latex(name, latex):
    assert Equations("0", "w", targets=[name]).latex().splitlines()[1] == f"{latex} &= 0"
