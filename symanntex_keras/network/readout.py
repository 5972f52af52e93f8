"""Read a network out as SymPy expressions."""

from collections.abc import Callable, Iterable
from functools import cache
from typing import Any

import keras
import numpy as np
import sympy as sp
from keras import layers
from scipy.special import expit

from symanntex_keras.network.agreement import check_agreement, trial_rows
from symanntex_keras.network.differences import AppendDerivatives, derivatives_in
from symanntex_keras.network.formula import Formula
from symanntex_keras.network.graph import propagate
from symanntex_keras.network.layers import (
    AppendConstant,
    CommonOps,
    LinearComb,
    PolyComb,
    SimpleProduct,
)
from symanntex_keras.network.signature import Columns, places, structure_of
from symanntex_keras.operators import OPERATORS, TINY, Operator
from symanntex_keras.symbolic import tree
from symanntex_keras.symbolic.equations import Equations

# Each stack repeats all earlier ones in every unit. Past this, SymPy takes minutes.
MAX_NODES = 1_000_000

_OWN = (AppendConstant, AppendDerivatives, CommonOps, Formula, LinearComb, PolyComb, SimpleProduct)
_STOCK = (
    layers.Activation,
    layers.Add,
    layers.BatchNormalization,
    layers.Concatenate,
    layers.Dense,
    layers.Dropout,
    layers.Identity,
    layers.Multiply,
    layers.Normalization,
    layers.Rescaling,
    layers.Subtract,
)


def to_equations(
    model: keras.Model,
    names: Iterable[str] | None = None,
    *,
    inputs: Iterable[str] = (),
    time: str | None = None,
    discrete: bool = False,
    targets: Iterable[str] | None = None,
) -> Equations:
    """The network itself as equations, neither expanded nor rounded.

    With as many outputs as states, they are the states' derivatives. Otherwise they are targets
    called y0, y1 and so on. A model from `Equations.to_keras` keeps its kind and its names. The
    result is checked against the model on a few rows. A model that starts with
    `AppendDerivatives` gives equations in space, and `names` are then its fields.

    Args:
        model: A model made of this library's layers, `Dense`, `Activation`, `Concatenate`, `Add`,
            `Subtract`, `Multiply`, `Normalization`, `Rescaling`, `BatchNormalization`, `Dropout`
            and `Identity`. It is read as it predicts, not as it trains.
        names: The input columns, in order. Those of `inputs` and `time` may be left out if they
            come last. A dictionary of inputs is matched to the names by its keys.
        inputs: The columns that are sampled inputs, not states.
        time: The column that is time.
        discrete: The outputs are the next state, not the derivative.
        targets: The names of the outputs, when they are not derivatives of the states.

    Example:
        >>> layer = sx.LinearComb(kernel_initializer="ones")
        >>> model = keras.Sequential([keras.Input((2,)), layer])
        >>> print(sx.to_equations(model, ["x"], inputs=["u"]))
        dx/dt = x + u
    """
    columns = Columns.of(model, names, inputs=inputs, time=time, discrete=discrete, targets=targets)
    expressions = read_out(model, columns)

    @cache
    def size(expr: sp.Expr) -> int:
        return 1 + sum(map(size, expr.args))

    if sum(map(size, expressions)) > MAX_NODES:
        raise ValueError(
            f"Written out, this network has more than {MAX_NODES:,} symbols. Use fewer stacks or "
            "layers, or let `AICSelection` round it."
        )
    verify(model, columns, expressions, trial_rows(len(columns.names)))
    return columns.equations(expressions)


def read_out(model: keras.Model, columns: Columns, read: Callable | None = None) -> list[sp.Expr]:
    """One expression for each output column. Equal parts are shared, so any depth is cheap.

    `read` may stand in for `read_layer`.
    """
    symbols = list(map(tree.symbol, columns.names))
    inputs = [[symbols[i] for i in own] for own in places(model, "inputs", columns.names)]
    outputs = propagate(model, inputs, read or read_layer)
    expressions = [expr for output in outputs for expr in output]
    return [expressions[i] for i in _output_order(model, columns)]


