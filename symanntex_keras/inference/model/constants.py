"""The table of a system's constants."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import compress
from typing import NamedTuple

import numpy as np


class Slot(NamedTuple):
    """One free number in the equations, identified by a key that survives changes to other terms.

    Attributes:
        output: Its equation, or -1 for a named constant, a delay or the pace.
        form: Its term's form, or its name.
        place: Its place among that term's free numbers.
    """

    output: int
    form: str
    place: int = 0


# The form of a delay's slot, whose place is that of the variable that it delays.
DELAY = "(delay)"
# A common factor on every rate, which rescales a run's time. Its typical value is fixed at 1, so it
# exists only as a run effect.
PACE = Slot(-1, "(pace)")
# One step shrinks a run-varying constant's distance from its bound by at most e to this power.
MAX_LOG_APPROACH = 2.0


class Flux(NamedTuple):
    """A term of one form that enters several equations, each by a fixed multiple of one rate."""

    form: str
    stoichiometry: tuple[float, ...]

    @property
    def outputs(self) -> list[int]:
        return [output for output, multiple in enumerate(self.stoichiometry) if multiple]


class RunEffect(NamedTuple):
    """A random effect: a constant that differs by run, with normal offsets (runs,).

    A relative offset scales the constant's distance from zero, or from its bound, by exp(offset).
    Between two bounds it shifts the log odds. So no run's value leaves the bounds.
    """

    slot: Slot
    variance: float
    offsets: np.ndarray
    relative: bool = True

    def by_run(self, typical: float, limits: Sequence[float] = (-np.inf, np.inf)) -> np.ndarray:
        """(3, runs): each run's value, and its slopes by the typical value and by its offset."""
        if not self.relative:
            return np.array([typical + self.offsets, *np.ones((2, len(self.offsets)))])
        finite = [limit for limit in limits if np.isfinite(limit)]
        distance = typical - (finite[0] if finite else 0.0)
        share = distance / (limits[1] - limits[0])
        factor = np.exp(self.offsets)
        below = 1 + share * (factor - 1)
        slope = factor / below**2
        change = distance * (1 - share)
        return np.array([typical + change * (factor - 1) / below, slope, change * slope])

    def stepped(
        self,
        typical: float,
        step: float,
        changes: np.ndarray,
        limits: Sequence[float] = (-np.inf, np.inf),
    ) -> tuple[float, np.ndarray]:
        """The typical value and the offsets, such that each run's value takes the linear step.

        The data determine those values, while the typical one is confounded with the offsets. A
        step towards a bound is taken in the logarithm of the distance, and so never reaches it.
        """
        edges = [limit for limit in limits if np.isfinite(limit)] or [0.0]
        values, by_typical, by_offset = self.by_run(typical, limits)
        before = np.append(typical, values)
        if not self.relative or np.isin(before, edges).any():
            return typical + step, self.offsets + changes
        moves = np.append(step, by_typical * step + by_offset * changes)
        for edge in edges:
            shares = moves / (before - edge)
            nearing = np.expm1(np.clip(shares, -MAX_LOG_APPROACH, 0))
            moves = np.where(shares < 0, nearing, shares) * (before - edge)
        shifts = np.log1p(moves / (before - np.array(edges)[:, None]))
        shifts = shifts[0] - shifts[1:].sum(axis=0)
        return typical + moves[0], self.offsets + shifts[1:] - shifts[0]


@dataclass(frozen=True)
class ConstantTable:
    """The constants that a refit moves, and the slots in the equations that they fill.

    A slot's value is a fixed combination of constants, so a constant may stand in several places.

    Attributes:
        keys: For each constant, the slot that it is known by.
        values: (constants,).
        loadings: (slots, constants), which turns the constants into the slots' values.
        limits: (constants, 2), the lower and upper bounds.
        root: (constants, rank), whose product with its transpose is the constants' covariance.
    """

    keys: tuple[Slot, ...]
    values: np.ndarray
    loadings: np.ndarray
    limits: np.ndarray
    root: np.ndarray

    @classmethod
    def of(
        cls, slots: Sequence[Slot], values: np.ndarray, fluxes: Sequence[Flux], limits: np.ndarray
    ) -> "ConstantTable":
        """One constant for each slot that no flux fills. `limits` are those of the first slots."""
        keys, loadings = list(slots), np.eye(len(slots))
        if fluxes:
            shared = dict(_columns(slots, fluxes))
            alone = ~np.any(list(shared.values()), axis=0)
            keys = [*compress(slots, alone), *shared]
            loadings = np.column_stack([*loadings[alone], *shared.values()])
            values = np.linalg.lstsq(loadings, values)[0]
        bounds = np.empty((len(keys), 2))
        bounds[: len(limits)], bounds[len(limits) :] = limits, (-np.inf, np.inf)
        return cls(tuple(keys), values, loadings, bounds, np.zeros((len(keys), 0)))

    def __len__(self) -> int:
        return len(self.values)

    @property
    def errors(self) -> np.ndarray:
        return np.linalg.norm(self.root, axis=1)

    def given(self, index: int, value: float) -> "ConstantTable":
        """The table conditional on one constant's value, as in a multivariate normal."""
        error = np.linalg.norm(self.root[index]) or np.inf
        direction = self.root[index] / error
        shared = self.root @ direction
        values = self.values + shared * (value - self.values[index]) / error
        return replace(self, values=values, root=self.root - np.outer(shared, direction))


def _columns(slots: Sequence[Slot], fluxes: Sequence[Flux]) -> Iterator[tuple[Slot, np.ndarray]]:
    """The key and the loadings of each flux's rate, and of the constants inside its term."""
    for flux in fluxes:
        outputs = {
            output for other in fluxes if other.form == flux.form for output in other.outputs
        }
        first = min(outputs)
        rate = np.zeros(len(slots))
        for output in flux.outputs:
            rate[slots.index(Slot(output, flux.form))] = flux.stoichiometry[output]
        yield Slot(flux.outputs[0], f"{flux.form} {flux.stoichiometry}"), rate
        for key in (s for s in slots if s.output == first and s.form == flux.form and s.place):
            inner = np.zeros(len(slots))
            inner[[slots.index(key._replace(output=output)) for output in outputs]] = 1.0
            yield key, inner
