"""What the user knows: parts of the equations, bounds, conserved totals, and what varies."""

import math
import re
from collections.abc import Iterable, Mapping, Sequence
from copy import copy
from numbers import Real
from typing import Any

import numpy as np
import sympy as sp

from symanntex_keras.checks import as_names
from symanntex_keras.discovery.model.given import Given, slope
from symanntex_keras.discovery.observations import Kind, Observations
from symanntex_keras.discovery.terms.dimensions import read_units
from symanntex_keras.discovery.terms.familiar import Law
from symanntex_keras.symbolic import tree
from symanntex_keras.symbolic.parser import parse

# The dots, and the variables in brackets that may follow them.
_DOTS = re.compile(r"(?:\.\.\.|…)(?:\(((?:[^()]|\([^()]*\))*)\))?")
# Stands for the dots while a text is parsed.
_SOUGHT = "_sought_"

Bounds = Mapping[str, tuple[float | None, float | None]]


class Known:
    """The checked options `known`, `bounds`, `conserved` and `varying`.

    Each right-hand side is a given expression plus a given factor times the sum that is sought.

    Attributes:
        expressions: One for each output; zero where nothing is given.
        factors: One for each output; 1 unless `...` is a factor.
        symbols: The named constants, each one constant however often it appears.
        searched: The outputs for which more terms are sought.
        arguments: For an output with `...(v)`, the variables that those terms may use.
        limits: (named constants, 2), their lower and upper bounds.
        totals: The weight of each state, (states,), in each conserved total, by its text.
        varying: The names of the constants that differ by run, or None to find them.
        units: The option as it was given.
        dimensions: By output, the units of its variables and of its sum, if there are any.
        inputs: The variables that are inputs.
        amounts: The searched states of a flow that are never negative.
        shortest_delays: The least delay of each delayed variable.
        is_closed: Whether no state is hidden.
        given: The expressions and factors as numeric functions.
    """

    def __init__(
        self,
        observations: Observations,
        equations: Mapping[str, str] | None = None,
        *,
        bounds: Bounds | None = None,
        conserved: Iterable[str] | None = None,
        varying: Iterable[str] | None = None,
        units: Mapping[str, str] | None = None,
    ) -> None:
        variables = list(map(tree.symbol, observations.variables))
        outputs = len(observations.outputs)
        self.expressions: list[sp.Expr] = [sp.S.Zero] * outputs
        self.factors: list[sp.Expr] = [sp.S.One] * outputs
        self.searched = list(range(observations.positions, outputs))
        self.arguments: dict[int, list[int]] = {}
        for position in range(observations.positions):
            self.expressions[position] = variables[observations.positions + position]
        for output, text in _by_output(equations, observations).items():
            self._read(output, text, observations.variables)
        mentioned = set().union(*(e.free_symbols for e in self.expressions + self.factors))
        self.symbols: list[sp.Symbol] = sorted(mentioned - set(variables), key=str)
        if "t" in self.names:
            raise ValueError(
                "`known` uses t, which is not a variable here. If it is time, set "
                "time_dependent=True. If it is a constant, give it another name."
            )
        self.limits = self._limits(bounds)
        self.dimensions = {
            output: dimensions
            for output, dimensions in enumerate(read_units(units, observations))
            if self.factors[output] == 1
        }
        self.units = dict(units or {})
        self.varying = self._varying(varying, observations.run_count)
        self.totals = {text: _weights(text, observations) for text in as_names(conserved or ())}
        for text, weights in self.totals.items():
            self._balance(text, weights, variables)
        self.inputs = list(
            range(len(observations.names), len(observations.names) + len(observations.inputs))
        )
        changing = observations.kind is Kind.FLOW and not observations.positions
        self.amounts = [i for i in self.searched if changing and observations.never_negative[i]]
        self.shortest_delays: dict[int, float] = {}
        self.is_closed = not observations.hidden
        self._formulas = len(observations.names) if observations.targets else 0
        self.given = Given(
            expressions=tuple(self.expressions),
            factors=tuple(self.factors),
            arguments=(*variables, *self.symbols),
            states=len(observations.names),
            origins=observations.origins,
        )

    @property
    def names(self) -> list[str]:
        return [symbol.name for symbol in self.symbols]

    def with_lags(self, observations: Observations) -> "Known":
        """The same, with the delayed variables of these observations."""
        known, count = copy(self), len(observations.variables)
        present = [index for index in self.inputs if index < count]
        lags = enumerate(observations.lags, count)
        known.inputs = present + [index for index, lag in lags if lag.variable in present]
        known.shortest_delays = {i: lag.shortest for i, lag in enumerate(observations.lags, count)}
        return known

    def mentions(self, variable: int, but: int | None = None) -> bool:
        """Whether a variable stands in the given part of any equation, but for one."""
        symbol = self.given.arguments[variable]
        parts = enumerate(zip(self.expressions, self.factors, strict=True))
        return any(part.has(symbol) for output, both in parts if output != but for part in both)

    def admits(self, law: Law) -> bool:
        """Whether a familiar law can be one for these outputs."""
        return law.formula or not self._formulas

    def subjects(self, output: int) -> Sequence[int]:
        """The variables that an output may be a law of: its own state, or for a formula any."""
        return range(self._formulas) if self._formulas else [output]

    def _read(self, output: int, text: str, variables: Sequence[str]) -> None:
        dots = list(_DOTS.finditer(text))
        whole = parse(_DOTS.sub(f" {_SOUGHT} ", text), variables)
        if not dots:
            self.expressions[output] = whole
            self.searched.remove(output)
            return
        factor = slope(whole, tree.symbol(_SOUGHT))
        if len(dots) > 1 or factor == 0 or factor.has(tree.symbol(_SOUGHT)):
            raise ValueError(
                f"In {text!r}, ... must stand once, as a term or as a factor: "
                "'-k*x + ...', 'n*(...)' or '-k*x + ...(v)'."
            )
        self.expressions[output] = tree.rebuild(whole, {_SOUGHT: sp.S.Zero})
        self.factors[output] = sp.S.One if factor.is_number else tree.rebuild(factor, {})
        if dots[0][1] is not None:
            listed = [name.strip() for name in dots[0][1].split(",") if name.strip()]
            for name in set(listed) - set(variables):
                raise ValueError(
                    f"In {text!r}, {name!r} is not a variable. Choose from {', '.join(variables)}."
                )
            self.arguments[output] = [variables.index(name) for name in listed]

    def _check_named(self, option: str, names: Iterable[str]) -> None:
        for name in names:
            if name not in self.names:
                raise ValueError(
                    f"`{option}` names {name!r}, but the named constants are {self.names}. "
                    "A constant gets its name by standing in `known`."
                )

    def _limits(self, bounds: Bounds | None) -> np.ndarray:
        if not isinstance(bounds, Mapping | None):
            raise ValueError(f"`bounds` must be a dict such as {{'k': (0, None)}}, not {bounds!r}.")
        self._check_named("bounds", bounds or ())
        limits = np.tile([-math.inf, math.inf], (len(self.symbols), 1))
        for name, pair in (bounds or {}).items():
            ends: Any = list(pair) if np.iterable(pair) else []
            if len(ends) != 2 or not all(isinstance(end, Real | None) for end in ends):
                raise ValueError(f"The bounds of {name!r} must be (low, high), not {pair!r}.")
            row = limits[self.names.index(name)]
            row[:] = [old if end is None else end for old, end in zip(row, ends, strict=True)]
            if not row[0] < row[1]:
                raise ValueError(
                    f"The bounds of {name!r} must have low below high, but are {pair!r}. "
                    "To fix a constant, write its value in `known`."
                )
        return limits

    def _varying(self, varying: Iterable[str] | None, runs: int) -> tuple[str, ...] | None:
        if varying is None:
            return None
        names = as_names(varying)
        self._check_named("varying", names)
        if names and runs < 2:
            raise ValueError("`varying` needs several runs. Pass them as a list, or leave it out.")
        return names

    def _balance(self, text: str, weights: np.ndarray, variables: list[sp.Symbol]) -> None:
        """Make the given parts keep a total, by letting searched equations take up the rest."""
        members = np.flatnonzero(weights).tolist()
        shares = {output: sp.nsimplify(weights[output]) for output in members}
        rest = sp.expand(sum(shares[output] * self.expressions[output] for output in members))
        free = [output for output in members if output in self.searched]
        if any(self.factors[output] != 1 or output in self.arguments for output in free):
            raise ValueError(
                f"The total {text!r} cannot be kept beside ... as a factor or ...(v) in its "
                "equations. Write a plain + ... there, or leave the total out."
            )
        if rest != 0 and not free:
            raise ValueError(
                f"The equations in `known` contradict the conserved total {text!r}: they change "
                f"it at the rate {rest}. Correct one of them."
            )
        for term in sp.Add.make_args(rest) if rest != 0 else ():
            # What one state loses by meeting another most often goes to that other.
            takers = [output for output in free if self.expressions[output] == 0] or free
            taker = next((output for output in takers if term.has(variables[output])), takers[0])
            taken = tree.rebuild(-term / shares[taker], {})
            self.expressions[taker] = tree.add(self.expressions[taker], taken)


