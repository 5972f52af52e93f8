import contextlib

import pytest
import sympy as sp
from hypothesis import given, settings
from hypothesis import strategies as st

from symanntex_keras.symbolic.parser import MAX_DEPTH, MAX_LENGTH, parse
from symanntex_keras.symbolic.printing import format_expression

x, y, k = sp.symbols("x y k", real=True)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("-k*x + 2", -k * x + 2),
        ("-8/3 x + x y", sp.Rational(-8, 3) * x + x * y),
        ("-x**2", -(x**2)),
        ("2^3^2", 512),
        ("x^-2", x**-2),
        ("x/y/k", x / y / k),
        ("x/(2 y)", x / (2 * y)),
        ("x - -y", x + y),
        ("x(1 - y)", x * (1 - y)),
        ("1.5e-3x", 0.0015 * x),
        ("sin(pi x) + abs(y) + relu(k)", sp.sin(sp.pi * x) + abs(y) + sp.Max(k, 0)),
        ("sqrt(x) reciprocal(y)", sp.sqrt(x) / y),
    ],
)
def test_arithmetic_has_its_usual_meaning(text, expected):
    assert parse(text, ["x", "y"]) == expected


@pytest.mark.parametrize("word", ["E", "I", "N", "S", "lambda", "gamma", "θ"])
def test_words_that_sympy_or_python_reserve_are_plain_symbols(word):
    assert parse(f"{word}*x", ["x"]) == sp.Symbol(word, real=True) * x


@pytest.mark.parametrize("name", ["angle (rad)", "a$b_%", "x [m]", "2nd", "in", "pi", "sin"])
def test_an_awkward_name_is_read_as_it_is_written(name):
    symbol = sp.Symbol(name, real=True)
    assert parse(f"-k*sin({name}) + {name}**2", [name]) == -k * sp.sin(symbol) + symbol**2


def test_a_name_that_reads_as_arithmetic_needs_brackets():
    names = ["x", "y", "x-y", "2"]
    assert parse("x-y + 2", names) == x - y + 2
    assert parse("[x-y] [2]", names) == sp.Symbol("x-y", real=True) * sp.Symbol("2", real=True)


@pytest.mark.parametrize(
    "text",
    [
        *["", "x +", "(x", "x)", "2 3", "sin x", "sin(x, y)", "x < 1", "x = 1", "[x]", "x;y"],
        *["__import__('os')", "import os", "x.real", "lambda: 0", "x if y else k", "open(x)"],
        *["1/0", "1e999", "nan", "(-1)^0.5", "9**9**9", "9" * 5000, "1e200*1e200", "x + ..."],
        "(" * (MAX_DEPTH + 1) + "x" + ")" * (MAX_DEPTH + 1),
        "-" * 1000 + "x",
        "x^" * 1000 + "x",
        "x+" * MAX_LENGTH + "x",
    ],
    ids=lambda text: text[:20],
)
def test_anything_but_mathematics_within_the_limits_is_refused(text):
    with pytest.raises(ValueError, match="Cannot read the expression"):
        parse(text, ["x", "y"])


@pytest.mark.parametrize("layer", ["exp({})", "relu(1 - {})", "abs({})^9", "1/(x + {})", "9^({})"])
def test_the_deepest_text_is_read_and_printed_without_being_worked_out(layer):
    text = "pi"
    for _ in range(MAX_DEPTH // 2 - 1):
        text = layer.format(text)
    assert parse(format_expression(parse(text))) == parse(text)


PIECES = st.sampled_from(
    [*"xy9(()) +-*/^.[]", "**", "0", "0.5", "1e308", "pi", "exp(", "relu(", "sqrt(", "log(", "a b"]
)


@settings(derandomize=True, deadline=None, max_examples=1500, database=None)
@given(st.text() | st.lists(PIECES, max_size=12).map("".join), st.lists(st.text(), max_size=2))
def test_any_text_gives_an_expression_or_a_value_error(text, names):
    with contextlib.suppress(ValueError):
        assert isinstance(parse(text, ["x", *names]), sp.Expr)
