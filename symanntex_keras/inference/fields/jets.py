"""The variables of a law in space: fields, their derivatives, a few operators, and the place.

To the search, the prior and `known`, the derivatives are inputs like any others.
"""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations_with_replacement
from typing import Any

import numpy as np
import sympy as sp

from symanntex_keras.inference.fields.spectra import Orders
from symanntex_keras.inference.observations import Kind, Observations, Run
from symanntex_keras.inference.search.vocabulary import Vocabulary, monomials, standard_vocabulary
from symanntex_keras.inference.terms.forms import Sum, Term, is_monomial, monomial, variables
from symanntex_keras.operators import Operator
from symanntex_keras.symbolic import tree
from symanntex_keras.symbolic.equations import Equations
from symanntex_keras.symbolic.evaluation import to_function
from symanntex_keras.symbolic.parser import parse, spelling
from symanntex_keras.symbolic.printing import format_expression
from symanntex_keras.symbolic.spatial.partials import MAX_ORDER, all_partials

# Sums of derivatives that take one constant, by the number of axes. A flux is div(u grad u).
OPERATORS = {
    1: {"flux": "u*u_xx + u_x^2"},
    2: {
        "laplacian": "u_xx + u_yy",
        "flux": "u*u_xx + u*u_yy + u_x^2 + u_y^2",
        "steepness": "u_x^2 + u_y^2",
        "biharmonic": "u_xxxx + 2*u_xxyy + u_yyyy",
    },
}
# Third and fourth derivatives need at least this many places along their axes.
PLACES_FOR_HIGH_ORDERS = 16


