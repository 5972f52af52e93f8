"""`symanntex simulate`: from saved equations to a run in CSV."""

import csv
import io
import math
from argparse import Namespace

import numpy as np

import symanntex_keras as sx
from symanntex_cli import console
from symanntex_cli.files import write_text

DEFAULT_STEPS = 1_000
# As many as a table may have lines; past that, the step is surely a slip.
MAX_ROWS = 5_000_000
# A spreadsheet runs a cell that starts with one of these as a formula.
FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")


def run(options: Namespace) -> None:
    equations = sx.Equations.load(options.equations)
    if equations.targets:
        raise ValueError(
            f"These equations give {', '.join(equations.targets)}, not a change in time, "
            "so there is nothing to simulate. Use export to evaluate them elsewhere."
        )
    if len(options.start) != len(equations.names):
        raise ValueError(
            f"--start needs one value for each of {', '.join(equations.names)}, "
            f"but has {len(options.start)}."
        )
    if equations.inputs or options.inputs:
        t, u = _read_inputs(options, equations)
    else:
        t, u = _times(options, equations), None
    states = equations.simulate(options.start, t, u)
    time = equations.time or ("k" if equations.discrete else "t")
    header = [time + "_" * (time in equations.names), *equations.names]
    write_text(_as_csv(header, np.column_stack([t, states])), options.output)


def _times(options: Namespace, equations: sx.Equations) -> np.ndarray:
    begin = options.begin or 0.0
    if options.until is None:
        raise ValueError("Say when the run ends with --until.")
    if options.until <= begin:
        raise ValueError(f"--until must be after the first time, {begin:g}.")
    if equations.time and options.begin is None:
        console.say("These equations depend on time, and start at 0. Change that with --from.")
    span = options.until - begin
    step = options.step or (1.0 if equations.discrete else span / DEFAULT_STEPS)
    if not span < step * MAX_ROWS:
        raise ValueError(f"That is more than the limit of {MAX_ROWS:,} rows. Use a longer --step.")
    # 0.3 / 0.1 is a little under 3, and 3 * 0.1 is not 0.3.
    times = begin + step * np.arange(math.floor(span / step * (1 + 1e-12)) + 1)
    tidy = np.array([float(f"{time:.15g}") for time in times])
    return tidy if np.allclose(tidy, times, rtol=0, atol=1e-6 * step) else times


def _read_inputs(options: Namespace, equations: sx.Equations) -> tuple[np.ndarray, np.ndarray]:
    if not equations.inputs:
        raise ValueError("These equations have no inputs. Leave out --inputs.")
    if not options.inputs:
        raise ValueError(
            f"These equations have inputs. Give a table of {', '.join(equations.inputs)} "
            "and their times with --inputs FILE."
        )
    keys = ("time", "step", "decimal", "dates", "encoding", "sheet")
    reading = {key: getattr(options, key) for key in keys}
    table = sx.read_table(options.inputs, states=[], inputs=equations.inputs, **reading)
    if table.u is None or len(table.u) > 1:
        raise ValueError(f"{options.inputs} has several runs. Give one at a time.")
    if table.t is None and not equations.discrete:
        raise ValueError(f"Found no time in {options.inputs}. Give --time or --step.")
    for note in table.notes:
        console.say(note)
    u = table.u[0]
    t = np.arange(len(u), dtype=float) if table.t is None else table.t[0]
    begin = t[0] if options.begin is None else options.begin
    until = t[-1] if options.until is None else options.until
    rows = (begin <= t) & (t <= until)
    if begin < t[0] or until > t[-1] or not rows.any():
        raise ValueError(f"The inputs run from {t[0]:g} to {t[-1]:g}. Keep the run within that.")
    return t[rows], u[rows]


def _as_csv(header: list[str], rows: np.ndarray) -> str:
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow("'" * name.lstrip(" ").startswith(FORMULA_STARTS) + name for name in header)
    writer.writerows(row.tolist() for row in rows)
    return text.getvalue()
