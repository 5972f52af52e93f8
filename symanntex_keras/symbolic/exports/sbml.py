"""Equations as SBML Level 3 Version 2: a parameter for each variable, and a rule for each law."""

import re
from typing import TYPE_CHECKING, NamedTuple
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import numpy as np
import sympy as sp

from symanntex_keras.symbolic import tree
from symanntex_keras.symbolic.drive import RightSides
from symanntex_keras.symbolic.exports import notation
from symanntex_keras.symbolic.inputs import DEGREE, interpolate_inputs
from symanntex_keras.units import registry

if TYPE_CHECKING:
    from symanntex_keras.symbolic.equations import Equations

_SBML = "http://www.sbml.org/sbml/level3/version2/core"
_MATHML = "http://www.w3.org/1998/Math/MathML"
_XHTML = "http://www.w3.org/1999/xhtml"
_TIME = "http://www.sbml.org/sbml/symbols/time"
# Tools that show a model as text would take these for the constants of SBML.
_RESERVED = ("time", "pi", "avogadro", "exponentiale", "true", "false", "inf", "nan", "NaN", "INF")
_FUNCTIONS = {
    **{sp.Add: "plus", sp.Mul: "times", sp.Pow: "power", sp.log: "ln", sp.Abs: "abs"},
    **{sp.Max: "max", sp.Min: "min", sp.exp: "exp", sp.floor: "floor"},
    **{f: f.__name__ for f in (sp.sin, sp.cos, sp.tan, sp.sinh, sp.cosh, sp.tanh)},
    **{
        f: f"arc{f.__name__[1:]}" for f in (sp.asin, sp.acos, sp.atan, sp.asinh, sp.acosh, sp.atanh)
    },
}
_KINDS = {
    "smooth": "An input that varies smoothly.",
    "held": "An input that keeps its value until it is set again.",
    "impulse": "An amount that arrives at once when an event sets it. It then returns to 0.",
}
_BASE_UNITS = {name: name for name in ("kilogram", "second", "ampere", "kelvin", "mole", "candela")}
_BASE_UNITS |= {"meter": "metre", "radian": "radian", "count": "item"}
# Only products of powers go to Pint, which would compute 9^9^9 and read a.u. as years times masses.
_FACTOR = r"(?:[^\W\d]+|%|1)(?:(?:\^|\*\*)-?\d)?"
_PRODUCT = rf"{_FACTOR}(?:[ */·]{_FACTOR})*"
_PLAIN_UNIT = re.compile(rf"{_PRODUCT}(?:/\({_PRODUCT}\))?")
# People mean degrees and arbitrary units by these, and Pint reads coulombs, farads and distances.
_AMBIGUOUS = re.compile(r"\b(?:C|F|au|AU)\b")


def to_sbml(
    equations: "Equations", sides: RightSides, start: np.ndarray, t: np.ndarray, u: np.ndarray
) -> str:
    """Write the document. A name enters it only as a plain identifier, or as escaped text.

    Args:
        start: The first state (states,).
        t: The times (rows,) of the inputs.
        u: The inputs (rows, inputs).
    """
    if equations.discrete and not equations.targets:
        raise ValueError("SBML cannot hold a map, as its time is continuous. Use to_c() instead.")
    if sides.delayed:
        raise ValueError(
            f"The delay in {sides.delayed[0].label} is not written as SBML, since solvers such as "
            "libRoadRunner refuse delays. Use to_c() instead."
        )
    model = _Model(equations, sides)
    for name, value in zip(sides.states, start, strict=True):
        model.add_parameter(name, value=value)
    model.add_laws()
    for (name, kind), samples in zip(sides.input_kinds.items(), u.T, strict=True):
        model.add_input(name, kind, t, samples)
    document = _node("sbml", model.element(), xmlns=_SBML, level="3", version="2")
    ElementTree.indent(document)
    text = ElementTree.tostring(document, encoding="us-ascii").decode()
    return f'<?xml version="1.0" encoding="UTF-8"?>\n{text}\n'


