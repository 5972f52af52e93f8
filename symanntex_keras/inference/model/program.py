"""Right-hand sides as a straight-line program, with forward differentiation.

Given expressions and searched terms both become such a program, so a whole system has one
evaluator, in which a subexpression that several terms share is computed once.
"""

import operator
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, reduce
from typing import Any, NamedTuple

import numpy as np
import sympy as sp

from symanntex_keras.inference.terms.canonical import ABS, RECIPROCAL
from symanntex_keras.inference.terms.derivatives import slope_of
from symanntex_keras.inference.terms.forms import Factor, Number, Sum
from symanntex_keras.operators import Operator
from symanntex_keras.symbolic import tree

# Integer powers up to this are multiplied out, which is far faster than NumPy's general power.
MAX_UNROLLED_POWER = 8

# An array or a scalar for each input, or for each slot.
Columns = Sequence | np.ndarray


class Instruction(NamedTuple):
    """`register = function(left, right)`, where a function of one argument has no `right`."""

    register: int
    function: Callable
    left: int
    right: int | None


class Program:
    """Instructions on numbered registers. The first hold the inputs, and the next the slots.

    Args:
        inputs: How many variables there are.
        states: How many of those, from the first, to differentiate by.
        slots: How many free numbers there are.

    Attributes:
        outputs: The register of each result.
        literals: The value of each register that holds a fixed number, and otherwise None.
        leaves: For each register, a bit mask of the inputs and slots that it depends on.
        operators: The operator behind each register that applies one.
    """

    def __init__(self, inputs: int, states: int, slots: int) -> None:
        self.inputs, self.states, self.slots = inputs, states, slots
        self.literals: list[Any] = [None] * (inputs + slots)
        self.leaves = [1 << register for register in range(inputs + slots)]
        self.instructions: list[Instruction] = []
        self.operators: dict[int, Operator] = {}
        self.outputs: list[int] = []
        self._known: dict[Any, int] = {}
        self.zero, self.one = self.literal(0.0), self.literal(1.0)

    def values(self, inputs: Columns, numbers: Columns) -> np.ndarray:
        """(..., outputs), from one array for each input and one array or scalar for each slot."""
        return self._packed(self.run(self.forward, inputs, numbers), inputs, numbers)

    def slopes(self, inputs: Columns, numbers: Columns) -> tuple[np.ndarray, np.ndarray]:
        """The values, and their slopes (..., outputs, states + slots)."""
        partials = self._partials
        registers = self.run(self.instructions, inputs, numbers)
        values = self._packed(registers, inputs, numbers)
        slopes = np.zeros((*values.shape, self.states + self.slots), order="F")
        for output, column, register in partials:
            slopes[..., output, column] = registers[register]
        return values, slopes

    @cached_property
    def forward(self) -> list[Instruction]:
        """The instructions that give the values, before any for the slopes are added."""
        return self.instructions.copy()

    @cached_property
    def linear_slots(self) -> list[int]:
        """Slots in which all outputs are linear at once."""
        needs = [0] * self.slots
        for _, column, register in self._partials:
            if column >= self.states:
                needs[column - self.states] |= self.leaves[register] >> self.inputs
        chosen: list[int] = []
        for slot in sorted(range(self.slots), key=lambda slot: needs[slot].bit_count()):
            if not any(needs[slot] >> other & 1 for other in (*chosen, slot)):
                chosen.append(slot)
        return sorted(chosen)

    def literal(self, value: float) -> int:
        if (register := self._known.get(value)) is None:
            register = self._known[value] = len(self.literals)
            self.literals.append(np.float64(value))
            self.leaves.append(0)
        return register

    def add(self, left: int, right: int) -> int:
        if self.zero in (left, right):
            return right if left == self.zero else left
        return self._emit(operator.add, *sorted((left, right)))

    def multiply(self, left: int, right: int) -> int:
        if self.zero in (left, right):
            return self.zero
        if self.one in (left, right):
            return right if left == self.one else left
        return self._emit(operator.mul, *sorted((left, right)))

    def call(self, function: Operator, argument: int) -> int:
        register = self._emit(function.numpy, argument)
        self.operators[register] = function
        return register

    def power(self, base: int, exponent: int) -> int:
        value = self.literals[exponent]
        if value is None or value % 1 or abs(value) > MAX_UNROLLED_POWER:
            return self._emit(np.power, base, exponent)
        base = self.call(RECIPROCAL, base) if value < 0 else base
        return reduce(self.multiply, [base] * int(abs(value)), self.one)

    def expression(self, node: sp.Expr, symbols: Mapping[str, int]) -> int:
        """The register of a SymPy tree, given that of each symbol."""
        if node.is_Symbol:
            return symbols[node.name]
        if node.is_Atom:
            return self.literal(float(node))
        if node.is_Add or node.is_Mul:
            parts = [self.expression(part, symbols) for part in node.args]
            # Constants are combined first, while they are still scalars.
            parts.sort(key=self.is_variable)
            return reduce(self.add if node.is_Add else self.multiply, parts)
        if node.is_Pow:
            read = self.expression if node.exp.is_Integer else self._nonnegative_argument
            return self.power(read(node.base, symbols), self.expression(node.exp, symbols))
        call = tree.as_call(node)
        assert call, "The parser writes no other function."
        read = self._nonnegative_argument if call[0].positive else self.expression
        return self.call(call[0], read(call[1], symbols))

    def sum(self, terms: Sum, slots: Iterator[int]) -> int:
        """The register of searched terms, whose free numbers are the next slots."""
        total = self.zero
        for factors, coefficient in terms:
            scale = self._number(coefficient, slots)
            product = reduce(self.multiply, (self._factor(f, slots) for f in factors), self.one)
            total = self.add(total, self.multiply(scale, product))
        return total

    def is_variable(self, register: int) -> bool:
        return bool(self.leaves[register] & ((1 << self.inputs) - 1))

    def _nonnegative_argument(self, node: sp.Expr, symbols: Mapping[str, int]) -> int:
        """The argument of a root or a logarithm. Noise may push a variable in it below zero."""
        register = self.one
        for part in sp.Mul.make_args(node):
            own = self.expression(part, symbols)
            plain = (part.base if part.is_Pow else part).is_Symbol
            is_state = plain and self.leaves[own] & ((1 << self.states) - 1)
            register = self.multiply(register, self.call(ABS, own) if is_state else own)
        return register

    def _factor(self, factor: Factor, slots: Iterator[int]) -> int:
        base = factor.base if isinstance(factor.base, int) else self.sum(factor.base, slots)
        if factor.operator:
            base = self.call(ABS, base) if factor.operator.positive else base
            base = self.call(factor.operator, base)
        base = base if factor.whole else self.call(ABS, base)
        return self.power(base, self._number(factor.power, slots))

    def _number(self, number: Number, slots: Iterator[int]) -> int:
        return next(slots) if number.free else self.literal(number.value)

    def _emit(self, function: Callable, left: int, right: int | None = None) -> int:
        if (register := self._known.get((function, left, right))) is None:
            register = self._known[function, left, right] = len(self.literals)
            self.literals.append(None)
            self.leaves.append(self.leaves[left] | (0 if right is None else self.leaves[right]))
            self.instructions.append(Instruction(register, function, left, right))
        return register

    @cached_property
    def _partials(self) -> list[tuple[int, int, int]]:
        """Add the instructions for the slopes, and list each one's output, column and register."""
        leaves = [*range(self.states), *range(self.inputs, self.inputs + self.slots)]
        partials = {leaf: {column: self.one} for column, leaf in enumerate(leaves)}
        for instruction in self.forward:
            own: dict[int, int] = {}
            for side, argument in enumerate(instruction[2:]):
                if inner := partials.get(argument):  # type: ignore[arg-type]
                    slope = self._local_slope(instruction, side)
                    for column, register in inner.items():
                        chained = self.multiply(slope, register)
                        own[column] = self.add(own.get(column, self.zero), chained)
            partials[instruction.register] = own
        return [
            (output, column, register)
            for output, result in enumerate(self.outputs)
            for column, register in partials.get(result, {}).items()
        ]

    def _local_slope(self, instruction: Instruction, side: int) -> int:
        result, function, left, right = instruction
        if right is None:
            if function is np.exp:
                return result
            return self._emit(_Slope(self.operators[result]), left)
        if function is operator.add:
            return self.one
        if function is operator.mul:
            return left if side else right
        if side:
            return self.multiply(result, self._emit(_logarithm, left))
        return self.multiply(right, self._emit(_ratio, result, left))

    def run(self, instructions: list[Instruction], inputs: Columns, numbers: Columns) -> list:
        """Every register's value after these instructions."""
        registers = self.literals.copy()
        given = min(len(inputs), self.inputs)
        registers[:given] = inputs[:given]
        registers[self.inputs : self.inputs + self.slots] = numbers
        for register, function, left, right in instructions:
            if right is None:
                registers[register] = function(registers[left])
            else:
                registers[register] = function(registers[left], registers[right])
        return registers

    def _packed(self, registers: list, inputs: Columns, numbers: Columns) -> np.ndarray:
        shape = inputs[0].shape
        if len(numbers) and numbers[0].ndim > len(shape):
            shape = (len(numbers[0]), *shape)
        values = np.empty((*shape, len(self.outputs)), order="F")
        for output, register in enumerate(self.outputs):
            values[..., output] = registers[register]
        return values


@dataclass(frozen=True)
class _Slope:
    operator: Operator

    def __call__(self, argument: Any) -> np.ndarray:
        return slope_of(self.operator, np.asarray(argument))


def _ratio(power: Any, base: Any) -> np.ndarray:
    return power / np.where(base == 0, np.inf, base)


def _logarithm(base: Any) -> np.ndarray:
    """log(base) for the slope by an exponent, and 0 at a base of zero, whose powers stay zero."""
    return np.log(np.where(base > 0, base, 1.0))
