"""Read a network out as SymPy expressions."""

from collections.abc import Iterable, Sequence
from functools import cache
from typing import Any

import keras
import numpy as np
import sympy as sp
from scipy.special import expit

from symanntex_keras.checks import as_names, check_names
from symanntex_keras.network.formula import Formula
from symanntex_keras.network.graph import propagate
from symanntex_keras.network.layers import (
    AppendConstant,
    CommonOps,
    LinearComb,
    PolyComb,
    SimpleProduct,
)
from symanntex_keras.operators import OPERATORS, TINY, Operator
from symanntex_keras.symbolic import tree
from symanntex_keras.symbolic.equations import Equations

# Each stack repeats all earlier ones in every unit. Past this, SymPy takes minutes.
MAX_NODES = 1_000_000


def to_equations(model: keras.Model, names: Iterable[str] | None = None) -> Equations:
    """The network itself as equations, neither expanded nor rounded.

    With as many outputs as inputs, they are the inputs' derivatives. Otherwise they are targets
    called y0, y1 and so on.

    Args:
        model: Any model made of this library's layers, `Dense` and `Concatenate`.
        names: One name for each input column.

    Example:
        >>> layer = sx.LinearComb(kernel_initializer="ones")
        >>> model = keras.Sequential([keras.Input((1,)), layer])
        >>> print(sx.to_equations(model, ["x"]))
        dx/dt = x
    """
    names = check_names(names, count_columns(model, "inputs"))
    expressions = read_out(model, names)

    @cache
    def size(expr: sp.Expr) -> int:
        return 1 + sum(map(size, expr.args))

    if sum(map(size, expressions)) > MAX_NODES:
        raise ValueError(
            f"Written out, this network has more than {MAX_NODES:,} symbols. Use fewer stacks or "
            "layers, or let `AICSelection` round it."
        )
    return as_equations(expressions, names)


def as_equations(expressions: Sequence[sp.Expr], names: Iterable[str]) -> Equations:
    """Equations for the derivatives, or for numbered targets if the counts differ."""
    names = as_names(names)
    if len(expressions) == len(names):
        return Equations(expressions, names)
    stem = "y"
    while any(f"{stem}{index}" in names for index in range(len(expressions))):
        stem += "_"
    return Equations(expressions, names, targets=[f"{stem}{i}" for i in range(len(expressions))])


def count_columns(model: keras.Model, side: str) -> int:
    """The total width of a model's "inputs" or "outputs"."""
    tensors = getattr(model, side, None)
    if not tensors or any(len(tensor.shape) != 2 for tensor in tensors):
        raise ValueError(
            f"Only a model whose {side} have a known shape (batch, columns) can be read out. Use "
            "`build_model`, a functional model, or a `Sequential` that starts with `keras.Input`."
        )
    return sum(tensor.shape[-1] for tensor in tensors)


def read_out(model: keras.Model, names: Sequence[str]) -> list[sp.Expr]:
    """One expression for each output column. Equal parts are shared, so any depth is cheap."""
    symbols = map(tree.symbol, names)
    inputs = [[next(symbols) for _ in range(tensor.shape[-1])] for tensor in model.inputs]
    return [expr for output in propagate(model, inputs, _read_layer) for expr in output]


def _read_layer(layer: Any, inputs: list[list[sp.Expr]]) -> list[sp.Expr]:
    terms = [term for group in inputs for term in group]
    weights = [np.asarray(weight.numpy(), float) for weight in getattr(layer, "weights", ())]
    if not all(np.isfinite(weight).all() for weight in weights):
        raise ValueError(
            f"The weights of {layer.name!r} are not finite: training diverged. "
            "Lower the learning rate, use fewer stacks, or scale the data nearer to 1."
        )
    match layer:
        case keras.layers.Concatenate(axis=-1 | 1):
            return terms
        case AppendConstant():
            return [*terms, tree.number(layer.value)]
        case Formula():
            return layer.read(terms)
        case LinearComb():
            return [_weighted_sum(unit, terms) for unit in weights[0].T]
        case PolyComb():
            return [_powers(unit, terms) for unit in weights[0].T]
        case SimpleProduct():
            return [_gated_product(unit, terms) for unit in weights[0].T]
        case CommonOps():
            arguments = [_weighted_sum(unit, terms) for unit in weights[0].T]
            return [
                _weighted_sum(shares, [_apply(operator, argument) for operator in layer.operators])
                for argument, shares in zip(arguments, weights[1].T, strict=True)
            ]
        case keras.layers.Dense():
            return _dense(layer, terms)
    raise ValueError(
        f"Cannot read out the layer {layer.name!r} ({type(layer).__name__}). "
        "Only this library's layers, `Dense` and `Concatenate` have a formula."
    )


def _dense(layer: keras.layers.Dense, terms: list[sp.Expr]) -> list[sp.Expr]:
    kernel = keras.ops.convert_to_numpy(layer.kernel)
    if layer.use_bias:
        kernel, terms = np.vstack([kernel, layer.bias.numpy()]), [*terms, sp.S.One]
    sums = [_weighted_sum(unit, terms) for unit in kernel.T]
    if layer.activation is keras.activations.linear:
        return sums
    for activation, name in (("relu", "relu"), ("tanh", "tanh"), ("exponential", "exp")):
        if layer.activation is keras.activations.get(activation):
            return [_apply(OPERATORS[name], argument) for argument in sums]
    raise ValueError(
        f"Cannot read out the activation of {layer.name!r}. "
        "Use none, 'relu', 'tanh' or 'exponential', or a `CommonOps` with your own operator."
    )


def _weighted_sum(weights: np.ndarray, terms: list[sp.Expr]) -> sp.Expr:
    pairs = zip(weights, terms, strict=True)
    return tree.add(*(tree.multiply(tree.number(weight), term) for weight, term in pairs))


def _powers(exponents: np.ndarray, terms: list[sp.Expr]) -> sp.Expr:
    return tree.multiply(
        *(
            tree.power(_magnitude(term), tree.number(exponent))
            for exponent, term in zip(exponents, terms, strict=True)
            if exponent
        )
    )


def _gated_product(logits: np.ndarray, terms: list[sp.Expr]) -> sp.Expr:
    return tree.multiply(
        *(
            _weighted_sum(expit([logit, -logit]), [term, sp.S.One])
            for logit, term in zip(logits, terms, strict=True)
        )
    )


def _apply(operator: Operator, argument: sp.Expr) -> sp.Expr:
    argument = _magnitude(argument) if operator.positive else argument
    if not argument.is_Number:
        return tree.call(operator, argument)
    has_pole = argument == 0 and not operator.sympy(argument).is_finite
    return tree.number(float(operator.numpy(np.array(TINY if has_pole else float(argument)))))


def _magnitude(term: sp.Expr) -> sp.Expr:
    # A pruned unit is exactly zero, and the layers take that for a tiny number.
    if term.is_Number:
        return abs(term) or tree.number(TINY)
    return tree.call(OPERATORS["abs"], term)
