"""Train small networks to the optimum, many at once, by Levenberg-Marquardt steps."""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from symanntex_keras.training.wiring import Evaluator, Network

# The damping of the first step, from a start that is far from the optimum.
INITIAL_DAMPING = 1e-2
# The least damping, which keeps the normal equations solvable.
MIN_DAMPING = 1e-12
# A member stops when its damping exceeds this.
MAX_DAMPING = 1e4
# The factor on the damping after a step that succeeds.
DAMPING_DOWN = 0.2
# The factor on the damping after a step that fails.
DAMPING_UP = 8.0
# A member stops when a step gains less than this share of its sum of squares.
TOLERANCE = 1e-5


class Examples(NamedTuple):
    """What a network should reproduce.

    Attributes:
        x: (inputs, rows). Its dtype is that of the arithmetic.
        y: (outputs, rows).
        precision: Multiplies each error, if given. Any shape that broadcasts to that of `y`.
            For errors that are not independent, a sparse matrix (rows, rows) that mixes them.
    """

    x: np.ndarray
    y: np.ndarray
    precision: Any = None

    def weigh(self, errors: np.ndarray) -> np.ndarray:
        """Errors or slopes (..., rows), with the precision applied."""
        if sparse.issparse(self.precision):
            return (self.precision @ errors.reshape(-1, self.x.shape[1]).T).T.reshape(errors.shape)
        return (
            errors
            if self.precision is None
            else (errors * self.precision).astype(errors.dtype, copy=False)
        )


class Members(NamedTuple):
    """Trained members, with the linearization at their weights.

    Attributes:
        weights: (members, weights).
        squares: (members,), the sum of squared errors, which is infinite after an overflow.
        normal: (members, free, free), the Gauss-Newton matrix.
        pull: (members, free), the slopes times the errors.
    """

    weights: np.ndarray
    squares: np.ndarray
    normal: np.ndarray
    pull: np.ndarray


def train(network: Network, examples: Examples, steps: int = 100) -> Network:
    """The network with the free weights that minimize its squared error, from where they are.

    Example:
        >>> from symanntex_keras.training.wiring import Unit, Weight
        >>> x = np.linspace(1, 3, 20)[None]
        >>> network = Network(1, (Unit("power", (Weight(0, 1.0),)),), outputs=(1,))
        >>> train(network, Examples(x, x**1.5)).values.round(6)
        array([1.5])
    """
    members = train_members(network, network.values[None], examples, steps)
    return network.with_weights(members.weights[0])


@np.errstate(all="ignore")
def train_members(
    network: Network,
    starts: np.ndarray,
    examples: Examples,
    steps: int,
    damping: float = INITIAL_DAMPING,
    tolerance: float = TOLERANCE,
) -> Members:
    """Train one wiring from each of the starts, of shape (members, weights)."""
    evaluator, free = Evaluator(network, examples.x), np.flatnonzero(network.free)
    best = _linearize(evaluator, starts.astype(float), examples)
    dampings = np.full(len(starts), damping)
    active = np.flatnonzero(np.isfinite(best.squares))
    # Moré's scaling: a weight that once mattered stays damped, and so cannot run off to a plateau.
    scales = np.einsum("mii->mi", best.normal) + 1e-300
    damped = np.arange(len(free)) < len(free) - _projected(network)
    least = _least_damping(examples)
    for _ in range(steps if len(free) else 0):
        normal, pull = best.normal[active], best.pull[active]
        diagonal = np.einsum("mii->mi", normal)
        scales[active] = np.maximum(scales[active], diagonal)
        diagonal += damped * dampings[active, None] * scales[active] + least * diagonal + 1e-300
        moves = _solve(normal, pull)
        promised = np.einsum("mi,mi->m", moves, pull) * (1 + dampings[active] / INITIAL_DAMPING)
        going = (promised > tolerance * best.squares[active]) & (dampings[active] < MAX_DAMPING)
        if not (active := active[going]).size:
            break
        weights = best.weights[active]
        weights[:, free] += moves[going]
        trial = _linearize(evaluator, weights, examples)
        better = trial.squares < best.squares[active]
        for old, new in zip(best, trial, strict=True):
            old[active[better]] = new[better]
        failed = np.maximum(dampings[active] * DAMPING_UP, INITIAL_DAMPING**3)
        dampings[active] = np.where(better, dampings[active] * DAMPING_DOWN, failed)
    return best


def solve_output(
    network: Network, nodes: list[np.ndarray], examples: Examples, members: int
) -> tuple[np.ndarray, np.ndarray]:
    """The least-squares change in the weights of a linear last unit, and the squares left."""
    sources = [weight.source for weight in network.units[-1].weights]
    columns = np.empty((members, len(sources) + 1, examples.y.size), examples.x.dtype)
    for place, source in enumerate(sources):
        columns[:, place] = nodes[source]
    columns[:, -1] = examples.y[0] - nodes[-1]
    columns = examples.weigh(columns)
    products = (columns @ columns.transpose(0, 2, 1)).astype(float)
    lost = ~np.isfinite(products.sum(axis=(1, 2)))
    products[lost] = 0
    normal, pull = products[:, :-1, :-1], products[:, :-1, -1]
    diagonal = np.einsum("mii->mi", normal)
    diagonal += _least_damping(examples) * diagonal + 1e-300
    change = _solve(normal, pull)
    return change, np.where(lost, np.inf, products[:, -1, -1] - np.sum(change * pull, axis=1))


def _projected(network: Network) -> int:
    """How many weights are solved for at every step: those of a lone linear output.

    This is variable projection (Golub and Pereyra, 1973), which straightens the curved valleys
    between a unit's own weights and the weight that reads it.
    """
    kind, weights = network.units[-1] if network.units else (None, ())
    lone = network.outputs == (network.inputs + len(network.units) - 1,)
    return len(weights) if lone and kind == "linear" and all(w.free for w in weights) else 0


def _least_damping(examples: Examples) -> float:
    return max(MIN_DAMPING, 10 * float(np.finfo(examples.x.dtype).eps))


def _linearize(evaluator: Evaluator, weights: np.ndarray, examples: Examples) -> Members:
    nodes = evaluator.nodes(weights)
    if linear := _projected(evaluator.network):
        weights[:, -linear:] += solve_output(evaluator.network, nodes, examples, len(weights))[0]
        nodes[-1] = evaluator.next_node(weights.astype(examples.x.dtype), nodes[:-1])
    outputs, slopes = evaluator.linearize(weights, nodes)
    errors = np.subtract(examples.y, outputs, out=outputs)
    errors, slopes = examples.weigh(errors), examples.weigh(slopes)
    errors = errors.reshape(len(weights), -1)
    slopes = slopes.reshape(*slopes.shape[:2], errors.shape[1])
    normal = (slopes @ slopes.transpose(0, 2, 1)).astype(float)
    pull = (slopes @ errors[..., None])[..., 0].astype(float)
    squares = np.einsum("mr,mr->m", errors, errors).astype(float)
    squares[~np.isfinite(squares + np.einsum("mii->m", normal))] = np.inf
    return Members(weights, squares, normal, pull)


def _solve(normal: np.ndarray, pull: np.ndarray) -> np.ndarray:
    try:
        return np.linalg.solve(normal, pull[..., None])[..., 0]
    except np.linalg.LinAlgError:
        return (np.linalg.pinv(normal, hermitian=True) @ pull[..., None])[..., 0]