class _Model:
    def __init__(self, equations: "Equations", sides: RightSides) -> None:
        self.equations, self.sides = equations, sides
        self.ids = notation.identifiers([*sides.states, *sides.input_kinds], _RESERVED)
        self.units = _define_units(equations)
        self.parameters: list[Element] = []
        self.rules: list[Element] = []
        self.events: list[Element] = []

    def add_parameter(self, name: str, *, value: float = 0.0, note: str = "", id: str = "") -> None:
        label = self.equations.units.get(name, "")
        self.parameters.append(
            _node(
                "parameter",
                *_notes(note, label and f"Unit: {label}"),
                id=id or self.ids[name],
                name=_printable(name),
                value=repr(float(value)),
                constant="false",
                **({"units": self.units[label].attrib["id"]} if label in self.units else {}),
            )
        )

    def add_laws(self) -> None:
        if targets := self.equations.targets:
            ids = notation.identifiers(targets, [*_RESERVED, *self.ids.values()])
            for name, expr in zip(targets, self.sides.expressions, strict=True):
                self.add_parameter(name, id=ids[name])
                self.rules.append(_rule("assignmentRule", ids[name], _content(expr, self.ids)))
            return
        for name, expr in zip(self.sides.states, self.sides.expressions, strict=True):
            self.rules.append(_rule("rateRule", self.ids[name], _content(expr, self.ids)))
        # Impulses at one time arrive in the inputs' order, after the inputs have been set.
        jumps = notation.impulse_jumps(self.equations, self.sides)
        for place, impulse in enumerate(jumps):
            after = {
                name: tree.add(tree.symbol(name), jump) for name, jump in jumps[impulse].items()
            }
            given = _apply("neq", _node("ci", text=self.ids[impulse]), _number(0))
            self._add_event(given, after | {impulse: sp.S.Zero}, priority=-place)

    def add_input(self, name: str, kind: str, t: np.ndarray, samples: np.ndarray) -> None:
        self.add_parameter(name, value=samples[0] * (kind != "impulse"), note=_KINDS[kind])
        if kind == "smooth":
            if np.ptp(samples):
                self.rules.append(_rule("assignmentRule", self.ids[name], _curve(t, samples)))
            return
        times, first = np.unique(t, return_index=True)
        if kind == "impulse":
            values = changes = np.add.reduceat(samples, first)
        else:
            values = interpolate_inputs(t, samples, [kind])(times)[:, 0]
            changes = np.diff(values, prepend=samples[0])
        for row in np.flatnonzero(changes):
            due = _apply("geq", _time(), _number(times[row]))
            self._add_event(due, {name: tree.number(values[row])}, priority=1)

    def element(self) -> Element:
        lists = {
            "listOfUnitDefinitions": list(self.units.values()),
            "listOfParameters": self.parameters,
            "listOfRules": self.rules,
            "listOfEvents": self.events,
        }
        clock = notation.time_unit(self.equations)
        return _node(
            "model",
            *_notes("Equations from symanntex-keras.", clock and f"Unit of time: {clock}"),
            *(_node(tag, *items) for tag, items in lists.items() if items),
            name="equations",
            **({"timeUnits": self.units[clock].attrib["id"]} if clock in self.units else {}),
        )

    def _add_event(self, trigger: Element, changes: dict[str, sp.Expr], priority: int) -> None:
        assignments = (
            _rule("eventAssignment", self.ids[name], _content(expr, self.ids))
            for name, expr in changes.items()
        )
        self.events.append(
            _node(
                "event",
                _node("trigger", _math(trigger), initialValue="false", persistent="true"),
                _node("priority", _math(_number(priority))),
                _node("listOfEventAssignments", *assignments),
                useValuesFromTriggerTime="false",
            )
        )


