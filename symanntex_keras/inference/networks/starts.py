"""Wire a network from its shape, and draw the weights that its members start from."""

import math
from collections import Counter

import numpy as np

from symanntex_keras.inference.networks.view import View
from symanntex_keras.inference.terms.canonical import COS, EXP, LOG, SIN
from symanntex_keras.inference.terms.forms import ONE, Factor, Product, Sum
from symanntex_keras.training.marquardt import Examples, solve_output
from symanntex_keras.training.wiring import Evaluator, Kind, Network, Unit, Weight

Random = np.random.Generator

# A power unit's initial exponent on a positive input is drawn from these.
EXPONENTS = (1, 1, 1, -1, -1, -1, 2, -2)
# The same on an input that takes both signs.
SIGNED_EXPONENTS = (1, 1, 2)
# The same on a bracket.
BRACKET_EXPONENTS = (-1, -1, -1, -0.5, 0.5, -2)
# The share of power units that start from the exponents that earlier networks learned.
HINTED_SHARE = 0.15
# The standard deviation of a function's argument is drawn log-uniformly between these.
SPREADS = (0.3, 3.0)
# The same for a sinusoid.
WAVE_SPREADS = (0.5, 12.0)


def wire(shape: Sum, view: View) -> Network:
    """The network of a shape. The weights that are to be drawn are NaN."""
    wiring = _Wiring(view)
    output = wiring.output(shape)
    return Network(wiring.inputs, tuple(wiring.units), (output,))


class _Wiring:
    def __init__(self, view: View) -> None:
        self.view, self.inputs = view, len(view.examples.x)
        self.units: list[Unit] = []
        # A function that multiplies several of the output's terms is one unit.
        self.shared: dict[Factor, int] = {}

    def add(self, kind: Kind, weights: list[Weight]) -> int:
        self.units.append(Unit(kind, tuple(weights)))
        return self.inputs + len(self.units) - 1

    def output(self, terms: Sum) -> int:
        uses = Counter(f for term in terms for f in term.factors if not isinstance(f.base, int))
        self.shared = {factor: self.product((factor,)) for factor in uses if uses[factor] > 1}
        return self.sum(terms)

    def sum(self, terms: Sum) -> int:
        return self.add("linear", [Weight(self.product(f), *number) for f, number in terms])

    def product(self, factors: Product) -> int:
        if not factors:
            return self.view.width
        nodes = [self.shared[factor] for factor in factors if factor in self.shared]
        own = [factor for factor in factors if factor not in self.shared]
        nodes += [self.base(factor) for factor in own if factor.power == ONE]
        powers = [Weight(self.base(f), *f.power) for f in own if f.power != ONE]
        if powers:
            nodes.append(self.add("power", powers))
        # A power unit sees magnitudes. A gate on an input's sign makes its power odd or even.
        gates = [
            Weight(self.view.width + 1 + self.view.signed.index(source), np.rint(value) % 2, free)
            for source, value, free in powers
            if source in self.view.signed and (free or value % 2 == 1)
        ]
        if gates:
            nodes.append(self.add("gated", gates))
        if len(nodes) == 1:
            return nodes[0]
        return self.add("product", [Weight(source, free=False) for source in nodes])

    def base(self, factor: Factor) -> int:
        if isinstance(factor.base, int):
            return factor.base
        inner = self.sum(factor.base)
        return self.add(factor.operator, [Weight(inner, free=False)]) if factor.operator else inner


def draw(
    network: Network, view: View, examples: Examples, count: int, hints: np.ndarray, random: Random
) -> tuple[np.ndarray, np.ndarray]:
    """Starts (count, weights) that suit the examples, and their sums of squared errors.

    Units are drawn in order, so that each sum can be sized to the values that reach it. The
    output's weights are not drawn but solved for. Some power units start from `hints`, which are
    exponents of shape (hints, width).
    """
    evaluator = Evaluator(network, examples.x)
    weights = np.tile(network.values.astype(examples.x.dtype), (count, 1))
    readers = {w.source: (unit.kind, w) for unit in network.units for w in unit.weights}
    nodes, place = list(examples.x), 0
    exponents: dict[int, np.ndarray] = {}
    for kind, connections in network.units[:-1]:
        own = weights[:, place : place + len(connections)]
        place += len(connections)
        sources = [weight.source for weight in connections]
        open_ = np.isnan(own[0])
        if kind == "power" and open_.any():
            own[:, open_] = _exponents(sources, view, count, hints, random)[:, open_]
        if kind == "power":
            exponents = dict(zip(sources, own.T, strict=True))
        elif kind == "gated":
            for column, source in enumerate(sources):
                if open_[column]:
                    own[:, column] = exponents[view.signed[source - view.width - 1]] % 2
        elif kind == "linear" and open_.any():
            columns = _stacked([nodes[source] for source in sources], count)
            constant = np.array(sources) == view.width
            own[:] = _coefficients(own, columns, constant, *readers[len(nodes)], random)
        nodes.append(evaluator.next_node(weights, nodes))
    if (lead := _prefactor_weights(network, view)) is not None:
        # The product in front must make up for what each drawn function does to the trend.
        weights[:, lead] += view.exponents(examples, nodes[-1])
        nodes = evaluator.nodes(np.nan_to_num(weights))[:-1]
    nothing = np.zeros_like(nodes[0])
    weights[:, place:], squares = solve_output(network, [*nodes, nothing], examples, count)
    return weights.astype(float), squares