def _weights(text: str, observations: Observations) -> np.ndarray:
    total = parse(text, observations.variables)
    states = list(map(tree.symbol, observations.names))
    for symbol in total.free_symbols - set(states):
        raise ValueError(
            f"The conserved total {text!r} uses {symbol.name!r}, but the states are "
            f"{', '.join(observations.names)}."
        )
    weights = [slope(total, state) for state in states]
    linear = all(weight.is_number for weight in weights) and sum(w != 0 for w in weights) > 1
    if not linear or observations.discrete or observations.targets or observations.positions:
        raise ValueError(
            f"A conserved total must be a weighted sum of states, such as 'A + 2*B', in a "
            f"first-order differential equation. {text!r} is not."
        )
    return np.array(weights, float)


def _by_output(given: Mapping[str, str] | None, observations: Observations) -> dict[int, str]:
    if not isinstance(given, Mapping | None):
        raise ValueError(f"`known` must be a dict such as {{'x': '-k*x + ...'}}, not {given!r}.")
    texts: dict[int, str] = {}
    for name, text in (given or {}).items():
        if name not in observations.outputs:
            raise ValueError(
                f"`known` gives an equation for {name!r}, but the equations are those of "
                f"{', '.join(observations.outputs)}. Use one of these names."
            )
        if not isinstance(text, str):
            raise ValueError(f"`known[{name!r}]` must be text such as '-k*x', not {text!r}.")
        output = observations.outputs.index(name)
        if output < observations.positions:
            # With order=2, a position's own equation is settled, so its name means x''.
            output += observations.positions
            if text.strip() == observations.outputs[output]:
                continue
        if output in texts:
            raise ValueError(f"`known` gives the acceleration of {name!r} twice. Give it once.")
        texts[output] = text
    return texts
