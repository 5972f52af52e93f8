"""Give each term of some equations a unit of a model, so that the model computes them exactly."""

import itertools
import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import keras
import numpy as np
import sympy as sp

from symanntex_keras.network.base import OperationalLayer
from symanntex_keras.network.layers import CommonOps, PolyComb, SimpleProduct
from symanntex_keras.network.readout import read_layer, read_out
from symanntex_keras.network.signature import Columns
from symanntex_keras.operators import Operator
from symanntex_keras.symbolic import tree
from symanntex_keras.training.spare_units import Capacity
from symanntex_keras.training.terms import Sum, Terms, complexity, split_power, substituted, write

# The logit of an open gate. Its sigmoid is exactly 1 in float64.
OPEN_GATE = 40.0
# A term below this share of the largest in its sum is a rounding error.
ROUNDING_SHARE = 1e-9
# A power unit drops the sign of a factor. It may, if only this share of the factor's size lies on
# the other side of zero, as when noise takes a small population below it.
WRONG_SIGN_SHARE = 1e-3


class Slot(NamedTuple):
    """A trainable unit: one column of a layer's weights."""

    layer: Any
    column: int
    sources: tuple[sp.Expr, ...]
    depth: int

    @property
    def is_linear(self) -> bool:
        return not isinstance(self.layer, PolyComb | SimpleProduct | CommonOps)


class Filling(NamedTuple):
    """What a unit computes, and its nonzero weights by the index of their source."""

    value: Sum
    weights: dict[int, float]
    operator: Operator | None = None


Plan = dict[sp.Expr, Filling]


class Units:
    """The trainable units of a model, each known by a symbol, and the outputs in those symbols."""

    def __init__(self, model: keras.Model, columns: Columns) -> None:
        self.slots: dict[sp.Expr, Slot] = {}
        self.outputs = read_out(model, columns, self._visit)

    @property
    def capacity(self) -> Capacity:
        """What the units can compute."""
        layers = [slot.layer for slot in self.slots.values()]
        operators = (op for layer in layers for op in getattr(layer, "operators", ()))
        return Capacity(
            any(isinstance(layer, PolyComb) for layer in layers),
            any(isinstance(layer, SimpleProduct) for layer in layers),
            tuple(dict.fromkeys(operators)),
            any(slot.depth > 1 and not slot.is_linear for slot in self.slots.values()),
        )

    def fill(self, plan: Plan) -> None:
        """Set the weights. Units and connections that the plan does not use are switched off."""
        for layer in {id(slot.layer): slot.layer for slot in self.slots.values()}.values():
            own = {
                slot.column: (slot, plan.get(s))
                for s, slot in self.slots.items()
                if slot.layer is layer
            }
            dead = -OPEN_GATE if isinstance(layer, SimpleProduct) else 0.0
            kernel = np.full((len(own[0][0].sources), layer.units), dead)
            mixture = np.zeros((len(getattr(layer, "operators", ())), layer.units))
            for index, (_, filling) in own.items():
                if filling:
                    kernel[list(filling.weights), index] = list(filling.weights.values())
                if filling and filling.operator:
                    mixture[layer.operators.index(filling.operator), index] = 1
            if getattr(layer, "use_bias", False):
                layer.set_weights([kernel[:-1], kernel[-1]])
            else:
                layer.set_weights([kernel, mixture] if len(mixture) else [kernel])

    def _visit(self, layer: Any, inputs: list[list[sp.Expr]]) -> list[sp.Expr]:
        dense = isinstance(layer, keras.layers.Dense) and not layer.lora_enabled
        linear = dense and layer.activation is keras.activations.linear
        if not (linear or isinstance(layer, OperationalLayer)) or layer.non_trainable_weights:
            return read_layer(layer, inputs)
        sources = (*inputs[0], *[sp.S.One] * (dense and layer.use_bias))
        earlier = [self.slots[s] for s in sources if s in self.slots]
        depth = 1 + max((slot.depth for slot in earlier), default=0)
        symbols = [sp.Dummy(real=True) for _ in range(layer.units)]
        self.slots |= {s: Slot(layer, index, sources, depth) for index, s in enumerate(symbols)}
        return symbols


@np.errstate(all="ignore")
def place(
    units: Units, expressions: Sequence[sp.Expr], names: Sequence[str], x: np.ndarray
) -> tuple[Plan, bool]:
    """A plan for as many of the terms as the units can hold, and whether that is all of them."""
    plans = []
    for factored in (False, True):
        plans.append(_Planner(units, names, x, factored).plan(expressions))
        if plans[-1][1]:
            return plans[-1]
    return plans[0]


