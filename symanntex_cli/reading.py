"""From the options to a table: for a new fit, or with the columns that a saved fit has."""

from argparse import Namespace
from typing import Any

import numpy as np
import pandas as pd

import symanntex_keras as sx
from symanntex_cli import console
from symanntex_cli.in_space import space_of
from symanntex_keras.inference.finder import Finder

_AS_GIVEN = ("time", "step", "run", "long", "since", "until", "replicates")
_AMBIGUITIES = ("decimal", "dates", "encoding", "sheet")


def read(options: Namespace, **roles: Any) -> sx.Table:
    """`roles` has `read_table`'s states, inputs and targets."""
    where: dict[str, list[str]] = {}
    for column, value in options.where or ():
        where.setdefault(column, []).append(value)
    limits = dict(options.limit or ())
    if "" in limits and len(options.limit) > 1:
        raise ValueError("--limit takes one number for all columns, or STATE=VALUE for each.")
    return sx.read_table(
        options.files,
        space=space_of(options),
        where=where,
        sigma=None if options.sigma is None else dict(options.sigma),
        limit=limits.get("", limits),
        **roles,
        **{key: getattr(options, key) for key in (*_AS_GIVEN, *_AMBIGUITIES)},
    )


def read_for(estimator: Finder, options: Namespace) -> tuple[sx.Table, dict[str, Any]]:
    """The table, and its runs as the estimator's methods take them, under the fit's names."""
    equations = estimator.equations_
    if equations.space:
        options.space = options.space or []
        table = read(options, states=options.states, inputs=options.inputs, targets=options.targets)
        for note in table.notes:
            console.say(note)
        return table, {"x": table.x, "t": table.t, "space": table.space, "sigma": None}
    if options.space is not None:
        raise ValueError("This fit is not of fields, so --space does not apply. Leave it out.")
    names = {
        "states": list(equations.names if equations.targets else estimator.noise_),
        "inputs": list(equations.inputs),
        "targets": list(equations.targets or ()),
    }
    if options.states == []:  # The table is a plan, and the fit knows the start.
        names["states"] = []
    roles = {role: getattr(options, role) or own for role, own in names.items()}
    for role in (role for role, own in names.items() if len(own) != len(roles[role])):
        wanted = ", ".join(names[role]) or "none"
        raise ValueError(
            f"--{role} must give one column for each of the fit's, which are: {wanted}."
        )
    table = read(options, **roles | {"targets": roles["targets"] or None})
    # The measured columns were taken from `noise_`, which lacks those that give only a start.
    starts = [n for n in equations.names if n not in names["states"] and n in table.roles]
    if starts and names["states"]:
        names["states"], roles["states"] = names["states"] + starts, roles["states"] + starts
        table = read(options, **roles | {"targets": None})
    if table.t is None and not (equations.discrete or equations.targets):
        raise ValueError("Found no time column. Name it with --time, or give --step.")
    for note in table.notes:
        console.say(note)
    own = ["t", *names["states"], *names["inputs"], *names["targets"]]
    for name, column in zip(own, [table.time, *table.names, *table.targets], strict=True):
        unit, fitted = table.units.get(column or ""), equations.units.get(name)
        if unit and fitted and unit != fitted:
            console.say(f"warning: {column} is in {unit} here, but was in {fitted} in the fit.")
    return table, arguments(table, estimator, names["states"])


def arguments(table: sx.Table, estimator: Finder, states: list[str]) -> dict[str, Any]:
    """Each is a list by run, or None. A state that the table lacks is an empty column."""
    columns = list(dict.fromkeys([*states, *estimator.equations_.names]))

    def named(runs: list[np.ndarray] | None, empty: Any) -> list | None:
        if table.y or not runs:
            return runs
        return [
            pd.DataFrame(x, columns=states).reindex(columns=columns, fill_value=empty) for x in runs
        ]

    cells = {"sigma": named(table.sigma, np.nan), "censored": named(table.censored, False)}
    return {"x": named(table.x, np.nan), "y": table.y, "t": table.t, "u": table.u, **cells}


def time_label(table: sx.Table) -> str | None:
    return f"{table.time} ({table.time_unit} from the first row)" if table.time_unit else table.time
