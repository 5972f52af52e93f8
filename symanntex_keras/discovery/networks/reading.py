"""Read the units of trained networks as short terms.

A unit's argument is a dense mixture, but often a near copy of something simple. It is therefore
read from its values: as the fewest products of inputs that give most of its variation.
"""

from collections.abc import Iterator, Sequence

import numpy as np

from symanntex_keras.discovery.search.vocabulary import polynomials
from symanntex_keras.discovery.terms.canonical import RECIPROCAL, SQRT, canonical
from symanntex_keras.discovery.terms.derivatives import evaluate_products
from symanntex_keras.discovery.terms.forms import ONE, Factor, Number, Product, Sum, Term, fixed
from symanntex_keras.operators import Operator

# An argument is described once this share of its variance is left, by this many products at most.
LEFT_OVER, LONGEST = 0.01, 4
# The penalty leaves the weights of an unused unit below this.
PRUNED = 0.03
# An argument that varies by less than this keeps any operator nearly linear.
FLAT = 0.2

# By "layer/weight", such as "poly_2/kernel".
Weights = dict[str, np.ndarray]


class UnitReader:
    """Collects products from populations that saw the same rows, of shape (inputs, rows)."""

    def __init__(
        self, inputs: np.ndarray, usable: Sequence[int], operators: tuple[Operator, ...]
    ) -> None:
        self.operators = operators
        plain = polynomials(inputs, usable)
        self.parts = [
            product for product in dict.fromkeys(plain.arguments + plain.terms) if product
        ]
        columns = evaluate_products(self.parts, inputs)
        self.means, self.spreads = columns.mean(axis=1), columns.std(axis=1) + 1e-300
        self.standard = (columns - self.means[:, None]) / self.spreads[:, None]
        self.correlations = self.standard @ self.standard.T / inputs.shape[1]
        self.products: list[Product] = []

    def gather(
        self,
        weights: Weights,
        x: np.ndarray,
        first_stack: np.ndarray,
        operators: tuple[Operator, ...],
    ) -> None:
        """Read one population, from its weights by name and the values of its first stack."""
        for member in range(len(x)):
            own = {name: values[member].astype(float) for name, values in weights.items()}
            stacked = first_stack[member].astype(float)
            if not np.isfinite(stacked).all() or not all(
                np.isfinite(w).all() for w in own.values()
            ):
                continue
            # A stack's own inputs and the constant come last in its output.
            found = [*self._calls(own, 1, stacked[:, -x.shape[-1] - 1 :], operators)]
            if "poly_2/kernel" in own:
                found += self._calls(own, 2, stacked, operators)
                found += self._brackets(own["poly_2/kernel"], stacked)
            self.products += [canonical((Term((factor,)),))[0].factors for factor in found]

    def _calls(
        self,
        weights: Weights,
        stack: int,
        inputs: np.ndarray,
        operators: tuple[Operator, ...],
    ) -> Iterator[Factor]:
        arguments = (inputs @ weights[f"operators_{stack}/kernel"]).T
        for argument, mixture in zip(
            arguments, weights[f"operators_{stack}/mixture"].T, strict=True
        ):
            used = [op for op, share in zip(operators, mixture, strict=True) if abs(share) > PRUNED]
            if used and argument.std() > FLAT:
                base = self._describe(argument)
                yield from (Factor(base, ONE, op) for op in used if op in self.operators)

    def _brackets(self, exponents: np.ndarray, inputs: np.ndarray) -> Iterator[Factor]:
        """Fractions and roots, where a second stack takes a power of a unit of the first."""
        for column, powers in zip(inputs.T, exponents, strict=True):
            for power in powers[np.abs(powers) > 10 * PRUNED] if column.std() > PRUNED else ():
                if len(base := self._describe(column)) > 1:
                    if power < 0 and RECIPROCAL in self.operators:
                        yield Factor(base, fixed(-1))
                    if abs(power) < 0.8 and SQRT in self.operators:
                        yield Factor(base, fixed(np.sign(power) / 2))

    def _describe(self, values: np.ndarray) -> Sum:
        """Orthogonal matching pursuit among the products of inputs.

        scikit-learn's stops at a number of terms or at an error, and this needs both.
        """
        mean, variance = values.mean(), values.var()
        pulls = self.standard @ values / len(values)
        chosen: list[int] = []
        weights = np.zeros(0)
        while len(chosen) < LONGEST and variance - weights @ pulls[chosen] > LEFT_OVER * variance:
            best = int(np.argmax(np.abs(pulls - self.correlations[:, chosen] @ weights)))
            if best in chosen:
                break
            chosen.append(best)
            weights = np.linalg.lstsq(self.correlations[np.ix_(chosen, chosen)], pulls[chosen])[0]
        slopes = weights / self.spreads[chosen]
        terms = [
            Term(self.parts[i], Number(s)) for i, s in zip(chosen, slopes.tolist(), strict=True)
        ]
        offset = float(mean - slopes @ self.means[chosen])
        return (*terms, Term((), Number(offset))) if abs(offset) > PRUNED else tuple(terms)
