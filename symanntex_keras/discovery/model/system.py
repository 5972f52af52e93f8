"""A whole right-hand side: what the user knew, plus a searched sum for each output."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from symanntex_keras.discovery.model.constants import ConstantTable
from symanntex_keras.discovery.model.known import Known
from symanntex_keras.discovery.terms.derivatives import ForwardPass
from symanntex_keras.discovery.terms.forms import Sum, constants, form, replaced, with_constants


@dataclass(frozen=True)
class System:
    """One candidate for all the equations. `named` holds the values of the user's constants."""

    known: Known
    named: tuple[float, ...]
    sums: tuple[Sum, ...]

    @cached_property
    def form(self) -> tuple[str, ...]:
        return tuple(map(form, self.sums))

    @cached_property
    def own_constants(self) -> list[list[float]]:
        return [constants(terms) for terms in self.sums]

    @cached_property
    def table(self) -> ConstantTable:
        """The named constants, then those of each sum."""
        return ConstantTable.of(np.concatenate([self.named, *self.own_constants]))

    @property
    def constants(self) -> np.ndarray:
        return self.table.values

    def slots(self, output: int) -> slice:
        """Where one sum's constants lie among all."""
        start = len(self.named) + sum(map(len, self.own_constants[:output]))
        return slice(start, start + len(self.own_constants[output]))

    def with_constants(self, values: np.ndarray) -> "System":
        values = self.table.loadings @ values
        rest = iter(values[len(self.named) :].tolist())
        sums = tuple(with_constants(terms, rest) for terms in self.sums)
        return System(self.known, tuple(values[: len(self.named)].tolist()), sums)

    def with_sum(self, output: int, terms: Sum) -> "System":
        return replace(self, sums=replaced(self.sums, output, terms))

    def evaluate(self, inputs: np.ndarray) -> np.ndarray:
        """(rows, outputs), from inputs of shape (inputs, rows)."""
        values = np.empty((inputs.shape[1], len(self.sums)))
        walk = ForwardPass(inputs)
        for output, terms in enumerate(self.sums):
            values[:, output] = walk.sum(terms)[0] + self.known.value(output, inputs, self.named)
        return values

    def differentiate(self, inputs: np.ndarray, states: int) -> tuple[np.ndarray, np.ndarray]:
        """The values, and their slopes (rows, outputs, states + constants)."""
        everything = self.constants.tolist()
        values = np.empty((inputs.shape[1], len(self.sums)))
        slopes = np.zeros((*values.shape, states + len(everything)))
        walk = ForwardPass(inputs, everything, states)
        walk.used = len(self.named)
        for output, terms in enumerate(self.sums):
            value, partials = walk.sum(terms)
            values[:, output] = value + self.known.value(output, inputs, self.named)
            for slot, partial in partials.items():
                slopes[:, output, slot] = partial
            for slot, partial in enumerate(self.known.slopes(output, inputs, self.named)):
                slopes[:, output, slot] += partial
        return values, slopes
