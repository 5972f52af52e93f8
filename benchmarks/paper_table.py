"""Reproduce the paper's table with `fit_kfold`, and its comparison with L1-regularized MSE.

python benchmarks/paper_table.py [--seeds 0 1 2] [--variants paper suite l1-mse] [--only lorenz]

The variant `paper` takes its data from `datasets`, `suite` takes it from suites/paper.json, and
`l1-mse` trains on the data of `paper` with the conventional loss.
"""

import argparse
import time
from pathlib import Path
from typing import NamedTuple

import cases
import keras
import numpy as np
import sympy as sp

import symanntex_keras as sx

SUITE = Path(__file__).parent / "suites" / "paper.json"
NOISE = 0.01
# How far above the paper's multiple of the true model's error a fit may be.
ALLOWANCE = 1.15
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


def load(name: str, variant: str, seed: int) -> tuple[np.ndarray, np.ndarray, sx.Equations]:
    if variant != "suite":
        data = sx.datasets.load(name, seed=seed)
        return data.x, data.y, data.equations
    (case,) = cases.load(SUITE, seed, NOISE, keep=lambda other: other == name)
    truth = sx.Equations(case.truth, [symbol.name for symbol in case.symbols])
    return np.vstack(case.runs), case.derivatives, truth


def measure(name: str, variant: str, seed: int) -> bool:
    """Print one line of the table and the equations, and return whether it is within the limit."""
    row = PAPER[name]
    x, y, truth = load(name, variant, seed)
    start = time.perf_counter()
    try:
        found = sx.fit_kfold(
            x,
            y,
            row.stacks,
            row.layers,
            epochs=row.epochs,
            learning_rate=row.learning_rate,
            names=truth.names,
            seed=seed,
            verbose=0,
            **(L1_MSE if variant == "l1-mse" else {}),
        ).equations
    except ValueError as failure:  # Squared errors can overflow in every fold.
        print(f"{variant:7} seed {seed} {name:16} {failure}", flush=True)
        return False
    seconds = time.perf_counter() - start
    error, least = (np.linalg.norm(f(x) - y) / np.linalg.norm(y) for f in (found, truth))
    limit = ALLOWANCE * max(1.0, row.error / row.true_error)
    terms = sum(len(sp.Add.make_args(expr)) for expr in found.sympy() if expr != 0)
    print(
        f"{variant:7} seed {seed} {name:16} {terms:3} terms, error {error:6.2%}, "
        f"{error / least:5.2f} times the true model's (limit {limit:.2f}), {seconds:4.0f} s",
        *str(found).splitlines(),
        sep="\n    ",
        flush=True,
    )
    return bool(error / least <= limit)


def main() -> None:
    variants = ["paper", "suite", "l1-mse"]
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--seeds", type=int, nargs="+", default=[0, 1, 2])
    parser.add_argument("--variants", nargs="+", choices=variants, default=variants)
    parser.add_argument("--only", nargs="+", choices=PAPER, default=list(PAPER))
    options = parser.parse_args()
    for variant in options.variants:
        for seed in options.seeds:
            within = sum(measure(name, variant, seed) for name in options.only)
            print(f"{variant}, seed {seed}: {within} of {len(options.only)} within the limit\n")


if __name__ == "__main__":
    main()