class _Planner:
    """Each method takes a plan and returns a longer one, or None if the units do not suffice.

    With `factored`, a x + a y is first tried as a (x + y), which takes one product unit less.
    """

    def __init__(self, units: Units, names: Sequence[str], x: np.ndarray, factored: bool) -> None:
        self.units, self.slots, self.factored = units, units.slots, factored
        self.variables = list(map(tree.symbol, names))
        sources = dict.fromkeys(s for slot in self.slots.values() for s in slot.sources)
        fixed = [s for s in sources if s not in self.slots and not s.atoms(sp.Dummy)]
        # After a `Normalization` the units see x less its mean, so the terms are written in that.
        sums = list(map(Terms(names, x.T).expand, fixed))
        offsets = [
            min(
                (s.get(sp.S.One, 0) / s[v] for s in sums if s.keys() - {1} == {v}),
                key=abs,
                default=0,
            )
            for v in self.variables
        ]
        pairs = zip(self.variables, offsets, strict=True)
        self.shift = {v: tree.add(v, tree.number(-offset)) for v, offset in pairs}
        self.terms = Terms(names, (x + offsets).T)
        self.fixed = dict(zip(fixed, map(self._sum, substituted(fixed, self.shift)), strict=True))

    def plan(self, expressions: Sequence[sp.Expr]) -> tuple[Plan, bool]:
        plan: Plan = {}
        whole = True
        for output, expr in zip(self.units.outputs, expressions, strict=True):
            heads = [s for s in self.slots if self.slots[s].is_linear and output.has(s)]
            if (
                not heads
                or heads[0] in plan
                or not (gain := output.diff(heads[0]).doit()).is_number
            ):
                return {}, False
            rest = substituted([output], dict.fromkeys(self.slots, sp.S.Zero))[0]
            lack = tree.multiply(tree.add(expr, tree.multiply(sp.S.NegativeOne, rest)), 1 / gain)
            wanted = self._sum(substituted([lack], self.shift)[0], beside=expr / gain)
            longer = self._linear(plan, heads[0], wanted)
            whole &= longer is not None
            plan = longer or self._partly(plan, heads[0], wanted)
        return plan, whole

    def _partly(self, plan: Plan, unit: sp.Expr, wanted: Sum) -> Plan:
        held: Sum = {}
        for term, coefficient in wanted.items():
            if self._linear(plan, unit, held | {term: coefficient}):
                held[term] = coefficient
        return self._linear(plan, unit, held) or plan

    def _sum(self, expr: sp.Expr, beside: sp.Expr = sp.S.Zero) -> Sum:
        terms = self.terms.expand(expr)
        sizes = {term: abs(c) * self.terms.size(term) for term, c in terms.items()}
        least = ROUNDING_SHARE * max([*sizes.values(), self.terms.size(beside)])
        return {term: c for term, c in terms.items() if not sizes[term] < least}

    def _find(
        self, plan: Plan, unit: sp.Expr, wanted: Sum, taken: Sequence[int] = ()
    ) -> tuple[Plan, int, float] | None:
        """The place of a source of the unit that is a multiple of `wanted`, and that multiple."""
        sources = [pair for pair in enumerate(self.slots[unit].sources) if pair[0] not in taken]
        for place, source in sources:
            value = plan[source].value if source in plan else self.fixed.get(source, {})
            if multiple := _multiple(value, wanted):
                return plan, place, multiple
        # The unused units of one layer are interchangeable, so one from each layer is tried.
        spare = {
            id(self.slots[source].layer): (place, source)
            for place, source in reversed(sources)
            if source in self.slots and source not in plan
        }
        for place, source in sorted(spare.values(), key=lambda pair: self._rank(pair[1])):
            if longer := self._hold(plan, source, wanted):
                return longer, place, _multiple(longer[source].value, wanted)
        return None

    def _rank(self, unit: sp.Expr) -> tuple:
        """Products before powers, which lose a sign, and the first stack before later ones."""
        slot = self.slots[unit]
        return slot.is_linear, isinstance(slot.layer, PolyComb), slot.depth

    def _find_each(
        self, plan: Plan, unit: sp.Expr, parts: list[Sum]
    ) -> tuple[Plan, list[int], list[float]] | None:
        places: list[int] = []
        multiples: list[float] = []
        for part in parts:
            if not (found := self._find(plan, unit, part, places)):
                return None
            plan, places, multiples = found[0], [*places, found[1]], [*multiples, found[2]]
        return plan, places, multiples

    def _hold(self, plan: Plan, unit: sp.Expr, wanted: Sum) -> Plan | None:
        """Make a spare unit compute some multiple of `wanted`."""
        layer = self.slots[unit].layer
        if self.slots[unit].is_linear:
            return self._linear(
                plan, unit, _times(wanted, 1 / (self.terms.size(write(wanted)) or 1))
            )
        if len(wanted) != 1:
            return None
        (term,) = wanted
        if isinstance(layer, CommonOps):
            return self._operator(plan, unit, term)
        return (self._power if isinstance(layer, PolyComb) else self._product)(plan, unit, term)

    def _linear(self, plan: Plan, unit: sp.Expr, wanted: Sum) -> Plan | None:
        apart = [{term: wanted[term]} for term in sorted(wanted, key=complexity, reverse=True)]
        options = [self._factored(wanted)] * self.factored + [apart, [wanted]]
        for parts in options:
            if found := self._find_each(plan, unit, parts):
                weights = {place: 1 / each for place, each in zip(*found[1:], strict=True)}
                return found[0] | {unit: Filling(wanted, weights)}
        divided = self._sum(write({self._divided(term): c for term, c in wanted.items()}))
        if divided.keys() != wanted.keys() and (longer := self._linear(plan, unit, divided)):
            return longer | {unit: Filling(wanted, longer[unit].weights)}
        return None

    def _divided(self, term: sp.Expr) -> sp.Expr:
        """Rewrite x / (c + x) as 1 - c / (c + x), which a power unit holds for x of either sign."""
        factors = set(sp.Mul.make_args(term))
        for inverse in (each for each in factors if each.is_Pow and each.exp == -1):
            line = self._sum(inverse.base)
            for x in factors & line.keys() if sp.S.One in line and len(line) == 2 else ():
                quotient = write({sp.S.One: 1 / line[x], inverse: -line[sp.S.One] / line[x]})
                return tree.multiply(quotient, *(factors - {x, inverse}))
        return term

    def _factored(self, wanted: Sum) -> list[Sum]:
        rest, groups = dict(wanted), []
        for x in self.variables:
            sharing = [
                term for term in rest if term.is_Mul and x in term.args and len(term.args) == 2
            ]
            if len(sharing) > 1:
                others = {term.args[term.args[0] == x]: rest.pop(term) for term in sharing}
                groups.append({tree.multiply(x, write(others)): 1.0})
        return [*groups, *({term: c} for term, c in rest.items())]

    def _product(self, plan: Plan, unit: sp.Expr, term: sp.Expr) -> Plan | None:
        for factors in _factorizations(term):
            parts = list(map(self._sum, factors))
            if len(parts) > 1 and (found := self._find_each(plan, unit, parts)):
                filling = Filling({term: math.prod(found[2])}, dict.fromkeys(found[1], OPEN_GATE))
                return found[0] | {unit: filling}
        return None

    def _power(self, plan: Plan, unit: sp.Expr, term: sp.Expr) -> Plan | None:
        powers = list(map(split_power, sp.Mul.make_args(term)))
        values = self.terms.values(term)
        sign = 1.0 if values.sum() > 0 else -1.0
        one_sided = np.linalg.norm(
            np.minimum(sign * values, 0)
        ) <= WRONG_SIGN_SHARE * np.linalg.norm(values)
        if not (one_sided and all(exponent.is_Number for _, exponent in powers)):
            return None
        bases = [self._sum(base.args[0] if base.func is sp.Abs else base) for base, _ in powers]
        if not (found := self._find_each(plan, unit, bases)):
            return None
        exponents = [float(exponent) for _, exponent in powers]
        multiple = sign * np.prod(np.abs(found[2]) ** exponents)
        return found[0] | {
            unit: Filling({term: multiple}, dict(zip(found[1], exponents, strict=True)))
        }

    def _operator(self, plan: Plan, unit: sp.Expr, term: sp.Expr) -> Plan | None:
        values = self.terms.values(term)
        for argument, operator in itertools.product(
            _arguments(term), self.slots[unit].layer.operators
        ):
            # The values decide, since a user's operator may be spelled with several functions.
            inner = self.terms.values(argument)
            own = operator.numpy(np.abs(inner) if operator.positive else inner.copy())
            matches = np.allclose(
                own, values, rtol=ROUNDING_SHARE, atol=ROUNDING_SHARE * self.terms.size(term)
            )
            if matches and (longer := self._linear(plan, unit, self._sum(argument))):
                return longer | {unit: Filling({term: 1.0}, longer[unit].weights, operator)}
        return None