@dataclass(frozen=True)
class Jet:
    """Names and numbers the variables: a field with its derivatives is called its jet.

    Attributes:
        counts: The fewest places that any run has, along each axis of space.
        order: 2 if the equations give accelerations.
        timed: Whether time is a variable.
    """

    fields: tuple[str, ...]
    space: tuple[str, ...]
    counts: tuple[int, ...]
    order: int = 1
    timed: bool = False

    @cached_property
    def states(self) -> tuple[str, ...]:
        return (*self.fields, *(f"{name}_dot" for name in self.fields if self.order == 2))

    @cached_property
    def derivatives(self) -> dict[str, tuple[int, Orders]]:
        """The states, and each derivative that the grid allows: its field and its orders."""
        found = {}
        for index, name in enumerate(self.states):
            rate, field = divmod(index, len(self.fields))
            found[name] = field, (rate, *[0] * len(self.space))
        coarse = {
            axis
            for axis, count in zip(self.space, self.counts, strict=True)
            if count < PLACES_FOR_HIGH_ORDERS
        }
        for each in all_partials(self.fields, self.space):
            if len(each.axes) <= MAX_ORDER // 2 or not coarse & set(each.axes):
                orders = (0, *map(each.axes.count, self.space))
                found[each.label] = self.fields.index(each.field), orders
        return found

    @cached_property
    def operators(self) -> dict[str, sp.Expr]:
        """Each as a sum of derivatives."""
        found, axes = {}, "xy"[: len(self.space)]
        for field in self.fields:
            pairs = zip(all_partials(["u"], axes), all_partials([field], self.space), strict=True)
            names = {"u": field} | {usual.label: own.label for usual, own in pairs}
            symbols = {usual: tree.symbol(own) for usual, own in names.items()}
            for kind, text in OPERATORS[len(axes)].items():
                expression = tree.rebuild(parse(text, list(names)), symbols)
                if {each.name for each in expression.free_symbols} <= set(self.derivatives):
                    found[f"{field}_{kind}"] = expression
        return found

    @cached_property
    def variables(self) -> tuple[str, ...]:
        return (*self.derivatives, *self.operators, *self.space, *["t"] * self.timed)

    def parts(self, used: Iterable[int]) -> list[str]:
        """The states and derivatives that it takes to compute these variables."""
        names = {self.variables[index] for index in used}
        for name in names & self.operators.keys():
            names |= {symbol.name for symbol in self.operators[name].free_symbols}
        return [name for name in self.derivatives if name in names]

    def columns(self, values: Mapping[str, Any]) -> list[np.ndarray]:
        """Each variable, from some derivatives and places by name. Any that they lack is 0."""
        zero, values = np.zeros_like(next(iter(values.values()))), dict(values)
        for name, (arguments, function) in self._functions.items():
            if values.keys() >= set(arguments):
                values[name] = function([values[argument] for argument in arguments])
        return [values.get(name, zero) for name in self.variables]

    @cached_property
    def _functions(self) -> dict[str, tuple[list[str], Callable]]:
        parts = {name: self.parts([self.variables.index(name)]) for name in self.operators}
        return {name: (own, to_function(self.operators[name], own)) for name, own in parts.items()}

    def equations(self, rates: Iterable[sp.Expr]) -> Equations:
        time = "t" if self.timed else None
        return Equations(map(self.spelled, rates), self.states, time=time, space=self.space)

    def spelled_text(self, text: str) -> str:
        """With each operator written out in brackets."""
        for name, expression in self.operators.items():
            text = text.replace(
                spelling(name), f"({format_expression(expression, self.variables)})"
            )
        return text

    def spelled(self, expression: sp.Expr) -> sp.Expr:
        """With each operator written out, and multiplied out where it is a plain factor."""
        terms = []
        for term in sp.Add.make_args(expression):
            factors = sp.Mul.make_args(term)
            own = next((f for f in factors if f.is_Symbol and f.name in self.operators), sp.S.One)
            rest = [factor for factor in factors if factor is not own]
            for part in sp.Add.make_args(tree.rebuild(own, self.operators)):
                terms.append(tree.rebuild(tree.multiply(*rest, part), self.operators))
        return tree.add(*terms)

    def units(self, given: Mapping[str, str]) -> dict[str, str]:
        """Those given, and those that follow for the derivatives in space and the operators."""
        found = dict(given)
        for name, (field, (_, *orders)) in list(self.derivatives.items())[len(self.states) :]:
            axes = [axis for axis, n in zip(self.space, orders, strict=True) for _ in range(n)]
            if given.keys() >= {self.fields[field], *axes}:
                found[name] = "/".join(f"({given[each]})" for each in (self.fields[field], *axes))
        for name, expression in self.operators.items():
            powers = sp.Add.make_args(expression)[0].as_coeff_Mul()[1].as_powers_dict()
            if all(symbol.name in found for symbol in powers):
                found[name] = "*".join(f"({found[s.name]})**{n}" for s, n in powers.items())
        return found

    def observations(self, table: np.ndarray) -> Observations:
        """Values (variables, rows), as one run whose inputs are all but the states."""
        rows, states = table.shape[1], len(self.states)
        inputs = self.variables[states : len(self.variables) - self.timed]
        places, none = np.arange(rows), np.empty((rows, 0))
        run = Run(
            1.0 * places,
            table[:states].T,
            table[states:].T,
            none,
            0 * places,
            places,
            none,
            none > 0,
        )
        return Observations(
            kind=Kind.FLOW,
            runs=[run],
            names=self.states,
            columns=len(self.fields),
            observed=np.ones(states, bool),
            derived=(),
            positions=states - len(self.fields),
            inputs=inputs,
            input_kinds=("smooth",) * len(inputs),
            time="t" if self.timed else None,
            targets=None,
            discrete=False,
            time_origin=0.0,
            usable=list(range(len(self.variables))),
            linear=[],
            noise_kinds=("constant",) * states,
            resolutions=np.zeros(states),
            turns={},
            run_count=1,
            first_times=np.zeros(1),
            least_squares=True,
        )

    def vocabulary(self, inputs: np.ndarray, operators: tuple[Operator, ...] | None) -> Vocabulary:
        """Functions of the states, and derivatives with such functions as their coefficients.

        Without operators, the functions are polynomials and the place does not appear.
        """
        states = list(range(len(self.states)))
        places = list(range(len(self.derivatives) + len(self.operators), len(self.variables)))
        slopes = [i for i, order in self._orders.items() if order == 1]
        terms = monomials(states, 3) + [monomial([i] * n) for i in states for n in (4, 5)]
        for index, order in self._orders.items():
            degree = 2 if order <= 2 else int(len(self.space) == 1)
            terms += [each + monomial([index]) for each in monomials(states, degree)]
        cofactors = [[], *([i] for i in states)]
        pairs = map(list, combinations_with_replacement(slopes, 2))
        terms += [monomial(pair + more) for pair in pairs for more in cofactors]
        factors, arguments = monomials(states + slopes, 1)[1:], monomials(states, 2)
        if operators is not None:
            own = standard_vocabulary(inputs, states, operators)
            local = [standard_vocabulary(inputs, [place], operators) for place in places]
            # A source may have any shape, and the moves can multiply one by a field.
            terms += own.terms + [f for each in local for f in each.factors]
            low = [*cofactors, *([i] for i, n in self._orders.items() if n <= 2)]
            terms += [monomial([*each, *[p] * n]) for each in low for p in places for n in (1, 2)]
            factors += own.factors + [factor for each in local for factor in each.factors]
            arguments += monomials(places, 2)[1:]
        unique = (list(dict.fromkeys(each)) for each in (terms, factors, arguments))
        return Vocabulary(operators or (), *unique)  # type: ignore[arg-type]

    def is_quasilinear(self, terms: Sum) -> bool:
        """Whether derivatives have whole powers, and no term has two above the first order.

        Other terms mostly fit the noise in a derivative. `known` and `laws` may have any.
        """
        for term in terms:
            high = 0.0
            for factor in term.factors:
                if not variables((Term((factor,)),)) & self._orders.keys():
                    continue
                if not (isinstance(factor.base, int) and is_monomial((factor,))):
                    return False
                high += factor.power.value * (self._orders[factor.base] > 1)
            if high > 1:
                return False
        return True

    @cached_property
    def _orders(self) -> dict[int, int]:
        """By variable that holds a derivative in space, its highest order."""
        return {
            index: max(sum(self.derivatives[name][1]) for name in self.parts([index]))
            for index in range(len(self.states), len(self.derivatives) + len(self.operators))
        }
