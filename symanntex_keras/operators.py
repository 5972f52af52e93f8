"""The one table of operators, shared by the layers, the search, the parser and the exports."""

import itertools
import re
import warnings
from collections.abc import Callable, Collection, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import KW_ONLY, dataclass, replace
from importlib import import_module
from typing import Any

import numpy as np
import sympy as sp
from sympy.core.function import AppliedUndef

# Keeps logarithms, roots and their gradients finite in float32 at an exact zero.
TINY = 1e-12
# exp(30) is 1e13, so its square still fits in float32.
LARGEST_EXPONENT = 30.0
# The limits above suit float32. For another dtype they are raised to this power.
LIMIT_POWERS = {"float64": 8, "float16": 1 / 4}
# The points at which two operators with the same name are compared.
_PROBES = np.array([-2.3, -0.6, 0.2, 0.7, 1.9, 11.0])


@dataclass(frozen=True, eq=False, repr=False)
class Operator:
    """A function of one argument, in each form that the library needs.

    Args:
        name: An identifier. Saved files refer to the operator by it.
        keras: The function on a tensor of any shape, written in `keras.ops`.
        numpy: The function on an array of any shape.
        derivative: Its derivative on an array of any shape.
        sympy: The function on a SymPy expression.
        positive: The function is real for positive arguments only, so the layers and the search
            apply it to the absolute value, and say so in the equations.
        scale_free: Scaling the argument only scales or shifts the result, as with `abs`.

    Example:
        >>> expm1 = sx.Operator("expm1", keras.ops.expm1, np.expm1, np.exp, lambda x: sp.exp(x) - 1)
        >>> sx.CommonOps(operators=("sin", expm1)).operators
        (Operator('sin'), Operator('expm1'))
    """

    name: str
    keras: Callable[[Any], Any]
    numpy: Callable[[np.ndarray], np.ndarray]
    derivative: Callable[[np.ndarray], np.ndarray]
    sympy: Callable[[sp.Expr], sp.Expr]
    _: KW_ONLY
    positive: bool = False
    scale_free: bool = False

    def __post_init__(self) -> None:
        if not (isinstance(self.name, str) and self.name.isidentifier()):
            raise ValueError(
                f"An operator's name must be an identifier such as 'softplus', not {self.name!r}."
            )

    def __repr__(self) -> str:
        return f"Operator({self.name!r})"

    def __deepcopy__(self, memo: dict) -> "Operator":
        # Operators compare by identity, and scikit-learn's `clone` copies every parameter.
        return self

    def __reduce_ex__(self, protocol: Any) -> Any:
        # The table's lambdas do not pickle, but every process has the table.
        if self in (*BUILT_IN.values(), *REPLACEABLE.values()):
            return _provided, (self.name,)
        return super().__reduce_ex__(protocol)


def _provided(name: str) -> Operator:
    return (BUILT_IN | REPLACEABLE)[name]


def limit_power(x: Any) -> float:
    """The power to which the float32 limits are raised for this tensor's dtype."""
    return LIMIT_POWERS.get(import_module("keras").backend.standardize_dtype(x.dtype), 1)


def _keras(name: str) -> Callable[[Any], Any]:
    """A function of `keras.ops`, which imports Keras only when it is called."""
    return lambda x: getattr(import_module("keras").ops, name)(x)


def _finite(name: str) -> Callable[[Any], Any]:
    """Like `_keras`, with the argument kept away from overflow and from a pole at zero."""

    def function(x: Any) -> Any:
        keras = import_module("keras")
        x = keras.ops.convert_to_tensor(x)
        if name == "exp":
            return keras.ops.exp(keras.ops.minimum(x, LARGEST_EXPONENT * limit_power(x)))
        tiny = keras.ops.convert_to_tensor(
            TINY ** limit_power(x), keras.backend.standardize_dtype(x.dtype)
        )
        return _keras(name)(keras.ops.where(keras.ops.abs(x) < tiny, tiny, x))

    return function


def unguarded(operator: Operator) -> Callable[[Any], Any]:
    """An operator's Keras function without those limits, for exact equations."""
    return _keras(operator.name) if operator in BUILT_IN.values() else operator.keras


def _table(*operators: Operator) -> dict[str, Operator]:
    return {operator.name: operator for operator in operators}


BUILT_IN = _table(
    Operator("exp", _finite("exp"), np.exp, np.exp, sp.exp),
    Operator("sin", _keras("sin"), np.sin, np.cos, sp.sin),
    Operator("sign", _keras("sign"), np.sign, np.zeros_like, sp.sign, scale_free=True),
    Operator("cos", _keras("cos"), np.cos, lambda x: -np.sin(x), sp.cos),
    Operator("tanh", _keras("tanh"), np.tanh, lambda x: 1 - np.tanh(x) ** 2, sp.tanh),
    Operator("log", _finite("log"), np.log, np.reciprocal, sp.log, positive=True, scale_free=True),
    Operator(
        "sqrt",
        _finite("sqrt"),
        np.sqrt,
        lambda x: 0.5 / np.sqrt(x),
        sp.sqrt,
        positive=True,
        scale_free=True,
    ),
    Operator("abs", _keras("abs"), np.abs, np.sign, sp.Abs, scale_free=True),
    Operator(
        "reciprocal",
        _finite("reciprocal"),
        np.reciprocal,
        lambda x: -1 / x**2,
        lambda x: 1 / x,
        scale_free=True,
    ),
    Operator(
        "relu",
        _keras("relu"),
        lambda x: np.maximum(x, 0.0),
        lambda x: np.heaviside(x, 0.0),
        lambda x: sp.Max(x, 0),
        scale_free=True,
    ),
)
# Release 0.1.0 left these names to users, so a user's own operator may still take them.
REPLACEABLE = _table(
    Operator("tan", _keras("tan"), np.tan, lambda x: 1 + np.tan(x) ** 2, sp.tan),
    Operator("arctan", _keras("arctan"), np.arctan, lambda x: 1 / (1 + x**2), sp.atan),
    Operator("arcsin", _keras("arcsin"), np.arcsin, lambda x: 1 / np.sqrt(1 - x**2), sp.asin),
    Operator("sinh", _keras("sinh"), np.sinh, np.cosh, sp.sinh),
    Operator("cosh", _keras("cosh"), np.cosh, np.sinh, sp.cosh),
)
OPERATORS = BUILT_IN | REPLACEABLE
_BORROWED: ContextVar[tuple[Operator, ...]] = ContextVar("borrowed operators", default=())