def _prefactor_weights(network: Network, view: View) -> slice | None:
    """The weights of a power unit that multiplies all else, unless the rest has a sinusoid."""
    *hidden, output = network.units
    powers = [index for index, unit in enumerate(hidden) if unit.kind == "power"]
    if len(output.weights) > 1 or not powers or any(u.kind in (SIN, COS) for u in hidden):
        return None
    given = [
        w for w in hidden[powers[-1]].weights if w.source < view.width and np.isfinite(w.value)
    ]
    first = sum(len(unit.weights) for unit in hidden[: powers[-1]])
    return slice(first, first + view.width) if len(given) == view.width else None


def _exponents(
    sources: list[int], view: View, count: int, hints: np.ndarray, random: Random
) -> np.ndarray:
    """Small whole exponents on a few of the inputs."""
    inputs = np.array(sources) < view.width
    signed = np.isin(sources, view.signed)
    shape = (count, len(sources))
    values = np.where(
        signed, random.choice(SIGNED_EXPONENTS, shape), random.choice(EXPONENTS, shape)
    )
    ranks = np.where(inputs, random.random(shape), 2).argsort(axis=1).argsort(axis=1)
    used = np.minimum(random.geometric(0.3, (count, 1)), random.integers(1, 7, (count, 1)) + 1)
    drawn = np.where(inputs, values * (ranks < used), random.choice(BRACKET_EXPONENTS, shape))
    if len(hints) and inputs.sum() == view.width:
        hinted = np.flatnonzero(random.random(count) < HINTED_SHARE)
        signs = 1 if view.signed else random.choice([1, 1, -1], (len(hinted), 1))
        drawn[hinted, : view.width] = signs * random.choice(hints, len(hinted))
    return drawn


def _coefficients(
    given: np.ndarray,
    columns: np.ndarray,
    constant: np.ndarray,
    reader: Kind,
    reading: Weight,
    random: Random,
) -> np.ndarray:
    """A sum's coefficients, (members, sources), sized for the unit that reads the sum."""
    count, open_ = len(given), np.isnan(given[0])
    slopes = open_ & ~constant
    draws = random.standard_normal(given.shape).astype(given.dtype) * slopes
    if slopes.sum() > 2:
        dense = random.random(given.shape) < random.uniform(0.2, 1.2, (count, 1))
        draws *= dense | (np.abs(draws) == np.abs(draws).max(axis=1, keepdims=True))
    draws /= columns.std(axis=2) + constant + 1e-20
    new = np.einsum("ms,msr->mr", draws, columns)
    old = np.einsum("ms,msr->mr", np.nan_to_num(given), columns)
    positive = reader is LOG or (reader == "power" and reading.value != 2)
    low, high = np.log(WAVE_SPREADS if reader in (SIN, COS) else SPREADS)
    scale = np.exp(random.uniform(low, high, count)) / (new.std(axis=1) + 1e-20)
    if np.any(~open_ & ~constant):
        scale *= 0.2 * old.std(axis=1)
    elif reader is EXP:
        # Growth beyond the data's own range fits one row and misses the rest.
        scale = np.minimum(scale, 4 / np.maximum(new.max(axis=1), 1e-20))
    if positive and not (open_ & constant).any():
        # The sum must keep its sign, or a pole would fall among the rows.
        fall = np.maximum(np.max(-new / old, axis=1), 1e-20)
        scale = np.minimum(scale, random.uniform(0.3, 0.95, count) / fall)
    values = old + scale[:, None] * new
    if positive:
        offset = random.uniform(0.05, 1, count) * values.std(axis=1) - values.min(axis=1)
    elif reader in (SIN, COS):
        offset = math.pi / 2 * random.integers(2, size=count)
    else:
        offset = random.normal(0, 0.5, count) * values.std(axis=1) - values.mean(axis=1)
    return np.where(open_, np.where(constant, offset[:, None], scale[:, None] * draws), given)


def _stacked(nodes: list[np.ndarray], count: int) -> np.ndarray:
    columns = np.empty((count, len(nodes), nodes[0].shape[-1]), nodes[0].dtype)
    for index, node in enumerate(nodes):
        columns[:, index] = node
    return columns
