"""Values and derivatives of terms, by forward differentiation on whole columns."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from symanntex_keras.inference.terms.forms import ONE, Factor, Number, Product, Sum
from symanntex_keras.operators import Operator

# A step function has no derivative, so its position is fitted by a secant over this share of the
# argument's standard deviation.
STEP_WIDTH = 0.03

# A column or a scalar, with its partial derivatives by slot.
Dual = tuple[Any, dict[int, Any]]


class ForwardPass:
    """One pass over terms that carries partial derivatives along with the values.

    Slots below `states` are the first inputs; the free constants follow in their usual order.

    Args:
        inputs: (inputs, rows).
        constants: Values to use for the free constants. With None, the terms' own are used and
            nothing is differentiated by them.
        states: How many of the first inputs to differentiate by.
    """

    def __init__(
        self, inputs: np.ndarray, constants: Sequence[float] | None = None, states: int = 0
    ) -> None:
        self.inputs = inputs
        self.constants = constants
        self.states = states
        self.used = 0

    def sum(self, terms: Sum) -> Dual:
        total: Any = None
        partials: dict[int, Any] = {}
        for factors, number in terms:
            coefficient, own_slot = self._number(number)
            value, inner = self.product(factors)
            if own_slot is not None:
                partials[own_slot] = value
            if number != ONE:
                value, inner = coefficient * value, _chain(inner, coefficient)
            total = value if total is None else total + value
            for slot, partial in inner.items():
                _accumulate(partials, slot, partial)
        return 0.0 if total is None else total, partials

    def product(self, factors: Product) -> Dual:
        if not factors:
            return 1.0, {}
        total, partials = self._factor(factors[0])
        for factor in factors[1:]:
            value, inner = self._factor(factor)
            partials = {slot: partial * value for slot, partial in partials.items()}
            for slot, partial in inner.items():
                _accumulate(partials, slot, partial * total)
            total = total * value
        return total, partials

    def _factor(self, factor: Factor) -> Dual:
        if isinstance(factor.base, int):
            value = self.inputs[factor.base]
            partials = {factor.base: 1.0} if factor.base < self.states else {}
        else:
            value, partials = self.sum(factor.base)
        if factor.operator is not None:
            value, partials = _apply(factor.operator, value, partials)
        if factor.power == ONE:
            return value, partials
        power, own_slot = self._number(factor.power)
        if factor.whole:
            lower = _whole_power(value, int(power) - 1)
            return lower * value, _chain(partials, power * lower if partials else None)
        size = np.abs(value)
        result = size**power
        if partials:
            partials = _chain(partials, power * result / np.where(size > 0, value, np.inf))
        if own_slot is not None:
            partials[own_slot] = result * np.log(np.where(size > 0, size, 1.0))
        return result, partials

    def _number(self, number: Number) -> tuple[float, int | None]:
        if self.constants is None or not number.free:
            return number.value, None
        self.used += 1
        return self.constants[self.used - 1], self.states + self.used - 1


def evaluate(terms: Sum, inputs: np.ndarray) -> np.ndarray:
    """A sum's value, (rows,), on inputs of shape (inputs, rows)."""
    values = np.empty(inputs.shape[1])
    values[:] = ForwardPass(inputs).sum(terms)[0]
    return values


def evaluate_products(products: Sequence[Product], inputs: np.ndarray) -> np.ndarray:
    """The products' values, (products, rows). A factor that several share is computed once."""
    walk = ForwardPass(inputs)
    values: dict[Factor, np.ndarray] = {}
    columns = np.ones((len(products), inputs.shape[1]))
    for column, product in zip(columns, products, strict=True):
        for factor in product:
            if (value := values.get(factor)) is None:
                value = values[factor] = walk.product((factor,))[0]
            column *= value
    return columns


def _apply(operator: Operator, value: Any, partials: dict[int, Any]) -> Dual:
    argument = np.abs(value) if operator.positive else np.asarray(value)
    result = operator.numpy(argument)
    if not partials:
        return result, partials
    slope = slope_of(operator, argument)
    return result, _chain(partials, slope * np.sign(value) if operator.positive else slope)


def slope_of(operator: Operator, argument: np.ndarray) -> np.ndarray:
    """The derivative, or a secant for a step. At the edge of its domain, an operator has none."""
    slope = np.asarray(operator.derivative(argument))
    if not (slope.flat[0] or slope.any()):
        width = STEP_WIDTH * np.std(argument) or 1.0
        slope = (operator.numpy(argument + width) - operator.numpy(argument - width)) / (2 * width)
    return np.where(argument > 0, slope, 0.0) if operator.positive else slope


def _whole_power(value: Any, power: int) -> Any:
    # NumPy's general power is twenty times slower than multiplying.
    if power < 0:
        value, power = np.divide(1.0, value), -power
    result = value if power else 1.0
    for _ in range(power - 1):
        result = result * value
    return result


def _chain(partials: dict[int, Any], slope: Any) -> dict[int, Any]:
    return {slot: partial * slope for slot, partial in partials.items()}


def _accumulate(partials: dict[int, Any], slot: int, partial: Any) -> None:
    partials[slot] = partials[slot] + partial if slot in partials else partial