def predict(model: keras.Model, columns: Columns, x: np.ndarray) -> np.ndarray:
    """The model's outputs (rows, outputs) on a table (rows, columns)."""
    tables = [x[:, own] for own in places(model, "inputs", columns.names)]
    if derivatives := derivatives_in(model):
        # The table has the derivatives already.
        def apply(layer: Any, values: list) -> Any:
            whole = keras.ops.convert_to_tensor(x, layer.compute_dtype)
            return whole if layer is derivatives else layer(values if values[1:] else values[0])

        outputs = propagate(model, tables, apply)
    else:
        outputs = model(keras.tree.pack_sequence_as(structure_of(model, "inputs"), tables))
    arrays = [
        keras.ops.convert_to_numpy(part).astype(float) for part in keras.tree.flatten(outputs)
    ]
    return np.hstack(arrays)[:, _output_order(model, columns)]


def verify(model: keras.Model, columns: Columns, expressions: list[sp.Expr], x: np.ndarray) -> None:
    """Refuse expressions that differ from the model on the rows (rows, columns)."""
    half = any(dtype.endswith("16") for dtype in _dtypes(model))
    check_agreement(expressions, columns.names, x, predict(model, columns, x), half)


def _dtypes(layer: keras.Layer) -> set[str]:
    return {layer.compute_dtype}.union(*map(_dtypes, getattr(layer, "layers", ())))


def _output_order(model: keras.Model, columns: Columns) -> np.ndarray:
    labels = columns.options["targets"] or columns.states
    return np.argsort([i for own in places(model, "outputs", labels) for i in own])


def floats(values: Any) -> np.ndarray:
    """A variable, a tensor or plain numbers as a float64 array."""
    # `ops.convert_to_numpy` would round plain numbers through float32.
    tensor = keras.ops.is_tensor(values) or isinstance(values, keras.Variable)
    return np.asarray(keras.ops.convert_to_numpy(values) if tensor else values, float)


def read_layer(
    layer: Any, inputs: list[list[sp.Expr]], entries: Callable[[Any], np.ndarray] = floats
) -> list[sp.Expr]:
    """A layer's output columns. `entries` gives a variable's numbers, or symbols in their place."""
    _check_readable(layer)
    terms = [term for group in inputs for term in group]
    weights = list(map(entries, layer.weights))
    if not all(np.isfinite(floats(weight)).all() for weight in layer.weights):
        raise ValueError(
            f"The weights of {layer.name!r} are not finite: training diverged. "
            "Lower the learning rate, use fewer stacks, or scale the data nearer to 1."
        )
    match layer:
        case AppendConstant():
            return [*terms, tree.number(layer.value)]
        case AppendDerivatives():
            if not all(type(term) is sp.Symbol for term in terms):
                raise ValueError(f"{layer.name!r} can be read out only as a model's first layer.")
            partials = layer.partials([term.name for term in terms])
            return [*terms, *(tree.symbol(each.label) for each in partials)]
        case Formula():
            return layer.read(terms, map(_entry, weights[0] if weights else ()))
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
        case layers.Dense():
            sums = [_weighted_sum(unit, terms) for unit in entries(layer.kernel).T]
            biases = entries(layer.bias) if layer.use_bias else np.zeros(len(sums))
            return _activate(layer, list(map(tree.add, sums, map(_entry, biases))))
        case layers.Activation():
            return _activate(layer, terms)
        case layers.Add() | layers.Subtract() | layers.Multiply():
            return _merge(layer, inputs)
        case layers.Rescaling():
            return _affine(terms, scale=layer.scale, after=layer.offset)
        case layers.Normalization() | layers.BatchNormalization():
            return _normalize(layer, terms)
    return terms


