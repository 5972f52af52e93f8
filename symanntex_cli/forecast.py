"""`symanntex forecast`: continue the runs of a table under a saved fit."""

from argparse import Namespace

import symanntex_keras as sx
from symanntex_cli.courses import continued, write_forecast
from symanntex_cli.files import write_each, write_picture
from symanntex_cli.in_space import write_field_forecast
from symanntex_cli.reading import read_for, time_label
from symanntex_keras.inference.finder import Finder


def run(options: Namespace) -> None:
    estimator = Finder.load(options.equations)
    if estimator.equations_.targets:
        raise ValueError(
            "This fit is of a formula, so it has no future. Use export to evaluate it."
        )
    table, data = read_for(estimator, options)
    if table.space:
        if options.plot:
            raise ValueError("--plot draws no forecast of fields. validate --plot draws their run.")
        return write_field_forecast(estimator, table, options, options.output)
    runs = continued(estimator, table, data, options.ahead)
    if options.plot and len(runs) > 1:
        raise ValueError(f"--plot draws one run, but there are {len(runs)}. Pick one with --where.")

    def draw() -> object:
        figure = sx.plots.forecast(estimator, **runs[0], level=options.level)[0].figure
        if label := time_label(table):
            figure.axes[-1].set_xlabel(label, parse_math=False)
        return figure

    try:
        write_forecast(estimator, table, runs, options.output, options.level)
    finally:
        write_each([(options.plot, lambda path: write_picture(draw, path))])
