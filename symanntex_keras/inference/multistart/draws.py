"""Random constants of the right sizes, by dominant balance.

The logarithm of each subexpression's size is linear in the logarithms of the constants. Terms that
are added should be about as large as each other, a function's argument should be near 1, and a
rate should move its state within some time between one step and the whole run. Each draw perturbs
these conditions and solves them by least squares, so the draws follow any change of units.
"""

import operator
from typing import NamedTuple

import numpy as np

from symanntex_keras.inference.model.program import Instruction, Program
from symanntex_keras.inference.model.system import System
from symanntex_keras.inference.terms.canonical import ABS, COS, LOG, RECIPROCAL, SIN

# Each draw perturbs its conditions with one of these standard deviations, in the logarithm.
SLACKS = (0.7, 1.5, 3.0)
# In every second draw, a constant of unknown sign is negative with this probability.
NEGATIVE_CHANCE = 0.35
# Exponents are drawn between these.
EXPONENTS = (0.3, 5.0)
# Delays are drawn up to this share of the longest run.
MAX_DELAY_SHARE = 0.3


class Scales(NamedTuple):
    """What is known of sizes before any fit.

    Attributes:
        samples: (variables, rows), NaN throughout for a hidden state.
        outputs: (outputs, rows), the values of a formula or a map; None in a flow.
        times: In a flow, the shortest step and the longest run.
    """

    samples: np.ndarray
    outputs: np.ndarray | None
    times: tuple[float, float] = (1.0, 1.0)


class Draws(NamedTuple):
    constants: np.ndarray  # (draws, constants)
    sizes: np.ndarray  # (draws, states), of the hidden states; the other columns mean nothing


def draw(system: System, scales: Scales, count: int, random: np.random.Generator) -> Draws:
    """Constants for a system, within their bounds. The first has any guesses that it came with."""
    balance, table = _Balance(system, scales, count, random), system.table
    logarithms = balance.solve()
    slots = balance.signs * np.exp(np.clip(logarithms[:, : len(system.slots)], -600, 600))
    constants = slots @ np.linalg.pinv(table.loadings).T if system.fluxes else slots
    low, high = table.limits.T
    constants = np.where(constants > low, constants, low + np.abs(constants))
    constants = np.where(constants < high, constants, high - np.abs(constants))
    for index, name in enumerate(system.known.names):
        constants[0, index] = system.known.guesses.get(name, constants[0, index])
    return Draws(np.clip(constants, low, high), np.exp(logarithms[:, len(system.slots) :]))


class _Size(NamedTuple):
    """A subexpression, for each draw.

    Attributes:
        form: (draws, unknowns + 1), its logarithm as a linear form, with the constant last.
        sign: (draws,) or one for all.
        contrast: The logarithm of its spread over its size, which is -inf for a constant.
    """

    form: np.ndarray
    sign: np.ndarray | float
    contrast: float