def _times(terms: Sum, factor: float) -> Sum:
    return {term: factor * coefficient for term, coefficient in terms.items()}


def _multiple(value: Sum, wanted: Sum) -> float:
    """How many times `value` is `wanted`, or 0 if it is something else."""
    if not wanted or value.keys() != wanted.keys():
        return 0.0
    ratios = [value[term] / wanted[term] for term in wanted]
    return ratios[0] if np.allclose(ratios, ratios[0], rtol=ROUNDING_SHARE, atol=0) else 0.0


def _factorizations(term: sp.Expr) -> Iterator[list[sp.Expr]]:
    """Two ways to split a term: its odd factors beside one unsigned product, or all apart."""
    signed, unsigned, alone = [], [], []
    for base, exponent in map(split_power, sp.Mul.make_args(term)):
        whole = exponent.is_Integer and base.func is not sp.Abs
        odd = int(whole and exponent.is_odd)
        signed += [base] * odd
        unsigned += [tree.power(base, exponent - odd)] * (exponent != odd)
        alone += [base] * int(exponent) if whole and exponent > 0 else [tree.power(base, exponent)]
    yield signed + [tree.multiply(*unsigned)] * bool(unsigned)
    yield alone


def _arguments(term: sp.Expr) -> Iterator[sp.Expr]:
    """What an operator might be applied to, to give the term."""
    for node in sp.preorder_traversal(term):
        if node.is_Function or node.is_Pow:
            yield from (part for part in node.args if not part.is_number)
        if node.func in (sp.sin, sp.cos):
            turn = math.pi / 2 if node.func is sp.cos else -math.pi / 2
            yield tree.add(node.args[0], tree.number(turn))
