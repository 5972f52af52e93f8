"""Prune and snap the weights of a trained network one at a time, refitting after each.

Each step is that of the optimal brain surgeon (Hassibi and Stork, 1993), with whole and half
exponents and open gates as targets beside zero.
"""

import math

import numpy as np

from symanntex_keras.training.marquardt import Examples, Members, train_members
from symanntex_keras.training.wiring import Network

# The cost, in -2 log likelihood, of snapping an exponent to a value other than zero.
EXPONENT_COST = 1.0
# The further cost for each unit of that value's size.
SIZE_COST = 0.5
# The further cost if it is not whole.
HALF_COST = 2.0
# Errors below this share of the targets are rounding, which the normal equations cannot resolve.
RESOLUTION = 1e-7
# The most steps of the first refit.
FIRST_STEPS = 60
# The most steps of each later refit, which starts close to its optimum.
STEPS = 12
# The initial damping of such a refit.
NEARLY_UNDAMPED = 1e-7
# A refit has converged when a step promises less than this much -2 log likelihood.
CONVERGED = 0.05
# Pruning stops after this many trials in a row have cost more than was predicted.
PATIENCE = 8
# Keeps the covariance finite where weights can stand in for each other.
RIDGE = 1e-11
# When weights are ranked, a linear one has a prior standard deviation of this share of the largest
# in its unit.
LINEAR_PRIOR_SHARE = 0.1


@np.errstate(all="ignore")
def prune(
    network: Network, examples: Examples, price: float | None = None, count: float | None = None
) -> Network:
    """Fix each weight that the data allow at a plain value, the surest first.

    A linear weight may become 0, a gate 0 or 1, and an exponent whole or a half.

    Args:
        network: The start, which is trained first.
        examples: In float64.
        price: What fixing a weight may cost, in -2 log likelihood. By default log(count) + 4.
        count: How many independent values the errors count for; by default, all. With fewer,
            more is pruned, which suits errors that are not noise.

    Returns:
        The trimmed network. Weights that were snapped are no longer free.

    Example:
        >>> from symanntex_keras.training.wiring import Unit, Weight
        >>> x = np.random.default_rng(0).uniform(1, 3, (2, 50))
        >>> power = Unit("power", (Weight(0, 1.7), Weight(1, 0.2)))
        >>> prune(Network(2, (power,), outputs=(2,)), Examples(x, x[:1] ** 2)).units[0].weights
        (Weight(source=0, value=2.0, free=False),)
    """
    count = count or examples.y.size
    price = math.log(count) + 4 if price is None else price
    weighted = examples.weigh(examples.y)
    floor = RESOLUTION**2 * float(np.sum(weighted**2)) + 1e-300
    tolerance = CONVERGED / count
    network = network.trimmed()
    fit = train_members(network, network.values[None], examples, FIRST_STEPS, 1e-4, tolerance)
    network = network.with_weights(fit.weights[0])
    refused: list[tuple[int, int]] = []
    failures = 0
    while network.free.any() and failures < PATIENCE:
        if not math.isfinite(before := fit.squares[0] + floor):
            break
        information = fit.normal[0] * count / before
        loose, held = (
            _inverse(information),
            _inverse(information + np.diag(_prior_precision(network))),
        )
        targets, costs = _targets(network)
        misses = (network.values[network.free, None] - targets) ** 2
        allowed = misses / loose.diagonal()[:, None] + costs < price
        for each in refused:
            allowed[each] = False
        if not allowed.any():
            break
        choice = _surest(
            np.where(allowed, misses / held.diagonal()[:, None] + costs, np.inf), price
        )
        slot = choice[0]
        trial = with_fixed(network, slot, targets[choice], held[slot]).trimmed()
        refit = train_members(
            trial, trial.values[None], examples, STEPS, NEARLY_UNDAMPED, tolerance
        )
        saved = price * (network.free.sum() - trial.free.sum()) - costs[choice]
        if count * np.log((refit.squares[0] + floor) / before) < saved:
            # A refusal is remembered only if no other weight was removed along with this one.
            kept = network.free.sum() - trial.free.sum() == 1
            refused = [(s - (s > slot), target) for s, target in refused if kept and s != slot]
            network, fit, failures = trial.with_weights(refit.weights[0]), refit, 0
        else:
            failures += 1
            refused.append(choice)
    return network


def covariance_of(fit: Members) -> np.ndarray:
    """Of the free weights, for errors of unit variance."""
    return _inverse(fit.normal[0])


def _inverse(information: np.ndarray) -> np.ndarray:
    lengths = np.sqrt(information.diagonal()) + 1e-100
    scales = np.outer(lengths, lengths)
    return np.linalg.inv(information / scales + RIDGE * np.eye(len(lengths))) / scales


def _prior_precision(network: Network) -> np.ndarray:
    """(free,): the precision of a prior that holds each weight near its present value.

    A unit can trade its scale with the weight that reads it. Without this prior, every weight in it
    would seem free to reach zero, by shrinking the whole unit.
    """
    reaches = []
    for kind, weights in network.units:
        largest = max((abs(weight.value) for weight in weights), default=0) or 1.0
        reach = LINEAR_PRIOR_SHARE * largest if kind == "linear" else 1.0
        reaches += [reach for weight in weights if weight.free]
    return np.minimum(np.array(reaches) ** -2.0, 1e200)


def _targets(network: Network) -> tuple[np.ndarray, np.ndarray]:
    """The plain values near each free weight, and what each costs. Both are (free, 4)."""
    targets, costs = [], []
    for kind, weights in network.units:
        for value in (weight.value for weight in weights if weight.free):
            if kind == "power":
                low = math.floor(value)
                near = [0.0, low, low + 0.5, low + 1]
                own = [
                    EXPONENT_COST + SIZE_COST * abs(n) + HALF_COST * bool(n % 1) if n else math.inf
                    for n in near
                ]
            else:
                near = [0.0, 1.0, 0.0, 0.0]
                own = [0.0, EXPONENT_COST if kind == "gated" else math.inf, math.inf, math.inf]
            targets.append(near)
            costs.append([0.0, *own[1:]])
    return np.array(targets), np.array(costs)


def _surest(totals: np.ndarray, price: float) -> tuple[int, int]:
    """The (weight, target) whose cost is furthest below that of its next best option."""
    ranked = np.sort(totals, axis=1)
    slot = int(np.argmax(np.minimum(ranked[:, 1], price) - ranked[:, 0]))
    return slot, int(np.argmin(totals[slot]))


def with_fixed(network: Network, slot: int, target: float, covariance: np.ndarray) -> Network:
    """Fix one free weight, and move the others as their covariance with it predicts."""
    values, free = network.values.copy(), network.free.copy()
    place = np.flatnonzero(free)[slot]
    values[free] += covariance * (target - values[place]) / covariance[slot]
    values[place], free[place] = target, False
    return network.with_weights(values, free)
