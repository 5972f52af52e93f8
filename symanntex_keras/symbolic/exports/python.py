"""Equations as the source of a Python function that needs only NumPy."""

import keyword
from typing import TYPE_CHECKING

import sympy as sp
from sympy.printing.numpy import NumPyPrinter

from symanntex_keras.operators import BUILT_IN, OPERATORS
from symanntex_keras.symbolic import tree
from symanntex_keras.symbolic.drive import RightSides
from symanntex_keras.symbolic.exports.notation import meaning
from symanntex_keras.symbolic.printing import Printer

if TYPE_CHECKING:
    from symanntex_keras.symbolic.equations import Equations

_TEMPLATE = '''\
"""Equations from symanntex-keras."""

import numpy

STATES = {states!a}
INPUTS = {inputs!a}
OUTPUTS = {outputs!a}
{notes}{helpers}

def equations(x, u=None, t=None{arguments}):
    """Return the {meaning} ({axes}, outputs) for states x ({axes}, states)."""
    columns = list(numpy.moveaxis(numpy.asarray(x, dtype=float), -1, 0))
{more}    [{variables}] = columns
    outputs = [
{lines}    ]
    return numpy.stack(numpy.broadcast_arrays(*outputs, *columns)[: len(outputs)], axis=-1)
'''
_INPUTS = """\
    if u is None:
        raise ValueError("These equations have inputs. Pass u.")
    u = numpy.asarray(u, dtype=float).reshape({shape}, len(INPUTS))
    columns.extend(numpy.moveaxis(u, -1, 0))
"""
_KINDS = """\
# Between rows, a held input keeps its last value, and an impulse is 0. At its row, an impulse
# adds to the states its amount times the slope of the derivatives by that input.
INPUT_KINDS = {!a}
"""
_LAGS = """\
# The columns of `delayed`: a variable, and how long ago to read it.
DELAYED = {!a}
"""
_DELAYED = """\
    if delayed is None:
        raise ValueError("These equations have delays. Pass the past values as delayed.")
    delayed = numpy.asarray(delayed, dtype=float).reshape(*columns[0].shape, len(DELAYED))
    columns.extend(numpy.moveaxis(delayed, -1, 0))
"""
_AXES = """\
# The axes, and each derivative as a state and how often it is differentiated along each axis.
SPACE = {!a}
DERIVATIVES = {!a}
"""
_DIFFERENCES = '''

def differentiate(values, places, order, axis, periodic):
    """Finite differences of second order along one axis, which are one-sided at its ends."""
    reach, gaps = (order + 1) // 2, numpy.diff(places)
    period = gaps.sum() + (gaps[0] + gaps[-1]) / 2
    matrix = numpy.zeros((len(places), len(places)))
    for row, place in enumerate(places):
        near = numpy.arange(row - reach, row + reach + 1)
        if not periodic and (near[0] < 0 or near[-1] >= len(places)):
            near = numpy.arange(order + 2) + (0 if near[0] < 0 else len(places) - order - 2)
        laps, near = numpy.divmod(near, len(places))
        offsets = places[near] + laps * period - place
        size, powers = numpy.ptp(offsets), numpy.arange(len(near))
        wanted = (powers == order) * numpy.prod(powers[1 : order + 1]) / size**order
        matrix[row, near] = numpy.linalg.solve((offsets / size) ** powers[:, None], wanted)
    return numpy.moveaxis(numpy.moveaxis(values, axis, -1) @ matrix.T, -1, axis)
'''
_SPACE = """\
    if space is None:
        raise ValueError("These equations are in space. Pass each axis's places in space.")
    places = [numpy.asarray(space[axis], dtype=float) for axis in SPACE]
    for state, orders in DERIVATIVES:
        columns.append(columns[STATES.index(state)])
        for axis, order in enumerate(orders, -len(SPACE)):
            if order:
                wraps = periodic is True or SPACE[axis] in (periodic or ())
                columns[-1] = differentiate(columns[-1], places[axis], order, axis, wraps)
    columns.extend(numpy.meshgrid(*places, indexing="ij"))
"""
_TIME = """\
    if t is None:
        raise ValueError("These equations depend on time. Pass t.")
    columns.append(numpy.asarray(t, dtype=float){})
"""
_TAKEN = {
    "numpy",
    "columns",
    "outputs",
    "len",
    "list",
    "float",
    "abs",
    "INPUTS",
    "DELAYED",
    "ValueError",
    *("STATES", "SPACE", "DERIVATIVES", "differentiate", "enumerate"),
}


def to_python(equations: "Equations", sides: RightSides) -> str:
    """Write the module. A name enters it only as a plain identifier or a string literal."""
    printer = _PythonPrinter(sides.columns)
    inputs, delays = bool(equations.inputs), equations.delays
    lags = tuple(map(tuple, sides.delayed))
    space = equations.space
    orders = tuple((p.field, tuple(map(p.axes.count, space))) for p in sides.partials)
    # In space, an input or a time is one number for all the places.
    shape = (
        f"*columns[0].shape[:-{len(space)}]{', 1' * len(space)}" if space else "*columns[0].shape"
    )
    spread = f"[...{', None' * len(space)}]" * bool(space)
    blocks = [_INPUTS.format(shape=shape) * inputs, _DELAYED * delays, _SPACE * bool(space)]
    notes = [_KINDS.format(equations.input_kinds) * inputs, _LAGS.format(lags) * delays]
    return _TEMPLATE.format(
        states=equations.names,
        inputs=equations.inputs,
        outputs=equations.targets or equations.names,
        meaning=meaning(equations),
        axes="..., *places" if space else "...",
        notes="".join(notes) + _AXES.format(space, orders) * bool(space),
        helpers=_DIFFERENCES * bool(space),
        arguments=", delayed=None" * delays + ", space=None, periodic=False" * bool(space),
        more="".join(blocks) + _TIME.format(spread) * (equations.time is not None),
        variables=", ".join(map(printer.name, sides.columns)),
        lines="".join(f"        {printer.sum(expr)},\n" for expr in sides.expressions),
    )


class _PythonPrinter(Printer):
    def name(self, name: str) -> str:
        # Only replacement names start with an underscore, so none can collide with a kept name.
        safe = name.isascii() and name.isidentifier() and not name.startswith("_")
        keep = safe and not keyword.iskeyword(name) and name not in _TAKEN
        return name if keep else f"_{self.places[name]}"

    def number(self, value: sp.Expr) -> str:
        return "numpy.pi" if value is sp.pi else super().number(value)

    def times(self, factors: list[str]) -> str:
        return " * ".join(factors)

    def power(self, expr: sp.Pow) -> str:
        return f"{self.tight(expr.base)}**{self.tight(expr.exp)}"

    def function(self, name: str, argument: sp.Expr) -> str:
        inside = self.sum(argument, inner=True)
        if name == "relu":
            return f"numpy.maximum({inside}, 0.0)"
        if name in BUILT_IN:
            return f"numpy.{name}({inside})"
        return self.foreign(tree.call(OPERATORS[name], argument))

    def foreign(self, expr: sp.Expr) -> str:
        stand_ins = {s.name: sp.Symbol(self.name(s.name)) for s in expr.free_symbols}
        printer = NumPyPrinter({"strict": True})
        try:
            code = printer.doprint(tree.rebuild(expr, stand_ins))
        except NotImplementedError:
            code = None
        if code is None or set(printer.module_imports) - {"numpy"}:
            raise ValueError(
                f"NumPy has no function for {expr.func}, so these equations cannot be written "
                "with NumPy alone. Use to_keras(), or lambdify equations.sympy() with SciPy."
            )
        return code
