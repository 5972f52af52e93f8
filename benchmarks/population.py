"""Time a step of a population of 64 against one network, beside the arithmetic limit.

python benchmarks/population.py
"""

import time
import timeit

import numpy as np
from threadpoolctl import threadpool_limits

import symanntex_keras as sx
from symanntex_keras.training.population import Population

ROWS, BATCH_SIZE, STEPS = 800, 32, 200
# Inputs, outputs, stacks and layers: the paper's Lorenz network, and two of the estimator's size.
NETWORKS = [(3, 3, 1, 10), (3, 1, 1, 3), (2, 1, 2, 2)]
# A multiply and an add for each weight and row: once forward, and twice more for the gradients.
FLOPS_PER_WEIGHT = 6
# Two exponentials, a sine and its cosine for each operational layer and row.
FUNCTIONS_PER_LAYER = 4


def step_seconds(population: Population, members: int) -> float:
    """The processor time of one step for each member, without compiling."""
    rng = np.random.default_rng(0)
    model = population.model
    weights = [np.stack([weight] * members) for weight in model.get_weights()]
    x, y = (rng.normal(size=(members, ROWS, t.shape[1])) for t in (model.input, model.output))
    plan = rng.integers(ROWS, size=(STEPS, BATCH_SIZE)), np.full(STEPS, 0.01)
    times = []
    for _ in range(4):
        start = time.process_time()
        population.train(weights, x, y, *plan, np.ones((STEPS, members)))
        times.append(time.process_time() - start)
    return min(times) / STEPS / members


def peak_rates() -> tuple[float, float]:
    """Seconds for one flop of a large matrix product, and for one vectorized sine, on one core."""
    square = np.random.default_rng(0).normal(size=(512, 512)).astype("float32")
    with threadpool_limits(1):
        flop = min(timeit.repeat(lambda: square @ square, number=1, repeat=20)) / (2 * 512**3)
    return flop, min(timeit.repeat(lambda: np.sin(square), number=1, repeat=20)) / square.size


def main() -> None:
    flop, function = peak_rates()
    for inputs, outputs, stacks, layers in NETWORKS:
        model = sx.build_model(inputs, stacks, layers, num_outputs=outputs, seed=0)
        population = Population(model, sx.SummedAbsoluteError())
        one, many = step_seconds(population, 1), step_seconds(population, 64)
        limit = BATCH_SIZE * (
            FLOPS_PER_WEIGHT * model.count_params() * flop
            + FUNCTIONS_PER_LAYER * stacks * layers * function
        )
        print(
            f"{inputs} inputs, {outputs} outputs, stacks={stacks}, layers={layers}: "
            f"alone {one * 1e6:.1f} us a step, among 64 {many * 1e6:.1f} us "
            f"({one / many:.1f} times as fast), arithmetic limit {limit * 1e6:.2f} us",
            flush=True,
        )


if __name__ == "__main__":
    main()