def _curve(t: np.ndarray, samples: np.ndarray) -> Element:
    """A smooth input as `simulate` interpolates it: one polynomial from each time to the next."""
    times, curve = np.unique(t), interpolate_inputs(t, samples)
    shares = np.linspace(0, 1, DEGREE + 1)
    values = curve(times[:-1] + np.outer(shares, np.diff(times)))[..., 0]
    polynomials = np.linalg.solve(np.vander(shares), values).T
    pieces = [_node("piece", _number(curve(times[0])[0]), _apply("lt", _time(), _number(times[0])))]
    for begin, end, coefficients in zip(times, times[1:], polynomials, strict=False):
        share = _apply("divide", _apply("minus", _time(), _number(begin)), _number(end - begin))
        value = _number(coefficients[0])
        for coefficient in coefficients[1:]:
            value = _apply("plus", _apply("times", value, share), _number(coefficient))
        during = _apply("geq", _time(), _number(begin)), _apply("lt", _time(), _number(end))
        pieces.append(_node("piece", value, _apply("and", *during)))
    return _node("piecewise", *pieces, _node("otherwise", _number(curve(times[-1])[0])))


def _content(expr: sp.Expr, ids: dict[str, str]) -> Element:
    """An expression in Content MathML."""
    if expr.is_Symbol and expr.name in ids:
        return _node("ci", text=ids[expr.name])
    if expr.is_Symbol:
        return _time()
    if expr.is_Atom:
        return _node("pi") if expr is sp.pi else _number(float(expr))
    if expr.func is sp.sign:
        pieces = (
            _node("piece", _number(value), _apply(test, _content(expr.args[0], ids), _number(0)))
            for value, test in ((1, "gt"), (-1, "lt"))
        )
        return _node("piecewise", *pieces, _node("otherwise", _number(0)))
    if expr.func not in _FUNCTIONS:
        raise notation.no_such_function("SBML", expr)
    return _apply(_FUNCTIONS[expr.func], *(_content(part, ids) for part in expr.args))


def _define_units(equations: "Equations") -> dict[str, Element]:
    """A definition in SI units for each label that has one. The others stay in the notes."""
    definitions = {}
    for label, word in notation.identifiers(equations.units.values()).items():
        if unit := _in_base_units(label):
            factors = [(kind, power, 1.0) for kind, power in unit.powers.items()]
            factors += [("dimensionless", 1, unit.size)] * (unit.size != 1 or not factors)
            units = (
                _node("unit", kind=kind, exponent=f"{power:g}", scale="0", multiplier=f"{by:.15g}")
                for kind, power, by in factors
            )
            listed = _node("listOfUnits", *units)
            definitions[label] = _node("unitDefinition", listed, id=f"unit_{word}", name=label)
    return definitions


def _notes(*lines: str) -> list[Element]:
    paragraphs = [_node("p", text=_printable(line), xmlns=_XHTML) for line in lines if line]
    return [_node("notes", *paragraphs)] if paragraphs else []


def _printable(text: str) -> str:
    """XML cannot hold most control characters, even as references."""
    return "".join(letter if letter.isprintable() else repr(letter)[1:-1] for letter in text)


def _rule(tag: str, variable: str, content: Element) -> Element:
    return _node(tag, _math(content), variable=variable)


def _time() -> Element:
    return _node("csymbol", text="time", encoding="text", definitionURL=_TIME)


def _math(content: Element) -> Element:
    return _node("math", content, xmlns=_MATHML)


def _apply(operator: str, *arguments: Element) -> Element:
    return _node("apply", _node(operator), *arguments)


def _number(value: float) -> Element:
    return _node("cn", text=tree.digits(float(value)))


def _node(tag: str, *children: Element, text: str | None = None, **attributes: str) -> Element:
    node = Element(tag, attributes)
    node.text = text
    node.extend(children)
    return node


class _InBaseUnits(NamedTuple):
    size: float
    powers: dict[str, float]  # by SBML's name for the base unit


def _in_base_units(label: str) -> _InBaseUnits | None:
    """What a label means, or None if it is unknown or has an offset, as degrees Celsius have."""
    if not _PLAIN_UNIT.fullmatch(label) or _AMBIGUOUS.search(label):
        return None
    try:
        unit = registry().parse_units(label)
        one, zero = (registry().Quantity(value, unit).to_base_units() for value in (1.0, 0.0))
        powers = {_BASE_UNITS[name]: power for name, power in one.unit_items()}
    except Exception:  # Pint's parser raises errors of many kinds.
        return None
    return None if zero.magnitude else _InBaseUnits(one.magnitude, powers)
