"""`symanntex fit`: from tables to a report, a saved file and a figure."""

import json
import math
import shlex
from argparse import Namespace
from dataclasses import asdict
from pathlib import Path
from typing import Any

import symanntex_keras as sx
from symanntex_cli import console
from symanntex_cli.courses import continued, write_denoised, write_forecast
from symanntex_cli.files import write_each, write_picture, write_text
from symanntex_cli.in_space import write_denoised_fields, write_field_forecast
from symanntex_cli.reading import arguments, read, time_label
from symanntex_cli.settings import build_estimator, read_saved_form, unit_labels
from symanntex_keras.inference.finder import Finder
from symanntex_keras.tables.headings import split_unit
from symanntex_keras.tables.parts import AUTOMATIC


def run(options: Namespace) -> None:
    read_saved_form(options)
    table = _read(options)
    estimator = build_estimator(options, table).fit(
        table.x,
        table.y,
        t=table.t,
        u=table.u,
        space=table.space,
        sigma=table.sigma,
        censored=table.censored,
        names=table.names,
        targets=table.targets or None,
    )
    chosen = _chosen_index(options, estimator, table)
    estimator = estimator.choose(chosen)
    labels = unit_labels(table) | estimator.equations_.units
    estimator.equations_ = estimator.equations_.with_units(labels)
    write_states = write_denoised_fields if table.space else write_denoised
    # The report comes first, so that a full disk cannot cost the result.
    intervals: dict[str, Any] = {}
    try:
        try:
            for text in options.interval or ():
                intervals[text] = estimator.interval(text, options.level)
        finally:  # A typo in an expression must not cost it either.
            print(_printed(estimator, table, chosen, intervals, options), flush=True)
    finally:
        write_each(
            [
                (options.save, lambda path: _save(estimator, path)),
                (
                    options.plot,
                    lambda path: write_picture(lambda: _summary(estimator, table), path),
                ),
                (options.report, lambda _: _write_page(estimator, table, options)),
                (options.denoised, lambda path: write_states(estimator, table, path)),
                (options.forecast, lambda _: _forecast(estimator, table, options)),
            ]
        )


def _read(options: Namespace) -> sx.Table:
    if options.targets and options.order == 2:
        raise ValueError("--order 2 is for a time series, so it cannot go with --targets.")
    if options.targets and options.time_dependent and not (options.time or options.step):
        raise ValueError("With --targets, --time-dependent needs --time or --step.")
    if options.targets and (options.forecast or options.denoised):
        raise ValueError("--forecast and --denoised are for a time series, not for --targets.")
    if options.ahead and not options.forecast:
        raise ValueError("--ahead says how far --forecast goes. Give that a file to write.")
    inputs = AUTOMATIC if options.inputs is None and options.space is None else options.inputs
    table = read(options, states=options.states, inputs=inputs, targets=options.targets)
    if table.t is None and not (options.discrete or options.targets):
        columns = [name for name, role in table.roles.items() if "(row n" not in role]
        raise ValueError(
            f"Found no time column among {', '.join(columns)}. To explain one column by the "
            "others, name it with --targets. For a time series, name the time with --time, or give "
            "the time between rows with --step, and name any inputs with --inputs."
        )
    for note in table.notes:
        console.say(note)
    return table


def _chosen_index(options: Namespace, estimator: Finder, table: sx.Table) -> int:
    """The index of the candidate that `--choose` names. The report numbers them from 1."""
    wanted, names = options.choose or "1", [each.name for each in estimator.candidates_]
    if wanted in names:
        return names.index(wanted)
    if wanted.isdecimal() and 0 < int(wanted) <= len(names):
        return int(wanted) - 1
    # The search took long, and its list is what the user needs to choose again.
    print(_printed(estimator, table, 0, {}, options))
    raise ValueError(
        f"--choose takes a number from 1 to {len(names)}"
        + "".join(f" or {name!r}" for name in names if name)
        + f", not {wanted!r}. No file was written."
    )


def _printed(
    estimator: Finder, table: sx.Table, chosen: int, intervals: dict, options: Namespace
) -> str:
    if options.json:
        return _as_json(estimator, table, chosen, intervals)
    lines = "".join(f"\n  {text} = {interval}" for text, interval in intervals.items())
    asked = f"\n\nWith {100 * options.level:g}% intervals:{lines}" if lines else ""
    # A unit in a heading is part of the name, and so stands in the equations already.
    units = [f"{n} in {unit}" for n, unit in table.units.items() if not split_unit(n)[1]]
    labels = f"\n\nUnits: {', '.join(units)}" if units else ""
    return console.in_command_terms(estimator.report()) + labels + asked


def _as_json(estimator: Finder, table: sx.Table, chosen: int, intervals: dict) -> str:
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
        "units": table.units,
        "roles": table.roles,
        "runs": table.runs,
        "input_kinds": equations.input_kinds,
        "run_equations": [str(each).splitlines() for each in estimator.run_equations_],
        "constants": [asdict(constant) for constant in estimator.constants_],
        "intervals": {text: interval._asdict() for text, interval in intervals.items()},
        "noise": estimator.noise_,
        "forcing": estimator.forcing_,
        "starts": estimator.starts_.tolist(),
        "chosen": chosen,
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


def _save(estimator: Finder, path: str) -> None:
    estimator.save(path)
    console.say(f"Saved the fit, with its data, to {path}.")


def _summary(estimator: Finder, table: sx.Table) -> Any:
    labels: dict[str, Any] = {"time_label": time_label(table), "run_labels": table.runs}
    labels["space"] = table.space
    return sx.plots.summary(estimator, table.x, table.y, t=table.t, u=table.u, **labels)


def _forecast(estimator: Finder, table: sx.Table, options: Namespace) -> None:
    if table.space:
        return write_field_forecast(estimator, table, options, options.forecast)
    data = arguments(table, estimator, list(table.states))
    runs = continued(estimator, table, data, options.ahead)
    write_forecast(estimator, table, runs, options.forecast, options.level)


def _write_page(estimator: Finder, table: sx.Table, options: Namespace) -> None:
    names = [Path(file).name for file in options.files]
    others = f" and {len(names) - 1} more" * (len(names) > 1)
    page = sx.plots.page(
        estimator,
        table.x,
        table.y,
        t=table.t,
        u=table.u,
        table=table,
        title=f"Equations for {names[0]}{others}",
        command=shlex.join(["symanntex", *options.words]),
        wording=console.in_command_terms,
    )
    write_text(page, options.report)
    console.say(f"Wrote {options.report}.")
