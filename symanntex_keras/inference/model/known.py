"""What is given of a system: parts of its equations, how it is observed, starts and bounds."""

import math
import re
from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property
from numbers import Real
from typing import Any, TypeAlias

import numpy as np
import sympy as sp
from sympy.core.function import AppliedUndef

from symanntex_keras.checks import as_names
from symanntex_keras.inference.model.program import Program
from symanntex_keras.inference.model.slips import check_constants, suggestion
from symanntex_keras.inference.observations import Kind, Observations
from symanntex_keras.inference.terms.dimensions import read_units
from symanntex_keras.symbolic import tree
from symanntex_keras.symbolic.delays import is_delayed
from symanntex_keras.symbolic.parser import parse

# The dots, and the variables in brackets that may follow them.
_DOTS = re.compile(r"(?:\.\.\.|…)(?:\(((?:[^()]|\([^()]*\))*)\))?")
# Stands for the dots while a text is parsed.
_SOUGHT = "_sought_"

Bounds = Mapping[str, tuple[float | None, float | None]]
# An expression as a user writes it, or as the library has already read it.
Text: TypeAlias = str | sp.Expr


class Known:
    """The checked options `known`, `observed`, `starts`, `bounds`, `conserved` and `varying`.

    Each right-hand side is a given expression plus a given factor times the sum that is sought.
    Bounds and varying names that it does not use are ignored, since another law may use them.

    Args:
        delays: Read `x(t - 1)` as a delay even where `t` is a variable.
        guesses: Values of named constants that are worth a try as a start.

    Attributes:
        expressions: One for each output; zero where nothing is given.
        factors: One for each output; 1 unless `...` is a factor.
        readouts: By derived column, its expression.
        starts: By state, the expression of a first value that is known.
        lags: Each delayed variable of the expressions: its source, and a name or a number.
        names: The named constants, each one constant however often it appears.
        searched: The outputs for which more terms are sought.
        arguments: For an output with `...(v)`, the variables that those terms may use.
        limits: (named constants, 2), their lower and upper bounds.
        start_limits: (states, 2), the bounds of each run's first values.
        totals: The weight of each state, (states,), in each conserved total, by its text.
        varying: The names of the constants that differ by run, or None to find them.
        dimensions: By output, the units of its variables and of its sum, if there are any.
        amounts: The searched states of a flow that are never negative.
        origins: (variables,), the offset that was subtracted from each.
    """

    def __init__(
        self,
        observations: Observations,
        equations: Mapping[str, Text] | None = None,
        *,
        observed: Mapping[str, Text] | None = None,
        starts: Mapping[str, Text | float] | None = None,
        bounds: Bounds | None = None,
        conserved: Iterable[str] | None = None,
        varying: Iterable[str] | None = None,
        units: Mapping[str, str] | None = None,
        delays: bool = False,
        guesses: Mapping[str, float] | None = None,
    ) -> None:
        self.variables, self.origins = observations.variables, observations.origins
        self.states = 0 if observations.targets else len(observations.names)
        self._clock = observations.time or "t"
        self._has_delays = observations.kind is Kind.FLOW and (
            delays or self._clock not in self.variables
        )
        self.lags: list[tuple[int, sp.Expr]] = []
        self.readouts = self._readouts(observed or {}, observations)
        self.starts = self._starts(starts, observations)
        self._read_equations(equations, observations)
        self._name_constants()
        self.limits = _limits(bounds, self.names)
        for _, delay in self.lags:
            if delay.is_Symbol:
                row = self.limits[self.names.index(delay.name)]
                row[0] = max(row[0], 0.0)
        self.start_limits = _limits(bounds, observations.names)
        self.guesses = dict(guesses or {})
        self.units = dict(units or {})
        self.dimensions = {
            output: dimensions
            for output, dimensions in enumerate(
                read_units(units if self.searched else None, observations)
            )
            if self.factors[output] == 1
        }
        self.varying = (
            None if varying is None else [n for n in as_names(varying) if n in self.names]
        )
        self.totals = {text: _weights(text, observations) for text in as_names(conserved or ())}
        for text, weights in self.totals.items():
            self._balance(text, weights)
        changing = observations.kind is Kind.FLOW and not observations.positions
        self.amounts = [i for i in self.searched if changing and observations.never_negative[i]]

    @cached_property
    def key(self) -> tuple:
        """A key that identifies the given form."""
        given = (self.expressions, self.factors, self.readouts.items(), self.starts.items())
        return *map(tuple, given), tuple(self.lags), self.limits.tobytes()

    @property
    def width(self) -> int:
        """How many inputs the expressions have: the variables, then the delayed ones."""
        return len(self.variables) + len(self.lags)

    @property
    def lag_names(self) -> list[str]:
        return [_lag_name(self.variables[variable], delay) for variable, delay in self.lags]

    def registers(self, program: Program) -> dict[str, int]:
        """Where a program finds each symbol."""
        symbols = {name: index for index, name in enumerate([*self.variables, *self.lag_names])}
        for index in np.flatnonzero(self.origins).tolist():
            symbols[self.variables[index]] = program.add(
                index, program.literal(self.origins[index])
            )
        return symbols | {name: slot for slot, name in enumerate(self.names, program.inputs)}

    def is_open(self, output: int) -> bool:
        """Whether an equation is searched for whole, with no part of it given."""
        given = self.expressions[output] != 0 or self.factors[output] != 1
        return output in self.searched and not given

    def mentions(self, variable: int, but: int | None = None) -> bool:
        """Whether a variable stands in a readout, or in the given part of any equation but one."""
        parts = enumerate(zip(self.expressions, self.factors, strict=True))
        given = [part for output, both in parts if output != but for part in both]
        symbol = tree.symbol(self.variables[variable])
        return any(part.has(symbol) for part in (*given, *self.readouts.values()))

    def _parse(self, text: Text, option: str) -> sp.Expr:
        if isinstance(text, sp.Expr):
            return text
        if not isinstance(text, str):
            raise ValueError(f"{option} must be text such as '-k*x', not {text!r}.")
        return parse(text, self.variables, delays_in=self._clock if self._has_delays else None)

    def _readouts(self, observed: Mapping[str, Text], observations: Observations) -> dict:
        readouts = {}
        for column in observations.derived:
            name = observations.names[column]
            readouts[column] = readout = self._parse(observed[name], f"`observed[{name!r}]`")
            used = {symbol.name for symbol in readout.free_symbols}
            if used & set(observed) or not used & set(observations.names):
                raise ValueError(
                    f"`observed` must give {name!r} as a function of the states, but gives "
                    f"{observed[name]!r}. List the states behind it in `hidden`."
                )
        return readouts

    def _starts(self, starts: Any, observations: Observations) -> dict[int, sp.Expr]:
        if not isinstance(starts, Mapping | None):
            raise ValueError(f"`starts` must be a dict such as {{'gut': 0}}, not {starts!r}.")
        if starts and observations.kind is Kind.PAIRS:
            raise ValueError("`starts` works from a series in time. Pass t, without y.")
        states, found = [observations.names[index] for index in observations.states], {}
        for name, value in (starts or {}).items():
            if name not in states:
                raise ValueError(
                    f"`starts` names {name!r}, but the states are {', '.join(states)}."
                    + suggestion(name, states)
                )
            number = isinstance(value, Real) and not isinstance(value, sp.Expr)
            start = (
                tree.number(float(value)) if number else self._parse(value, f"`starts[{name!r}]`")
            )
            if {symbol.name for symbol in start.free_symbols} & set(observations.names):
                raise ValueError(
                    f"The start of {name!r} may hold numbers, constants and inputs, but {value!r} "
                    "has a state. Name a constant for that state's start, and use it in both."
                )
            found[observations.names.index(name)] = start
        return dict(sorted(found.items()))

    def _read_equations(self, equations: Any, observations: Observations) -> None:
        outputs, positions = len(observations.outputs), observations.positions
        self.expressions: list[sp.Expr] = [sp.S.Zero] * outputs
        self.factors: list[sp.Expr] = [sp.S.One] * outputs
        self.searched = [i for i in range(positions, outputs) if i not in observations.derived]
        self.arguments: dict[int, list[int]] = {}
        for position in range(positions):
            self.expressions[position] = tree.symbol(self.variables[positions + position])
        columns = {self.variables[column]: readout for column, readout in self.readouts.items()}
        for output, text in _by_output(equations, observations).items():
            dots = list(_DOTS.finditer(text)) if isinstance(text, str) else []
            whole = self._parse(_DOTS.sub(f" {_SOUGHT} ", text) if dots else text, "`known`")
            whole = self._with_lags(
                tree.rebuild(whole, columns) if columns else whole, observations
            )
            if dots:
                self._read_dots(output, whole, text, dots)
            else:
                self.expressions[output] = whole
                self.searched.remove(output)

    def _read_dots(self, output: int, whole: sp.Expr, text: Text, dots: list[re.Match]) -> None:
        factor = whole.diff(tree.symbol(_SOUGHT))
        if len(dots) > 1 or factor == 0 or factor.has(tree.symbol(_SOUGHT)):
            raise ValueError(
                f"In {text!r}, ... must stand once, as a term or as a factor: "
                "'-k*x + ...', 'n*(...)' or '-k*x + ...(v)'."
            )
        self.expressions[output] = tree.rebuild(whole, {_SOUGHT: sp.S.Zero})
        self.factors[output] = sp.S.One if factor.is_number else tree.rebuild(factor, {})
        if dots[0][1] is not None:
            listed = [name.strip() for name in dots[0][1].split(",") if name.strip()]
            for name in set(listed) - set(self.variables):
                raise ValueError(
                    f"In {text!r}, {name!r} is not a variable. "
                    f"Choose from {', '.join(self.variables)}."
                )
            self.arguments[output] = [self.variables.index(name) for name in listed]

    def _with_lags(self, expression: sp.Expr, observations: Observations) -> sp.Expr:
        """The expression with a plain symbol for each delayed variable."""
        symbols = {}
        calls = [
            call for call in expression.atoms(AppliedUndef) if is_delayed(call, self.variables)
        ]
        for call in sorted(calls, key=str):
            variable, delay = (
                self.variables.index(call.name),
                tree.symbol(self._clock) - call.args[0],
            )
            named = delay.is_Symbol and delay.name not in self.variables
            if not (named or (delay.is_Number and delay > 0)):
                raise ValueError(
                    f"A delayed variable is written {call.name}({self._clock} - L), with a name or "
                    f"a number above 0 for L, but one is {call}."
                )
            if variable < len(observations.names) and not observations.observed[variable]:
                raise ValueError(
                    f"{call.name!r} is not measured, so its past is not known and it cannot be "
                    "delayed. Delay a measured state or an input, such as the dose."
                )
            if (variable, delay) not in self.lags:
                self.lags.append((variable, delay))
            symbols[call] = tree.symbol(_lag_name(call.name, delay))
        return tree.replace(expression, symbols)

    def _name_constants(self) -> None:
        parts = [*self.expressions, *self.factors, *self.readouts.values(), *self.starts.values()]
        parts += [delay for _, delay in self.lags]
        used = {symbol.name for part in parts for symbol in part.free_symbols}
        if any(is_delayed(call, self.variables) for p in parts for call in p.atoms(AppliedUndef)):
            raise ValueError("Only `known` can hold a delay, not `observed` or `starts`.")
        self.names = sorted(used - {*self.variables, *self.lag_names})
        self._used = used
        if "t" in self.names:
            raise ValueError(
                "`known` uses t, which is not a variable here. If it is time, set "
                "time_dependent=True. If it is a constant, give it another name."
            )

    def check_spelling(self) -> None:
        """Raise if a named constant is probably a variable, mistyped."""
        check_constants(self.names, self.variables, self._used)

    def _balance(self, text: str, weights: np.ndarray) -> None:
        """Make the given parts conserve a total, by adding any imbalance to searched equations."""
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
            # A term in another state is most often a transfer to that state, as in an infection.
            takers = [output for output in free if self.expressions[output] == 0] or free
            met = (output for output in takers if term.has(tree.symbol(self.variables[output])))
            taker = next(met, takers[0])
            taken = tree.rebuild(-term / shares[taker], {})
            self.expressions[taker] = tree.add(self.expressions[taker], taken)


