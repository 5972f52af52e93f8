"""The one table of operators, shared by the layers, the search, the parser and the exports."""

from collections.abc import Callable, Iterable
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np
import sympy as sp
from keras import backend, ops

# Keeps logarithms, roots and their gradients finite in float32 at an exact zero.
TINY = 1e-12
# exp(30) is 1e13, so its square still fits in float32.
LARGEST_EXPONENT = 30.0
# The exponent range of float64 is eight times as wide, and the guards stand that much further out.
FLOAT64_REACH = 8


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
        >>> arctan = Operator("arctan", ops.arctan, np.arctan, lambda x: 1 / (1 + x**2), sp.atan)
        >>> layer = CommonOps(operators=("sin", arctan))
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
        if BUILT_IN.get(self.name) is self:
            return get_operator, (self.name,)
        return super().__reduce_ex__(protocol)


def constant_like(value: Any, x: Any) -> Any:
    """A tensor in the dtype of `x`. Keras would round a bare number through float32."""
    return ops.convert_to_tensor(value, backend.standardize_dtype(x.dtype))


def smallest(x: Any) -> Any:
    """The magnitude below which the guards take an entry of the tensor `x` for zero."""
    return constant_like(TINY ** _reach(x), x)


def largest(x: Any) -> Any:
    """The magnitude at which exponentials and products of the tensor `x` level off."""
    return constant_like(np.exp(LARGEST_EXPONENT * _reach(x)), x)


def bounded_exp(x: Any) -> Any:
    """The exponential of a tensor, levelling off before its gradient can overflow."""
    return ops.exp(ops.minimum(x, LARGEST_EXPONENT * _reach(x)))


def _reach(x: Any) -> int:
    return FLOAT64_REACH if backend.standardize_dtype(x.dtype) == "float64" else 1


def _away_from_zero(x: Any) -> Any:
    return ops.where(ops.abs(x) < smallest(x), smallest(x), x)


BUILT_IN = {
    operator.name: operator
    for operator in (
        Operator("exp", bounded_exp, np.exp, np.exp, sp.exp),
        Operator("sin", ops.sin, np.sin, np.cos, sp.sin),
        Operator("sign", ops.sign, np.sign, np.zeros_like, sp.sign, scale_free=True),
        Operator("cos", ops.cos, np.cos, lambda x: -np.sin(x), sp.cos),
        Operator("tanh", ops.tanh, np.tanh, lambda x: 1 - np.tanh(x) ** 2, sp.tanh),
        Operator(
            "log",
            lambda x: ops.log(_away_from_zero(x)),
            np.log,
            np.reciprocal,
            sp.log,
            positive=True,
            scale_free=True,
        ),
        Operator(
            "sqrt",
            lambda x: ops.sqrt(_away_from_zero(x)),
            np.sqrt,
            lambda x: 0.5 / np.sqrt(x),
            sp.sqrt,
            positive=True,
            scale_free=True,
        ),
        Operator("abs", ops.abs, np.abs, np.sign, sp.Abs, scale_free=True),
        Operator(
            "reciprocal",
            lambda x: ops.reciprocal(_away_from_zero(x)),
            np.reciprocal,
            lambda x: -1 / x**2,
            lambda x: 1 / x,
            scale_free=True,
        ),
        Operator(
            "relu",
            ops.relu,
            lambda x: np.maximum(x, 0.0),
            lambda x: np.heaviside(x, 0.0),
            lambda x: sp.Max(x, 0),
            scale_free=True,
        ),
    )
}
OPERATORS = dict(BUILT_IN)


def register_operator(operator: Operator) -> Operator:
    """Make an operator known by its name, so that files that use it can be loaded.

    Example:
        >>> arctan = Operator("arctan", ops.arctan, np.arctan, lambda x: 1 / (1 + x**2), sp.atan)
        >>> register_operator(arctan)
        Operator('arctan')
    """
    if BUILT_IN.get(operator.name, operator) is not operator:
        raise ValueError(f"{operator.name!r} is a built-in operator. Give yours another name.")
    OPERATORS[operator.name] = operator
    return operator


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