class _Balance:
    """The conditions on a system's slots and the sizes of its states."""

    def __init__(
        self, system: System, scales: Scales, count: int, random: np.random.Generator
    ) -> None:
        self.system, self.scales, self.count, self.random = system, scales, count, random
        self.slots, self.states = len(system.slots), system.known.states
        self.slack = random.choice(SLACKS, count)
        self.conditions: list[np.ndarray] = []
        self.sources = {lag.index: lag.variable for lag in system.lags}
        self.signs = self._signs()
        self.fixed = self._drawn_directly()

    def solve(self) -> np.ndarray:
        """(draws, slots + states), the logarithms."""
        known, (rates, readouts, starts) = self.system.known, self.system.programs
        for output, size in enumerate(self._walk(rates)):
            if size and self.scales.outputs is not None:
                self._require(size.form, self._form(_log_rms(self.scales.outputs[output])))
            elif size:
                own, (shortest, longest) = self._variable(output), np.log(self.scales.times)
                duration = self.random.uniform(shortest, longest, self.count)
                self._require(size.form, own.form + self._form(own.contrast - duration), 0.3)
        for program, states in ((readouts, known.readouts), (starts, known.starts)):
            for state, size in zip(states, self._walk(program), strict=True):
                if size:
                    self._require(size.form, self._variable(state).form, 0.3)
        # A hidden state whose scale is free is taken to be about as large as a measured one.
        usual = np.nanmax([_log_rms(row) for row in self.scales.samples[: self.states]] or [0])
        for state in range(self.states):
            self.conditions.append(1e-2 * (self._unknown(self.slots + state) - self._form(usual)))
        for slot, values in self.fixed.items():
            self.conditions.append(1e2 * (self._unknown(slot) - self._form(np.log(values))))
        rows = np.stack(self.conditions or [self._form(0.0)], axis=1)
        normal = rows.transpose(0, 2, 1) @ rows
        ridge = 1e-9 * np.eye(normal.shape[1] - 1)
        return -np.linalg.solve(normal[:, :-1, :-1] + ridge, normal[:, :-1, -1:])[..., 0]

    def _signs(self) -> np.ndarray:
        """(draws, slots). A searched term keeps its sign, unless it is still zero."""
        system, named = self.system, len(self.system.named)
        flipped = self.random.random((self.count, self.slots)) < NEGATIVE_CHANCE
        flipped[::2, :named] = False
        signs, settled = np.where(flipped, -1.0, 1.0), np.sign(system.slot_values)
        low, high = system.known.limits.T
        settled[:named] = 1.0 * (low >= 0) - (high <= 0)
        return np.where(settled != 0, settled, signs)

    def _drawn_directly(self) -> dict[int, np.ndarray]:
        """The sizes of exponents, delays, and constants with two bounds."""
        system, uniform, fixed = self.system, self.random.uniform, {}
        least, most = EXPONENTS
        for program in system.programs:
            for _, function, _, right in program.forward:
                if function is np.power and right is not None and not program.is_variable(right):
                    slots = program.leaves[right] >> program.inputs
                    for slot in (slot for slot in range(self.slots) if slots >> slot & 1):
                        fixed[slot] = np.exp(uniform(np.log(least), np.log(most), self.count))
        shortest, longest = self.scales.times
        for slot in (lag.slot for lag in system.lags if lag.slot is not None):
            # Spread evenly, since a delay's optimum is narrow.
            shares = (self.random.permutation(self.count) + 0.5) / self.count
            fixed[slot] = shortest / 2 * (2 * MAX_DELAY_SHARE * longest / shortest) ** shares
        for slot, (low, high) in enumerate(system.known.limits):
            if np.isfinite(high - low):
                shares = uniform(0.02, 0.98, self.count)
                values = low * (high / low) ** shares if low > 0 else low + (high - low) * shares
                fixed[slot], self.signs[:, slot] = np.abs(values) + 1e-300, np.sign(values)
        return fixed

    def _walk(self, program: Program) -> list[_Size | None]:
        """The size of each output that is not zero, with the conditions met on the way."""
        numbers = [self.signs[:, i] * self.fixed.get(i, 1.0) for i in range(self.slots)]
        values = program.run(program.forward, [np.float64(1)] * program.inputs, numbers)
        sizes: dict[int, _Size] = {}

        def size(register: int, at_a_row: bool = False) -> _Size:
            if register < program.inputs:
                return self._variable(self.sources.get(register, register), at_a_row)
            if (slot := register - program.inputs) < self.slots:
                return _Size(self._unknown(slot), self.signs[:, slot], -np.inf)
            if (literal := program.literals[register]) is not None:
                return _Size(self._form(np.log(abs(literal) or 1.0)), np.sign(literal), -np.inf)
            return sizes[register]

        for instruction in program.forward:
            register, function, left, right = instruction
            if right is None:
                sizes[register] = self._call(program, instruction, size(left))
            elif function is operator.add:
                level = min(left, right) < program.inputs
                sizes[register] = self._sum(size(left, True), size(right, True), level)
            elif function is operator.mul:
                one, other = size(left), size(right)
                contrast = max(one.contrast, other.contrast)
                sizes[register] = _Size(one.form + other.form, one.sign * other.sign, contrast)
            elif program.is_variable(right):
                self._require(size(left).form, self._form(0.0), 0.3)
                sizes[register] = self._call(program, instruction, size(right))
            else:
                base = size(left)
                exponent = np.reshape(np.nan_to_num(values[right]).clip(-20, 20), (-1, 1))
                sizes[register] = _Size(base.form * exponent, 1.0, base.contrast)
        return [None if output == program.zero else size(output) for output in program.outputs]

    def _sum(self, one: _Size, other: _Size, level: bool) -> _Size:
        """The size of a sum, whose two parts are required to be about equally large.

        In a difference the means cancel, which leaves the spread. `level` marks a sum with a plain
        variable, where a constant that is subtracted must fall within the variable's range.
        """
        opposed, contrast = np.not_equal(one.sign, other.sign), max(one.contrast, other.contrast)
        self._require(one.form, other.form, np.where(opposed & level, 0.0, 1.0))
        cancelled = np.where(opposed, contrast, 0.0) if np.isfinite(contrast) else 0.0
        form = (one.form + other.form) / 2 + self._form(cancelled)
        return _Size(
            form, one.sign, contrast * (1 - np.mean(opposed)) if contrast > -np.inf else contrast
        )

    def _call(self, program: Program, instruction: Instruction, argument: _Size) -> _Size:
        function = program.operators.get(instruction.register)
        if function is RECIPROCAL:
            return argument._replace(form=-argument.form)
        if function and function.scale_free and function is not LOG:
            doubled, single = function.numpy(np.array([2.0, 1.0]))
            sign = 1.0 if function is ABS else argument.sign
            return _Size(argument.form * np.log2(doubled / single), sign, argument.contrast)
        # The argument's spread should be near 1. For a sinusoid it may reach the number of rows.
        reach = -argument.contrast if np.isfinite(argument.contrast) else 0.0
        reach += np.log(self.scales.samples.shape[1]) if function in (SIN, COS) else 1.5
        target = self.random.uniform(0, reach, self.count) * (function is not LOG)
        self._require(argument.form, self._form(target), 0.5)
        return _Size(self._form(0.0), 1.0, 0.0 if np.isfinite(argument.contrast) else -np.inf)

    def _variable(self, index: int, at_a_row: bool = False) -> _Size:
        """At its usual size in some draws, and at that of a random row in the others."""
        row = self.scales.samples[index]
        values = row[np.isfinite(row) & (row != 0)]
        if not len(values):
            hidden = index < self.states
            return _Size(self._unknown(self.slots + index) if hidden else self._form(0.0), 1.0, 0.0)
        chosen, usual = self.random.choice(values, self.count), _log_rms(values)
        own = at_a_row | (self.random.random(self.count) < 0.5)
        contrast = min(float(np.log(np.nanstd(row) or np.inf) - usual), 0.0)
        sign = np.sign(chosen) if at_a_row else np.sign(values.mean()) or 1.0
        return _Size(self._form(np.where(own, np.log(np.abs(chosen)), usual)), sign, contrast)

    def _require(self, one: np.ndarray, other: np.ndarray, slack: np.ndarray | float = 1.0) -> None:
        """Require two logarithms to be equal, up to a random error scaled by `slack`."""
        miss = slack * self.slack * self.random.standard_normal(self.count)
        # A condition with little slack must win over those that disagree with it.
        weight = np.reshape(1 / (np.asarray(slack) + 0.03), (-1, 1))
        self.conditions.append(weight * (one - other - self._form(miss)))

    def _form(self, constant: np.ndarray | float) -> np.ndarray:
        form = np.zeros((self.count, self.slots + self.states + 1))
        form[:, -1] = constant
        return form

    def _unknown(self, index: int) -> np.ndarray:
        form = self._form(0.0)
        form[:, index] = 1.0
        return form


def _log_rms(values: np.ndarray) -> float:
    largest = np.abs(values).max()
    if not largest > 0:
        return 0.0 if largest == 0 else np.nan
    return float(np.log(largest) + np.log(np.mean((values / largest) ** 2)) / 2)
