"""Equations as a Keras layer, whose weights are their constants."""

import json
import re
from collections.abc import Iterable, Mapping, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any

import keras
import sympy as sp
from keras import ops

from symanntex_keras.checks import check_names
from symanntex_keras.network.guards import constant_like
from symanntex_keras.network.layers import fingerprints
from symanntex_keras.network.model import FastModel, unused_name
from symanntex_keras.operators import OPERATORS, find_operator
from symanntex_keras.symbolic import tree
from symanntex_keras.symbolic.evaluation import to_function
from symanntex_keras.symbolic.parser import parse
from symanntex_keras.symbolic.printing import Printer

if TYPE_CHECKING:
    from symanntex_keras.symbolic.equations import Equations

_KIND = ("inputs", "input_kinds", "time", "discrete", "targets", "units")


def to_keras(equations: "Equations", dtype: str | None, name: str | None) -> keras.Model:
    """A model from (batch, variables) to (batch, outputs): states, then inputs, then time.

    Example:
        >>> sx.Equations(["v", "-4*x - 0.1*v"], ["x", "v"]).to_keras().count_params()
        2
    """
    time = [] if equations.time is None else [equations.time]
    names = [*equations.names, *equations.inputs, *time]
    texts = [Printer(names).sum(expr) for expr in equations.sympy()]
    # A constant such as a year loses too much in float32, but JAX needs a global flag for more.
    default = "float64" if keras.backend.backend() == "tensorflow" else keras.config.floatx()
    kind = {key: getattr(equations, key) for key in _KIND}
    formula = Formula(texts, names, kind, dtype=dtype or default, name="formula")
    inputs = keras.Input((len(names),), dtype=formula.variable_dtype, name="x")
    return FastModel(inputs, formula(inputs), name=name or unused_name("equations"))


@keras.saving.register_keras_serializable("symanntex_keras")
class Formula(keras.layers.Layer):
    """Expressions in named columns, from (batch, names) to (batch, expressions).

    The weight `constants` holds every number but whole exponents and bare signs, which are part of
    a law's form: `x^2.01` is not even real for a negative x.

    Args:
        expressions: Text for the safe parser.
        names: The columns of the input.
        kind: The keyword arguments of the `Equations` that these came from.
    """

    def __init__(
        self,
        expressions: Iterable[str],
        names: Sequence[str],
        kind: Mapping | None = None,
        **kwargs: Any,
    ) -> None:
        super().__init__(**kwargs)
        # As text, which Keras neither tracks nor wraps.
        self._kind = json.dumps(kind)
        self.expressions = tuple(expressions)
        self.names = check_names(names, len(names))
        self.input_spec = keras.InputSpec(min_ndim=2, axes={-1: len(self.names)})
        values: list[float] = []
        self._templates = tuple(
            self._template(parse(text, self.names), values) for text in self.expressions
        )
        self._initial_values = tuple(values)
        called = {name for text in self.expressions for name in re.findall(r"(\w+)\(", text)}
        operators = [OPERATORS[name] for name in sorted(called & OPERATORS.keys())]
        self._fingerprints = json.dumps(fingerprints(operators))

    @property
    def kind(self) -> dict[str, Any] | None:
        """What the columns and the outputs are, if that is known."""
        return json.loads(self._kind)

    def build(self, input_shape: tuple) -> None:
        values = self._initial_values
        if values:
            self.constants = self.add_weight(
                name="constants",
                shape=(len(values),),
                initializer=lambda shape, dtype: ops.convert_to_tensor(list(values), dtype),
            )

    def call(self, inputs: Any) -> Any:
        columns = ops.unstack(ops.cast(inputs, self.compute_dtype), len(self.names), axis=-1)
        values = _slots(columns, ops.unstack(self.constants) if self.weights else [])
        zeros, tensor = ops.zeros_like(columns[0]), partial(constant_like, x=columns[0])
        functions = (to_function(expr, list(values), tensor=tensor) for expr in self._templates)
        return ops.stack([zeros + each(list(values.values())) for each in functions], axis=-1)

    def read(self, columns: Sequence[sp.Expr], constants: Iterable[sp.Expr]) -> list[sp.Expr]:
        """The expressions in terms of `columns`, with these in place of the weights."""
        values = _slots(columns, constants)
        return [tree.rebuild(template, values) for template in self._templates]

    def compute_output_shape(self, input_shape: tuple) -> tuple:
        return (*input_shape[:-1], len(self.expressions))

    def get_config(self) -> dict[str, Any]:
        own = {"expressions": list(self.expressions), "names": list(self.names), "kind": self.kind}
        return {**super().get_config(), **own, **json.loads(self._fingerprints)}

    @classmethod
    def from_config(cls, config: dict[str, Any]) -> "Formula":
        config = dict(config)
        for name, values in config.pop("fingerprints", {}).items():
            call = f"{find_operator(name, values).name}("
            texts = config["expressions"]
            config["expressions"] = [re.sub(rf"(?<![\w\[]){name}\(", call, text) for text in texts]
        return super().from_config(config)

    def _template(self, expr: sp.Expr, values: list[float]) -> sp.Expr:
        """Put slots in place of the columns and the constants, and collect the constants."""
        if expr.is_Symbol:
            if expr.name not in self.names:
                raise ValueError(f"{expr.name!r} is not among the names {list(self.names)}.")
            return tree.symbol(f"x{self.names.index(expr.name)}")
        if expr.is_Number:
            values.append(float(expr))
            return tree.symbol(f"c{len(values) - 1}")
        if expr.is_Atom:
            return expr
        parts = [
            part if _is_form(expr, position) else self._template(part, values)
            for position, part in enumerate(expr.args)
        ]
        return tree.assemble(expr.func, parts)


def _is_form(expr: sp.Expr, position: int) -> bool:
    """Whether an argument is a whole exponent, a bare sign, or the zero of `relu`."""
    part = expr.args[position]
    if expr.is_Pow:
        return position == 1 and part.is_Integer
    return (expr.is_Mul and part == -1) or (expr.func is sp.Max and part == 0)


def _slots(columns: Iterable, constants: Iterable) -> dict[str, Any]:
    parts = {"x": columns, "c": constants}
    return {f"{kind}{i}": value for kind in parts for i, value in enumerate(parts[kind])}
