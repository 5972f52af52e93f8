"""Time an epoch of `fit` on the Lorenz network, against stock Keras on the same layers.

python benchmarks/fit_speed.py [--epochs 2000] [--stock-epochs 40] [--call usual]

`usual` has the default progress, `EarlyStopping` and `TerminateOnNaN`, `validated` adds 200 rows of
validation data, and `quiet` has none of these.
"""

import argparse
import contextlib
import io
import math
import time

import keras

import symanntex_keras as sx

ROWS, BATCH_SIZE = 800, 28
# The contenders take turns, so that a change in the machine's load falls on all of them.
ROUNDS = 4


def contender(stock: bool, **options: object) -> keras.Model:
    model = sx.build_model(3, stacks=1, layers=10, seed=0)
    model = keras.Model(model.input, model.output) if stock else model
    model.compile(keras.optimizers.Adam(0.01), sx.SummedAbsoluteError(), **options)
    return model


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--epochs", type=int, default=2000)
    parser.add_argument("--stock-epochs", type=int, default=40)
    parser.add_argument("--call", choices=["usual", "validated", "quiet"], default="usual")
    options = parser.parse_args()
    data = sx.datasets.load("lorenz", seed=0)

    def callbacks() -> list:
        # Patient enough that no contender stops before it has been timed.
        stopping = keras.callbacks.EarlyStopping("loss", patience=options.epochs)
        return [stopping, keras.callbacks.TerminateOnNaN()]

    calls = {
        "usual": lambda: {"callbacks": callbacks()},
        "validated": lambda: calls["usual"]() | {"validation_data": (data.x[ROWS:], data.y[ROWS:])},
        "quiet": lambda: {"verbose": 0},
    }

    def seconds(model: keras.Model, epochs: int) -> float:
        start = time.process_time()
        # The progress is written as usual, but not shown.
        with contextlib.redirect_stdout(io.StringIO()):
            model.fit(data.x[:ROWS], data.y[:ROWS], BATCH_SIZE, epochs, **calls[options.call]())
        return time.process_time() - start

    tuned = {"jit_compile": True, "steps_per_execution": math.ceil(ROWS / BATCH_SIZE)}
    models = {
        "stock": contender(stock=True),
        "stock, jit_compile and steps_per_execution": contender(stock=True, **tuned),
        "FastModel": contender(stock=False),
    }
    first = {name: seconds(model, 1) for name, model in models.items()}
    per_epoch = dict.fromkeys(models, 0.0)
    for _ in range(ROUNDS):
        for name, model in models.items():
            total = options.epochs if name == "FastModel" else options.stock_epochs
            epochs = math.ceil(total / ROUNDS)
            per_epoch[name] += seconds(model, epochs) / epochs / ROUNDS
    for name, cost in per_epoch.items():
        print(
            f"{name:43} {cost * 1e3:7.2f} ms an epoch, {per_epoch['stock'] / cost:6.1f} times "
            f"stock; first epoch, with compiling, {first[name]:.1f} s"
        )


if __name__ == "__main__":
    main()
