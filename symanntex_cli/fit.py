"""`symanntex fit`: from tables to a report, a saved file and a figure."""

import json
import logging
import math
from argparse import Namespace
from dataclasses import asdict
from typing import Any

import matplotlib.pyplot as plt

import symanntex_keras as sx
from symanntex_cli import console
from symanntex_cli.files import replacing
from symanntex_keras import plots

# Sharp in print at the figure's full width.
DOTS_PER_INCH = 200


def run(options: Namespace) -> None:
    table = _read(options)
    estimator = sx.SymANNTEx(
        order=options.order,
        discrete=options.discrete,
        time_dependent=options.time_dependent,
        known=_known(options.known, table) if options.known else None,
        operators=options.operators,
        max_time=options.max_time,
        random_state=options.seed,
    )
    targets = table.targets or None
    estimator.fit(table.x, table.y, t=table.t, u=table.u, names=table.names, targets=targets)
    # The report comes first, so that a full disk cannot cost the result.
    try:
        text = _as_json(estimator, table) if options.json else _report(estimator)
        print(text, flush=True)
    finally:
        if options.save:
            estimator.equations_.save(options.save)
            console.say(f"Saved the equations to {options.save}.")
        if options.plot:
            _plot(estimator, table, options.plot)


def _read(options: Namespace) -> sx.Table:
    if options.targets and options.order == 2:
        raise ValueError("--order 2 is for a time series, so it cannot go with --targets.")
    if options.targets and options.time_dependent and not (options.time or options.step):
        raise ValueError("With --targets, --time-dependent needs --time or --step.")
    columns = ("time", "step", "states", "inputs", "targets", "run")
    keys = (*columns, "decimal", "dates", "encoding", "sheet")
    table = sx.read_table(options.files, **{key: getattr(options, key) for key in keys})
    if table.t is None and not (options.discrete or options.targets):
        raise ValueError(
            f"Found no time column among {', '.join(table.states)}. Name it with --time, or give "
            "the time between rows with --step. If the rows are no time series, use --targets."
        )
    for note in table.notes:
        console.say(note)
    return table


def _known(equations: list[str], table: sx.Table) -> dict[str, str]:
    """Split each at the `=` after a name, which may be written `x`, `x'` or `dx/dt`."""
    names = table.targets or (*table.states, *(f"{name}_dot" for name in table.states))
    forms = ("d{}/dt", "d[{}]/dt", "{}'", "{}''", "{}[k+1]", "[{}]", "{}")
    sides = {form.format(name): name for form in forms for name in names}
    known = {}
    for equation in equations:
        cuts = [place for place, character in enumerate(equation) if character == "="]
        cut = next((place for place in cuts if equation[:place].strip() in sides), cuts[0])
        left = equation[:cut].strip()
        if sides.get(left, left) in known:
            raise ValueError(f"--known gives two equations for {left}.")
        known[sides.get(left, left)] = equation[cut + 1 :].strip()
    return known


def _report(estimator: sx.SymANNTEx) -> str:
    return console.in_command_terms(estimator.report())


def _as_json(estimator: sx.SymANNTEx, table: sx.Table) -> str:
    equations = estimator.equations_
    document = {
        "equations": str(equations).splitlines(),
        "latex": equations.latex(),
        "verdict": estimator.verdict_,
        "states": equations.names,
        "inputs": equations.inputs,
        "targets": equations.targets,
        "time": table.time,
        "time_unit": table.time_unit,
        "constants": [asdict(constant) for constant in estimator.constants_],
        "noise": estimator.noise_,
        "starts": estimator.starts_.tolist(),
        "candidates": [
            {**vars(candidate), "equations": str(candidate.equations).splitlines()}
            for candidate in estimator.candidates_
        ],
        "notes": list(map(console.in_command_terms, table.notes)),
    }
    return json.dumps(_finite(document), indent=2, allow_nan=False)


def _finite(value: Any) -> Any:
    """JSON has no infinity and no NaN, so they become null."""
    if isinstance(value, dict):
        return {key: _finite(item) for key, item in value.items()}
    if isinstance(value, list):
        return list(map(_finite, value))
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _plot(estimator: sx.SymANNTEx, table: sx.Table, path: str) -> None:
    logging.getLogger("matplotlib").setLevel(logging.ERROR)  # It also warns of a missing glyph.
    time = f"{table.time} ({table.time_unit} from the first row)" if table.time_unit else table.time
    figure = plots.summary(estimator, table.x, table.y, t=table.t, u=table.u, time_label=time)
    with replacing(path) as draft:
        figure.savefig(draft, dpi=DOTS_PER_INCH)
    plt.close(figure)
    console.say(f"Drew {path}.")