def _check_readable(layer: Any) -> None:
    kind = next((kind for kind in (*_OWN, *_STOCK) if isinstance(layer, kind)), None)
    methods = ("__call__", "call", "combine")
    if not isinstance(layer, keras.Layer):
        reason = "It is arithmetic on tensors. Use a layer, such as `layers.Add` or `Rescaling`."
    elif kind is None:
        known = ", ".join(kind.__name__ for kind in _STOCK)
        reason = f"Only this library's layers have a formula, and Keras's {known}."
    elif any(getattr(type(layer), name, None) is not getattr(kind, name, None) for name in methods):
        reason = f"It changes what `{kind.__name__}` computes."
    elif layer.quantization_mode:
        reason = "It is quantized. Read the model out before you quantize it."
    elif kind is layers.Concatenate and layer.axis not in (-1, 1):
        reason = "It does not join columns."
    else:
        return
    raise ValueError(f"Cannot read out the layer {layer.name!r} ({type(layer).__name__}). {reason}")


def _entry(weight: Any) -> sp.Expr:
    return weight if isinstance(weight, sp.Expr) else tree.number(weight)


def _affine(terms: list[sp.Expr], before: Any = 0, scale: Any = 1, after: Any = 0) -> list[sp.Expr]:
    """`(terms + before) * scale + after`, with one number for all terms or one for each."""
    numbers = (np.broadcast_to(floats(part).ravel(), len(terms)) for part in (before, scale, after))
    shifts, scales, offsets = (map(tree.number, part) for part in numbers)
    scaled = map(tree.multiply, map(tree.add, terms, shifts), scales)
    return list(map(tree.add, scaled, offsets))


def _normalize(layer: Any, terms: list[sp.Expr]) -> list[sp.Expr]:
    if isinstance(layer, layers.BatchNormalization):
        scale = floats(layer.gamma) if layer.scale else 1
        scale = scale / np.sqrt(floats(layer.moving_variance) + layer.epsilon)
        return _affine(terms, -floats(layer.moving_mean), scale, layer.beta if layer.center else 0)
    spread = np.maximum(np.sqrt(floats(layer.variance)), keras.config.epsilon())
    if layer.invert:
        return _affine(terms, scale=spread, after=layer.mean)
    return _affine(terms, -floats(layer.mean), 1 / spread)


def _merge(layer: Any, inputs: list[list[sp.Expr]]) -> list[sp.Expr]:
    width = max(map(len, inputs))
    groups = [group * (width // len(group)) for group in inputs]
    if isinstance(layer, layers.Subtract):
        groups[1] = _affine(groups[1], scale=-1)
    return list(map(tree.multiply if isinstance(layer, layers.Multiply) else tree.add, *groups))


def _activate(layer: Any, terms: list[sp.Expr]) -> list[sp.Expr]:
    if layer.activation is keras.activations.linear:
        return terms
    for activation, name in (("relu", "relu"), ("tanh", "tanh"), ("exponential", "exp")):
        if layer.activation is keras.activations.get(activation):
            return [_apply(OPERATORS[name], term) for term in terms]
    raise ValueError(
        f"Cannot read out the activation of {layer.name!r}. "
        "Use none, 'relu', 'tanh' or 'exponential', or a `CommonOps` with your own operator."
    )


def _weighted_sum(weights: np.ndarray, terms: list[sp.Expr]) -> sp.Expr:
    pairs = zip(weights, terms, strict=True)
    return tree.add(*(tree.multiply(_entry(weight), term) for weight, term in pairs))


def _powers(exponents: np.ndarray, terms: list[sp.Expr]) -> sp.Expr:
    return tree.multiply(
        *(
            tree.power(_magnitude(term), _entry(exponent))
            for exponent, term in zip(exponents, terms, strict=True)
            if exponent
        )
    )


def _gated_product(logits: np.ndarray, terms: list[sp.Expr]) -> sp.Expr:
    return tree.multiply(
        *(
            _weighted_sum(_gate(logit), [term, sp.S.One])
            for logit, term in zip(logits, terms, strict=True)
        )
    )


def _gate(logit: Any) -> np.ndarray:
    """How far a gate is open, and how far shut. Far enough out, these are exactly 0 and 1."""
    shut = (1 - sp.tanh(logit / 2)) / 2 if isinstance(logit, sp.Expr) else expit(-logit)
    return np.array([1 - shut, 1 - (1 - shut)])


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