def readable() -> dict[str, Operator]:
    """The operators that the parser accepts: the registered ones, and any from `borrowing`."""
    own = {each.name: each for each in _BORROWED.get() if each.name not in OPERATORS}
    return OPERATORS | own if own else OPERATORS


@contextmanager
def borrowing(operators: Any) -> Iterator[None]:
    """Let text name these operators' SymPy functions within a block, without registering them."""
    probe, own = sp.Dummy(real=True), []
    for operator in operators if isinstance(operators, Collection) else ():
        call = operator.sympy(probe) if isinstance(operator, Operator) else probe
        if call.args == (probe,) and all(each.sympy(probe) != call for each in OPERATORS.values()):
            own.append(replace(operator, name=call.func.__name__))
    token = _BORROWED.set(tuple(own))
    try:
        yield
    finally:
        _BORROWED.reset(token)


def register_operator(operator: Operator) -> Operator:
    """Make an operator known by its name, so that files that use it can be loaded.

    If a different function has the name, it moves to a name such as `squash_1`, with a warning.
    The models and `Equations` that use it keep it.

    Example:
        >>> slope = lambda x: 1 / np.hypot(1, x)
        >>> asinh = sx.Operator("asinh", keras.ops.arcsinh, np.arcsinh, slope, sp.asinh)
        >>> sx.register_operator(asinh)
        Operator('asinh')
    """
    if BUILT_IN.get(operator.name, operator) is not operator:
        raise ValueError(f"{operator.name!r} is a built-in operator. Give yours another name.")
    earlier = OPERATORS.get(operator.name, operator)
    if earlier is not operator and not _matches(earlier, fingerprint(operator)):
        _rename_earlier(earlier, operator)
    OPERATORS[operator.name] = operator
    # A SymPy function is printed under its first name in the table. The user's name is to win, so
    # the replaceable operators move to the end.
    for name, provided in REPLACEABLE.items():
        if OPERATORS.get(name) is provided:
            OPERATORS[name] = OPERATORS.pop(name)
    return operator


def fingerprint(operator: Operator) -> list[float | None]:
    """Some values of an operator, by which a saved model tells it from another of its name."""
    with np.errstate(all="ignore"):
        values = operator.numpy(np.abs(_PROBES) if operator.positive else _PROBES.copy())
    return [float(value) if np.isfinite(value) else None for value in values]


def find_operator(name: str, values: list[float | None] | None) -> Operator:
    """The operator that a saved model means, given its fingerprint if the model has one."""
    current = get_operator(name)
    former = [each for key, each in OPERATORS.items() if re.fullmatch(rf"{name}_\d+", key)]
    for candidate in (current, *former):
        if values is None or _matches(candidate, values):
            return candidate
    raise ValueError(
        f"The model was saved with another function under the name {name!r} than the one that "
        "has it now. Pass the original to `register_operator` first."
    )


def _matches(operator: Operator, values: list[float | None]) -> bool:
    own, other = np.array(fingerprint(operator), float), np.array(values, float)
    return own.shape == other.shape and np.allclose(own, other, 1e-6, 1e-12, equal_nan=True)


def _rename_earlier(earlier: Operator, newcomer: Operator) -> None:
    names = (f"{earlier.name}_{count}" for count in itertools.count(1))
    name = next(name for name in names if name not in OPERATORS)
    probe = sp.Dummy(real=True)
    form = newcomer.sympy(probe)
    if isinstance(form, AppliedUndef) and any(form == o.sympy(probe) for o in OPERATORS.values()):
        # SymPy identifies an undefined function by its name, and would confuse the two.
        object.__setattr__(newcomer, "sympy", sp.Function(form.name, successor_of=name))
    OPERATORS[name] = replace(earlier, name=name)
    if earlier not in REPLACEABLE.values():
        warnings.warn(
            f"A different operator was already called {earlier.name!r}. The models and equations "
            f"that use it keep it, and now print it as {name!r}. Give each its own name.",
            stacklevel=3,
        )


def get_operator(operator: str | Operator) -> Operator:
    """Return an operator itself, or the one registered under a name."""
    if isinstance(operator, Operator):
        return operator
    if not isinstance(operator, str) or operator not in OPERATORS:
        raise ValueError(
            f"Unknown operator {operator!r}. Choose from {', '.join(OPERATORS)}, "
            "or pass an `Operator` of your own to `register_operator` first."
        )
    return OPERATORS[operator]


def get_operators(operators: str | Iterable[str | Operator]) -> tuple[Operator, ...]:
    """Look up several operators; a lone name counts as one."""
    return tuple(map(get_operator, [operators] if isinstance(operators, str) else operators))