def _lag_name(variable: str, delay: sp.Expr) -> str:
    return f"{variable}(t - {delay})"


def _limits(bounds: Bounds | None, names: Sequence[str]) -> np.ndarray:
    if not isinstance(bounds, Mapping | None):
        raise ValueError(f"`bounds` must be a dict such as {{'k': (0, None)}}, not {bounds!r}.")
    limits = np.tile([-math.inf, math.inf], (len(names), 1))
    for name, pair in (bounds or {}).items():
        ends: Any = list(pair) if np.iterable(pair) else []
        if len(ends) != 2 or not all(isinstance(end, Real | None) for end in ends):
            raise ValueError(f"The bounds of {name!r} must be (low, high), not {pair!r}.")
        low, high = (
            -math.inf if ends[0] is None else ends[0],
            math.inf if ends[1] is None else ends[1],
        )
        if not low < high:
            raise ValueError(
                f"The bounds of {name!r} must have low below high, but are {pair!r}. "
                "To fix a constant, write its value in `known`, and to fix a start, in `starts`."
            )
        if name in names:
            limits[names.index(name)] = low, high
    return limits


def _weights(text: str, observations: Observations) -> np.ndarray:
    total = parse(text, observations.variables)
    states = list(map(tree.symbol, observations.names))
    for symbol in total.free_symbols - {states[index] for index in observations.states}:
        raise ValueError(
            f"The conserved total {text!r} uses {symbol.name!r}, but the states are "
            f"{', '.join(observations.names[index] for index in observations.states)}."
        )
    weights = [total.diff(state) for state in states]
    linear = all(weight.is_number for weight in weights) and sum(w != 0 for w in weights) > 1
    if not linear or observations.discrete or observations.targets or observations.positions:
        raise ValueError(
            f"A conserved total must be a weighted sum of states, such as 'A + 2*B', in a "
            f"first-order differential equation. {text!r} is not."
        )
    return np.array(weights, float)


def _by_output(given: Any, observations: Observations) -> dict[int, Text]:
    if not isinstance(given, Mapping | None):
        raise ValueError(f"`known` must be a dict such as {{'x': '-k*x + ...'}}, not {given!r}.")
    texts: dict[int, Text] = {}
    outputs = [n for i, n in enumerate(observations.outputs) if i not in observations.derived]
    for name, text in (given or {}).items():
        if name not in outputs:
            advice = " Use one of these names, or list it in `hidden`."
            raise ValueError(
                f"`known` gives an equation for {name!r}, but the equations are those of "
                f"{', '.join(outputs)}.{suggestion(name, outputs) or advice}"
            )
        if not isinstance(text, Text):
            raise ValueError(f"`known[{name!r}]` must be text such as '-k*x', not {text!r}.")
        output = observations.outputs.index(name)
        if output < observations.positions:
            # With order=2, a position's own equation is settled, so its name means x''.
            output += observations.positions
            if str(text).strip(" []") == observations.outputs[output]:
                continue
        if output in texts:
            raise ValueError(f"`known` gives the acceleration of {name!r} twice. Give it once.")
        texts[output] = text
    return texts
