"""Reproduce the paper's table with `fit_kfold`, and count the exact forms.

python benchmarks/paper_table.py [--seeds 0 1 2 3 4] [--variants polish rounding] [--only lorenz]

`polish` is the default method and `rounding` the paper's alone. `one-network` trains a single
network with the callback, and `untrained` polishes one that has its initial weights. `times`
withholds the derivatives, and `l1-mse` is the paper's rounding after training with the conventional
loss.
"""

import argparse
import math
import time
from typing import NamedTuple

import keras
import numpy as np
import sympy as sp
from exact import is_exact

import symanntex_keras as sx

VARIANTS = ["polish", "rounding", "one-network", "untrained", "times", "l1-mse"]
# The paper gives no strength for its comparison, so this is that of its own linear layers.
L1_MSE = {"loss": "mse", "regularizer": keras.regularizers.L1(0.05)}


class Row(NamedTuple):
    """The paper's settings, and its relative errors in percent."""

    stacks: int
    layers: int
    learning_rate: float
    epochs: int
    error: float
    true_error: float


PAPER = {
    "takens-bogdanov": Row(1, 10, 0.01, 400, 2.10, 2.04),
    "pendulum": Row(1, 10, 0.032, 100, 4.45, 4.37),
    "rossler": Row(1, 10, 0.01, 800, 2.60, 2.69),
    "lorenz": Row(1, 10, 0.01, 6400, 2.59, 2.67),
    "fitzhugh-nagumo": Row(2, 1, 0.01, 3200, 2.40, 2.64),
    "chua": Row(1, 10, 0.032, 6400, 5.41, 1.83),
    "arrhenius": Row(2, 1, 0.01, 6400, 1.56, 0.44),
}


def fit(data: sx.datasets.Dataset, row: Row, variant: str, seed: int) -> sx.Equations:
    if variant == "untrained":
        model = sx.build_model(
            len(data.names), row.stacks, row.layers, adapt=(data.x, data.y), seed=seed
        )
        return sx.select_equations(model, data.x, data.y, data.names)
    if variant == "one-network":
        keras.utils.set_random_seed(seed)
        model = sx.build_model(len(data.names), row.stacks, row.layers, seed=seed)
        model.compile(keras.optimizers.Adam(row.learning_rate), sx.SummedAbsoluteError())
        aic = sx.AICSelection(data.x, data.y, data.names)
        batch_size = min(math.isqrt(len(data.x)), 32)
        model.fit(data.x, data.y, batch_size, row.epochs, verbose=0, callbacks=[aic])
        return aic.equations
    given = {"x": data.runs, "t": data.t} if variant == "times" else {"x": data.x, "y": data.y}
    return sx.fit_kfold(
        **given,
        stacks=row.stacks,
        layers=row.layers,
        epochs=row.epochs,
        learning_rate=row.learning_rate,
        names=data.names,
        polish=variant in ("polish", "times"),
        seed=seed,
        verbose=0,
        **(L1_MSE if variant == "l1-mse" else {}),
    ).equations


def measure(name: str, variant: str, seed: int) -> bool:
    """Print one line of the table and the equations, and return whether their form is exact."""
    data, label = sx.datasets.load(name, seed=seed), f"{variant} seed {seed} {name:16}"
    start = time.process_time()
    try:
        found = fit(data, PAPER[name], variant, seed)
    except ValueError as failure:  # Squared errors can overflow in every fold.
        print(label, failure, flush=True)
        return False
    seconds, truth = time.process_time() - start, data.equations
    error, least = (
        np.linalg.norm(each(data.x) - data.y) / np.linalg.norm(data.y) for each in (found, truth)
    )
    symbols = [sp.Symbol(each, real=True) for each in data.names]
    points = data.x[:: math.ceil(len(data.x) / 1000)]
    pairs = zip(found.sympy(), truth.sympy(), strict=True)
    exact = all(is_exact(ours.doit(), true.doit(), symbols, points) for ours, true in pairs)
    terms = sum(len(sp.Add.make_args(expr)) for expr in found.sympy() if expr != 0)
    print(
        f"{label} {'E' if exact else '-'} {terms:3} terms, error {error:6.2%}, "
        f"{error / least:5.2f} times the true model's, {seconds:4.0f} s",
        *str(found).splitlines(),
        sep="\n    ",
        flush=True,
    )
    return exact


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--seeds", type=int, nargs="+", default=[0, 1, 2, 3, 4])
    parser.add_argument("--variants", nargs="+", choices=VARIANTS, default=VARIANTS[:2])
    parser.add_argument("--only", nargs="+", choices=PAPER, default=list(PAPER))
    options = parser.parse_args()
    for variant in options.variants:
        marks = [measure(name, variant, seed) for name in options.only for seed in options.seeds]
        print(f"{variant}: {sum(marks)} of {len(marks)} exact\n")


if __name__ == "__main__":
    main()
