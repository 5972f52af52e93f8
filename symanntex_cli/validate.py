"""`symanntex validate`: how far a saved fit misses a table that it has not seen."""

import json
import math
from argparse import Namespace

import symanntex_keras as sx
from symanntex_cli.files import write_each, write_picture
from symanntex_cli.reading import read_for, time_label
from symanntex_keras.inference.finder import Finder


def run(options: Namespace) -> None:
    estimator = Finder.load(options.equations)
    table, data = read_for(estimator, options)
    del data["sigma"]
    errors = estimator.validate(**data)
    if options.json:
        print(json.dumps({n: e if math.isfinite(e) else None for n, e in errors.items()}, indent=2))
    else:
        print("Error on these data with the constants held, as a share of each column's spread:")
        width = max(map(len, errors))
        for name, error in errors.items():
            shown = f"{100 * error:.3g}%" if math.isfinite(error) else "the simulation blows up"
            print(f"  {name:{width}}  {shown}")

    def draw() -> object:
        return sx.plots.summary(
            estimator, **data, time_label=time_label(table), run_labels=table.runs
        )

    write_each([(options.plot, lambda path: write_picture(draw, path))])
