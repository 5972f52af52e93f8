"""`symanntex fit`: from tables to a report, a saved file and a figure."""

import json
import logging
import math
import re
from argparse import Namespace
from dataclasses import asdict
from typing import Any

import symanntex_keras as sx
from symanntex_cli import console
from symanntex_cli.files import replacing
from symanntex_keras.symbolic.parser import spelling
from symanntex_keras.tables.headings import split_unit
from symanntex_keras.tables.parts import AUTOMATIC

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
    units = {"t" if name == table.time else name: unit for name, unit in table.units.items()}
    estimator.equations_ = estimator.equations_.with_units(units)
    # The report comes first, so that a full disk cannot cost the result.
    try:
        text = _as_json(estimator, table) if options.json else _report(estimator, table)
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
    keys = ["time", "step", "states", "targets", "run", "long", "since", "until"]
    keys += ["decimal", "dates", "encoding", "sheet"]
    where: dict[str, list[str]] = {}
    for column, value in options.where or ():
        where.setdefault(column, []).append(value)
    table = sx.read_table(
        options.files,
        inputs=AUTOMATIC if options.inputs is None else options.inputs,
        where=where,
        **{key: getattr(options, key) for key in keys},
    )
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


def _known(equations: list[str], table: sx.Table) -> dict[str, str]:
    """Split each at the `=` after a name, which may be written `x`, `x'` or `dx/dt`."""
    names = table.targets or (*table.states, *(f"{name}_dot" for name in table.states))
    forms = ("d{}/dt", "d[{}]/dt", "{}'", "{}''", "{}[k+1]", "[{}]", "{}")
    spellings = {split_unit(name)[0]: name for name in names} | {name: name for name in names}
    sides = {form.format(text): name for form in forms for text, name in spellings.items()}
    known = {}
    for equation in equations:
        cuts = [place for place, character in enumerate(equation) if character == "="]
        cut = next((place for place in cuts if equation[:place].strip() in sides), cuts[0])
        left = equation[:cut].strip()
        if sides.get(left, left) in known:
            raise ValueError(f"--known gives two equations for {left}.")
        known[sides.get(left, left)] = _with_units(equation[cut + 1 :].strip(), table)
    return known


def _with_units(expression: str, table: sx.Table) -> str:
    """Write `Vin` as the column `Vin (V)`, since it would otherwise be a constant to fit."""
    bare = [split_unit(name)[0] for name in table.names]
    meant = {b: spelling(n) for b, n in zip(bare, table.names, strict=True) if bare.count(b) == 1}
    for name in table.names:
        meant |= {text: text for text in (name, spelling(name), f"{name}_dot")}
        meant.setdefault(f"{split_unit(name)[0]}_dot", spelling(f"{name}_dot"))
    words = "|".join(map(re.escape, sorted(meant, key=len, reverse=True)))
    return re.sub(rf"(?<![\w\[])(?:{words})(?!\w)", lambda match: meant[match[0]], expression)


def _report(estimator: sx.SymANNTEx, table: sx.Table) -> str:
    # A unit in a heading is part of the name, and so stands in the equations already.
    units = [f"{n} in {unit}" for n, unit in table.units.items() if not split_unit(n)[1]]
    labels = f"\n\nUnits: {', '.join(units)}" if units else ""
    return console.in_command_terms(estimator.report()) + labels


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
        "units": table.units,
        "roles": table.roles,
        "runs": table.runs,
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
    import matplotlib.pyplot as plt  # Most fits draw nothing, and it is slow to import.

    logging.getLogger("matplotlib").setLevel(logging.ERROR)  # It also warns of a missing glyph.
    time = f"{table.time} ({table.time_unit} from the first row)" if table.time_unit else table.time
    figure = sx.plots.summary(estimator, table.x, table.y, t=table.t, u=table.u, time_label=time)
    with replacing(path) as draft:
        figure.savefig(draft, dpi=DOTS_PER_INCH)
    plt.close(figure)
    console.say(f"Drew {path}.")
