"""Make a model's weights hold the equations that were chosen for it."""

import warnings

import keras
import numpy as np

from symanntex_keras.network.readout import predict
from symanntex_keras.network.signature import Columns
from symanntex_keras.symbolic.equations import Equations
from symanntex_keras.training.imitation import Imitator
from symanntex_keras.training.placement import Units, place

# A model within this share of each output agrees with its equations. Rounding in float32 stays
# below it unless large terms cancel.
AGREEMENT = 2e-3


def update_model(model: keras.Model, columns: Columns, equations: Equations, x: np.ndarray) -> None:
    """Write the equations into the trainable weights, or warn and keep the nearest weights on x."""
    values = columns.evaluate(equations, x)
    finite = np.isfinite(values).all(axis=1)
    x, values = x[finite], values[finite]
    units, trained = Units(model, columns), [v.numpy() for v in model.trainable_weights]

    def gap() -> float:
        for variable in model.trainable_weights:
            if variable.constraint:
                variable.assign(variable.constraint(variable.value))
        misses = np.linalg.norm(predict(model, columns, x) - values, axis=0)
        shares = misses / np.maximum(np.linalg.norm(values, axis=0), np.finfo(float).tiny)
        return float(np.nan_to_num(shares, nan=np.inf).max())

    plan, held = place(units, equations.sympy(), columns.names, x)
    units.fill(plan)
    if held and gap() < AGREEMENT:
        return
    if trained:
        imitator = Imitator(model, columns, x, values)
        start = np.concatenate([weights.ravel() for weights in trained]).astype(float)
        held = imitator.fit([start, imitator.current()] if plan else [start])
    if (share := gap()) >= AGREEMENT or (trained and not held):
        warnings.warn(
            f"The model's trainable units cannot hold these equations:\n{equations}\nIt has the "
            f"nearest weights that were found, which differ from them by {100 * share:.2g}% on the "
            "data, and may differ by more elsewhere. Build it with a further stack, more layers or "
            "`adapt=(x, y)`, or deploy `equations.to_keras()`, which is exact.",
            stacklevel=4,
        )
