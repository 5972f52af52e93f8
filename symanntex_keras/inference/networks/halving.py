"""Train networks of several shapes from many starts, by successive halving."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from symanntex_keras.inference.networks.starts import Random, draw, wire
from symanntex_keras.inference.networks.view import View
from symanntex_keras.inference.terms.canonical import COS, SIN
from symanntex_keras.inference.terms.forms import Sum
from symanntex_keras.training.marquardt import Examples, train_members
from symanntex_keras.training.wiring import Network


class Round(NamedTuple):
    """One round's most shapes, members of each shape, training rows and steps."""

    shapes: int
    members: int
    rows: int
    steps: int


# The number of random starts for each shape.
DRAWS = 128
# The same for a shape with a sinusoid, which has many more local optima.
WAVE_DRAWS = 1200
# The number of rows on which the starts are compared.
DRAW_ROWS = 80
ROUNDS = (Round(40, 24, 128, 7), Round(7, 6, 320, 14))
# A shape that scores within this much of the best has its best member trained on all rows.
FINALIST_MARGIN = 12.0
# The fewest and the most such shapes.
FINALISTS = (2, 5)
# The most steps of that training, which is in float64.
FINAL_STEPS = 25
# Training stops when a step promises less than this share of the sum of squares.
TOLERANCE = 1e-3
# The price of a free weight, in -2 log likelihood, before anything is pruned.
WEIGHT_PRICE = 3.0


class Entry(NamedTuple):
    """A shape's members, (members, weights), the best first, and the score of that one."""

    network: Network
    members: np.ndarray
    score: float


def train_shapes(
    shapes: Sequence[Sum], view: View, earlier: Sequence[Entry], random: Random
) -> list[Entry]:
    """The best few networks, trained on all of the view's rows, the best first."""
    order = random.permutation(len(view.values))
    few = view.sample(order[:DRAW_ROWS])
    hints = _inner_exponents(earlier, view)
    entries = [_drawn(shape, view, few, hints, random) for shape in shapes]
    for shapes_kept, members, rows, steps in ROUNDS:
        examples = view.sample(order[:rows])
        entries = [_trained(entry, members, examples, steps) for entry in entries[:shapes_kept]]
        entries.sort(key=lambda entry: entry.score)
    close = sum(entry.score < entries[0].score + FINALIST_MARGIN for entry in entries)
    finalists = entries[: int(np.clip(close, *FINALISTS))]
    entries = [_trained(entry, 1, view.examples, FINAL_STEPS) for entry in finalists]
    return sorted((e for e in entries if e.score < math.inf), key=lambda entry: entry.score)


def _inner_exponents(entries: Sequence[Entry], view: View) -> np.ndarray:
    """(units, width), rounded: a wrong function of a product often finds the right product."""
    found = set()
    for entry in entries:
        powers = [unit.weights for unit in entry.network.units if unit.kind == "power"]
        for weights in powers[:-1]:
            exponents = np.array([w.value for w in weights if w.source < view.width])
            if len(exponents) == view.width and exponents.any():
                found.add(tuple(np.rint(exponents / np.abs(exponents).max() * 1.2)))
                found.add(tuple(np.rint(exponents)))
    return np.array(sorted(each for each in found if any(each)))


def _drawn(shape: Sum, view: View, examples: Examples, hints: np.ndarray, random: Random) -> Entry:
    network = wire(shape, view)
    count = WAVE_DRAWS if any(unit.kind in (SIN, COS) for unit in network.units) else DRAWS
    # The output's own weights are solved for, so without others all starts would be the same.
    varied = np.isnan(network.values[: -len(shape)]).any()
    weights, squares = draw(network, view, examples, count if varied else 1, hints, random)
    return Entry(network, weights[np.argsort(squares)], math.inf)


def _trained(entry: Entry, members: int, examples: Examples, steps: int) -> Entry:
    network = entry.network
    fit = train_members(network, entry.members[:members], examples, steps, tolerance=TOLERANCE)
    ranked = fit.weights[np.argsort(fit.squares)]
    rows = examples.y.size
    score = rows * math.log(fit.squares.min() / rows + 1e-300) + WEIGHT_PRICE * network.free.sum()
    return Entry(network.with_weights(ranked[0]), ranked, score)
