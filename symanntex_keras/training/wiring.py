"""The units of a SymANNTEx network in NumPy, with their slopes by every free weight."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Literal, NamedTuple

import numpy as np

from symanntex_keras.operators import Operator

# Stands for an exact zero under a logarithm, and fits in float32.
NEARLY_ZERO = 1e-30

Kind = Literal["linear", "power", "gated", "product"] | Operator


class Weight(NamedTuple):
    """A connection from an input or an earlier unit. Training moves it only if it is free."""

    source: int
    value: float = 1.0
    free: bool = True


class Unit(NamedTuple):
    """One number computed from the sources `s` of its weights `w`.

    | Kind | Value | Layer |
    |---|---|---|
    | "linear" | sum(w s) | `LinearComb`, `Dense`, and both ends of `CommonOps` |
    | "power" | prod(abs(s) ** w) | `PolyComb` |
    | "gated" | prod(w s + 1 - w) | `SimpleProduct`, whose kernel is the logit of w |
    | "product" | prod(s) | `SimpleProduct` with open gates |
    | an `Operator` | operator(s) | the middle of `CommonOps` |

    The last two ignore the values of their weights, which must not be free.
    """

    kind: Kind
    weights: tuple[Weight, ...]


@dataclass(frozen=True)
class Network:
    """Units in the order of evaluation. Sources count the inputs first, and then the units.

    There are no biases: as in the layers, a constant is one more input.

    Example:
        >>> square = Unit("power", (Weight(0, 2.0),))
        >>> network = Network(1, (square, Unit("linear", (Weight(1, 3.0),))), outputs=(2,))
        >>> network(np.array([[1.0, -2.0]])).round(9)
        array([[ 3., 12.]])
    """

    inputs: int
    units: tuple[Unit, ...]
    outputs: tuple[int, ...]

    def __post_init__(self) -> None:
        # With the inputs first, one matrix product serves all members of a population.
        units = tuple(Unit(unit.kind, tuple(sorted(unit.weights))) for unit in self.units)
        object.__setattr__(self, "units", units)

    def __call__(self, x: np.ndarray) -> np.ndarray:
        """(outputs, rows), from inputs of shape (inputs, rows)."""
        return Evaluator(self, x).outputs(self.values[None])[0]

    @cached_property
    def values(self) -> np.ndarray:
        """(weights,), unit after unit."""
        return np.array([weight.value for unit in self.units for weight in unit.weights], float)

    @cached_property
    def free(self) -> np.ndarray:
        """(weights,), whether each may move."""
        return np.array([weight.free for unit in self.units for weight in unit.weights], bool)

    def with_weights(self, values: np.ndarray, free: np.ndarray | None = None) -> "Network":
        """The same wiring with other values, and with other weights free if `free` is given."""
        new = zip(values.tolist(), (self.free if free is None else free).tolist(), strict=True)
        units = (
            Unit(unit.kind, tuple(Weight(weight.source, *next(new)) for weight in unit.weights))
            for unit in self.units
        )
        return replace(self, units=tuple(units))

    def trimmed(self) -> "Network":
        """Without the weights that are fixed at zero, and the units that then reach no output."""
        needed, kept = set(self.outputs), {}
        for node, unit in reversed(list(enumerate(self.units, self.inputs))):
            if node in needed:
                kept[node] = [weight for weight in unit.weights if weight.free or weight.value]
                needed.update(weight.source for weight in kept[node])
        places = {node: place for place, node in enumerate([*range(self.inputs), *sorted(kept)])}
        units = tuple(
            Unit(
                self.units[node - self.inputs].kind,
                tuple(Weight(places[w.source], w.value, w.free) for w in kept[node]),
            )
            for node in sorted(kept)
        )
        return Network(self.inputs, units, tuple(places[node] for node in self.outputs))


class _Step(NamedTuple):
    """A unit laid out for a population.

    Attributes:
        shared: The weights from inputs that enter by one matrix product, with `columns`.
        moving: The rows of `columns` whose weights are free.
        slot: The place of the first of those among all free weights.
        single: The other weights, as (source, place among all weights, among the free or None).
    """

    kind: Kind
    shared: slice
    columns: np.ndarray
    moving: np.ndarray
    slot: int
    single: list[tuple[int, int, int | None]]


class Evaluator:
    """One wiring on inputs (inputs, rows), for many members at once, in the dtype of the inputs.

    Each method takes the members' weights, of shape (members, weights).
    """

    def __init__(self, network: Network, x: np.ndarray) -> None:
        self.network, self.x = network, x
        self.steps = list(self._lay_out())

    def outputs(self, weights: np.ndarray) -> np.ndarray:
        """(members, outputs, rows)."""
        return self._gather(self.nodes(weights), len(weights))

    def nodes(self, weights: np.ndarray) -> list[np.ndarray]:
        """The inputs, each (rows,), and then the units, each (members, rows) or (rows,)."""
        spread = weights.astype(self.x.dtype)
        nodes = list(self.x)
        for _ in self.steps:
            nodes.append(self.next_node(spread, nodes))
        return nodes

    def next_node(self, weights: np.ndarray, nodes: list[np.ndarray]) -> np.ndarray:
        """The first unit that `nodes` lacks. The weights must have the dtype of the inputs."""
        return _value(self.steps[len(nodes) - len(self.x)], weights, nodes)

    def linearize(
        self, weights: np.ndarray, nodes: list[np.ndarray] | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """The outputs, and their slopes of shape (members, free weights, outputs, rows)."""
        nodes = nodes or self.nodes(weights)
        outputs = self._gather(nodes, len(weights))
        shape = (len(weights), int(self.network.free.sum()), *outputs.shape[1:])
        slopes = np.zeros(shape, self.x.dtype)
        for output, node in enumerate(self.network.outputs):
            self._backward(node, weights.astype(self.x.dtype), nodes, slopes[:, :, output])
        return outputs, slopes

    def _backward(self, output: int, weights: np.ndarray, nodes: list, slopes: np.ndarray) -> None:
        inputs = self.network.inputs
        adjoints: dict[int, Any] = {output: np.ones((1, 1), self.x.dtype)}
        for node in range(output, inputs - 1, -1):
            if (adjoint := adjoints.pop(node, None)) is None:
                continue
            step = self.steps[node - inputs]
            if step.kind == "power":
                adjoint = adjoint * nodes[node]
            if len(step.moving):
                own = slopes[:, step.slot : step.slot + len(step.moving)]
                np.multiply(adjoint[:, None], step.moving, out=own)
            for source, slot, by_source, by_weight in _partials(step, weights, nodes):
                if slot is not None:
                    np.multiply(adjoint, by_weight, out=slopes[:, slot])
                if source >= inputs:
                    passed = adjoint * by_source
                    adjoints[source] = adjoints[source] + passed if source in adjoints else passed

    def _gather(self, nodes: list[np.ndarray], members: int) -> np.ndarray:
        outputs = np.empty((members, len(self.network.outputs), self.x.shape[1]), self.x.dtype)
        for output, node in enumerate(self.network.outputs):
            outputs[:, output] = nodes[node]
        return outputs

    def _lay_out(self) -> Iterator[_Step]:
        logarithms = _log_size(self.x)
        place = slot = 0
        for kind, weights in self.network.units:
            summed = kind in ("linear", "power")
            shared = [w for w in weights if summed and w.source < self.network.inputs]
            table = logarithms if kind == "power" else self.x
            columns = table[[w.source for w in shared]]
            moving = table[[w.source for w in shared if w.free]]
            step = _Step(kind, slice(place, place + len(shared)), columns, moving, slot, [])
            place, slot = place + len(shared), slot + len(moving)
            for weight in weights[len(shared) :]:
                step.single.append((weight.source, place, slot if weight.free else None))
                place, slot = place + 1, slot + weight.free
            yield step


def _value(step: _Step, weights: np.ndarray, nodes: list[np.ndarray]) -> np.ndarray:
    if isinstance(step.kind, Operator):
        argument = nodes[step.single[0][0]]
        return step.kind.numpy(np.abs(argument) if step.kind.positive else argument)
    if step.kind in ("gated", "product"):
        first, *others = _factors(step, weights, nodes) or [np.ones_like(nodes[0])]
        return math.prod(others, start=first)
    total = np.dot(weights[:, step.shared], step.columns)
    for source, place, _ in step.single:
        feature = _log_size(nodes[source]) if step.kind == "power" else nodes[source]
        total += weights[:, place, None] * feature
    return np.exp(total, out=total) if step.kind == "power" else total


def _partials(step: _Step, weights: np.ndarray, nodes: list[np.ndarray]) -> Iterator[tuple]:
    """For each single weight: its source, its slot, and the slopes by the source and by itself.

    For a power unit these are the slopes of its logarithm.
    """
    factors = _factors(step, weights, nodes) if step.kind in ("gated", "product") else []
    for index, (source, place, slot) in enumerate(step.single):
        value, weight = nodes[source], weights[:, place, None]
        if step.kind == "linear":
            yield source, slot, weight, value
        elif step.kind == "power":
            by_weight = None if slot is None else _log_size(value)
            yield source, slot, weight / (value + NEARLY_ZERO), by_weight
        elif isinstance(step.kind, Operator) and step.kind.positive:
            slope = np.sign(value) * step.kind.derivative(np.abs(value) + NEARLY_ZERO)
            yield source, None, slope, None
        elif isinstance(step.kind, Operator):
            yield source, None, step.kind.derivative(value), None
        else:
            first, *others = factors[:index] + factors[index + 1 :] or [np.ones_like(value)]
            rest = math.prod(others, start=first)
            if step.kind == "product":
                yield source, None, rest, None
            else:
                yield source, slot, rest * weight, rest * (value - 1)


def _factors(step: _Step, weights: np.ndarray, nodes: list[np.ndarray]) -> list[np.ndarray]:
    if step.kind == "product":
        return [nodes[source] for source, _, _ in step.single]
    return [weights[:, place, None] * (nodes[source] - 1) + 1 for source, place, _ in step.single]


def _log_size(values: np.ndarray) -> np.ndarray:
    return np.log(np.abs(values) + NEARLY_ZERO)
