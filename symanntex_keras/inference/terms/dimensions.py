"""The physical units of the variables, and those that they give to a formula's constants.

A unit is held as a vector: the power of each variable's unit, and then of the output's.
"""

import warnings
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import sympy as sp

from symanntex_keras.inference.observations import Observations
from symanntex_keras.inference.terms.canonical import LOG
from symanntex_keras.inference.terms.forms import Factor, Product, Sum, Term, constants, fixed
from symanntex_keras.inference.terms.prior import Prices
from symanntex_keras.units import interpret, registry, size_of

# A dimension's exponent counts as zero below this, since fitted powers never cancel exactly.
TOLERANCE = 0.02
# The share of its description length that a dimensionally consistent term is spared.
DISCOUNT = 0.75


class Groups(NamedTuple):
    """A product with the output's dimension, and a basis of the dimensionless products."""

    prefactor: Product
    products: list[Product]


class _RequiredUnit(NamedTuple):
    """The unit that a number in a formula must have, and whether it is a fitted constant."""

    powers: np.ndarray
    fitted: bool


@dataclass(frozen=True)
class Dimensions:
    """The units for one equation.

    Attributes:
        texts: Each variable's unit, then None for any delayed variable, then the output's. A unit
            that was not given is None.
    """

    texts: tuple[str | None, ...]

    def discount(self, term: Term, prices: Prices) -> float:
        """How much less a term costs because the units leave few such terms to choose from."""
        if not self.is_consistent(term):
            return 0.0
        return DISCOUNT * (prices.sum((term,)) - prices.constant * len(constants((term,))))

    def is_consistent(self, term: Term) -> bool:
        """Whether a term needs no number with a dimension, written or not."""
        needs = self._sum((term,), self._own(-1))
        return not any(self._is_unknown(p) or self._has_dimension(p) for p, _ in needs)

    def of_constants(self, terms: Sum) -> list[str | None]:
        """The unit of each free constant: "" for none, and None where it cannot be known."""
        return [self._text(need.powers) for need in self._sum(terms, self._own(-1)) if need.fitted]

    def groups(self, usable: Sequence[int], signed: Sequence[int]) -> Groups | None:
        """Buckingham's groups of the usable variables, if a law in them can be consistent.

        Variables that are `signed` appear in no denominator and under no root.
        """
        order = sorted(usable, key=lambda index: index in signed)
        if any(self.texts[min(index, len(self.texts) - 2)] is None for index in (*order, -1)):
            return None
        matrix = sp.Matrix(self._table[[*order, -1]].T).applyfunc(sp.nsimplify)
        reduced, pivots = matrix.rref()
        if len(order) in pivots or any(order[pivot] in signed for pivot in pivots):
            return None

        def equivalent(column: int, sign: int) -> Product:
            powers = ((order[pivot], reduced[row, column]) for row, pivot in enumerate(pivots))
            return tuple(Factor(index, fixed(sign * power)) for index, power in powers if power)

        free = [column for column in range(len(order)) if column not in pivots]
        return Groups(equivalent(-1, 1), [(Factor(order[c]), *equivalent(c, -1)) for c in free])

    def _sum(self, terms: Sum, unit: np.ndarray) -> Iterator[_RequiredUnit]:
        for term in terms:
            yield _RequiredUnit(unit - self._of_product(term.factors), term.coefficient.free)
            for factor in term.factors:
                if not isinstance(factor.base, int):
                    yield from self._sum(factor.base, self._of_base(factor))
                if factor.power.free:
                    yield _RequiredUnit(0 * unit, True)

    def _of_product(self, factors: Product) -> np.ndarray:
        total = 0 * self._own(0)
        for factor in factors:
            base = self._of_base(factor)
            if factor.operator is not None and base.any():
                doubled, single = factor.operator.numpy(np.array([2.0, 1.0]))
                base = base * np.log2(doubled / single)
            total += factor.power.value * base
        return total

    def _of_base(self, factor: Factor) -> np.ndarray:
        """A bracket has the unit of its first term with a fixed coefficient."""
        if isinstance(factor.base, int):
            return self._own(min(factor.base, len(self.texts) - 2))
        if factor.operator is LOG or (factor.operator and not factor.operator.scale_free):
            return 0 * self._own(0)
        return self._of_product(min(factor.base, key=lambda term: term.coefficient.free).factors)

    def _own(self, index: int) -> np.ndarray:
        powers = np.zeros(len(self.texts))
        powers[index] = 1
        return powers

    def _is_unknown(self, powers: np.ndarray) -> bool:
        return any(text is None and power for text, power in zip(self.texts, powers, strict=True))

    def _has_dimension(self, powers: np.ndarray) -> bool:
        return bool(np.any(np.abs(powers @ self._table) > TOLERANCE))

    def _text(self, powers: np.ndarray) -> str | None:
        if self._is_unknown(powers):
            return None
        quantity = registry().Quantity(1.0)
        for text, power in zip(self.texts, powers.round(3).tolist(), strict=True):
            quantity = quantity * size_of(text or "1") ** power
        # Of two ways to write one unit, such as J/N and m, the shorter reads better.
        ways = [way for way in (quantity, quantity.to_base_units()) if np.isclose(way.m, 1)]
        texts = (f"{way.units:~C}".replace("**", "^").replace("Δ", "") for way in ways)
        return min(texts, key=len)

    @cached_property
    def _table(self) -> np.ndarray:
        """(variables + 1, base dimensions)."""
        own = [size_of(text or "1").dimensionality for text in self.texts]
        bases = sorted({base for dimensionality in own for base in dimensionality})
        return np.array([[each[base] for base in bases] + [0] for each in own], float)


def read_units(units: Mapping[str, str] | None, observations: Observations) -> list[Dimensions]:
    """Check the option `units`, and return each output's dimensions, or nothing without it."""
    if units is None:
        return []
    if not isinstance(units, Mapping):
        raise ValueError(f"units must be a dictionary such as {{'v': 'm/s'}}, not {units!r:.60}.")
    names = dict.fromkeys([*observations.variables, *observations.outputs, "t"])
    readings = interpret(units)
    for name, text in units.items():
        if name not in names:
            raise ValueError(f"units names {name!r}, which is not among {', '.join(names)}.")
        if name not in readings:
            raise ValueError(
                f"Pint cannot read the unit {text!r:.60} of {name!r}. Write it as text such as "
                "'kg*m/s**2' or 'mol/L', and '1' for a pure number."
            )
        if readings[name].note:
            warnings.warn(readings[name].note, stacklevel=2)
    known = {name: reading.text for name, reading in readings.items() if reading.text}

    def rate(name: str) -> str | None:
        return f"({known[name]})/({known['t']})" if name in known and "t" in known else None

    count = observations.positions
    for position, velocity in zip(
        observations.names[:count], observations.names[count:], strict=False
    ):
        if speed := rate(position):
            known.setdefault(velocity, speed)
    of_output = known.get if observations.targets or observations.discrete else rate
    variables = [known.get(name) for name in observations.variables]
    return [Dimensions((*variables, None, of_output(name))) for name in observations.outputs]
