"""`symanntex simulate`: from saved equations to a run in CSV."""

import math
from argparse import Namespace

import numpy as np

import symanntex_keras as sx
from symanntex_cli import console
from symanntex_cli.files import write_csv
from symanntex_cli.first_field import read_field, simulate_field
from symanntex_keras.symbolic.inputs import interpolate_inputs

DEFAULT_STEPS = 1_000
# A field takes a line for each place at each time.
FIELD_STEPS = 100
# The most rows of a run, as in a table that is read. Beyond that, the step is surely a mistake.
MAX_ROWS = 5_000_000
_TOO_MANY = f"That is more than the limit of {MAX_ROWS:,} rows. Use a longer step."


def run(options: Namespace) -> None:
    equations = sx.Equations.load(options.equations)
    if equations.targets:
        raise ValueError(
            f"These equations give {', '.join(equations.targets)}, not a change in time, "
            "so there is nothing to simulate. Use export to evaluate them elsewhere."
        )
    if equations.space or options.field or options.boundary:
        first = read_field(options, equations)
    else:
        check_start(options.start, equations)
    fixed = _fixed_inputs(options, equations)
    sampled = [name for name in equations.inputs if name not in fixed]
    if sampled or options.inputs:
        t, u = read_inputs(options, equations, sampled)
        t, u = _within_run(options, equations, sampled, t, u)
        columns = dict(zip(sampled, u.T, strict=True))
    else:
        t, columns = _times(options, equations), {}
    for name, value in fixed.items():
        once = equations.input_kinds[name] == "impulse"
        columns[name] = value * (np.arange(len(t)) == 0 if once else np.ones(len(t)))
    inputs = np.column_stack([columns[name] for name in equations.inputs]) if columns else None
    if equations.space:
        if len(t) * first.values[..., 0].size > MAX_ROWS:
            raise ValueError(_TOO_MANY)
        rows = simulate_field(first, equations, t, inputs)
    else:
        rows = np.column_stack([t, equations.simulate(options.start, t, inputs)])
    time = equations.time or ("k" if equations.discrete else "t")
    header = [time + "_" * (time in equations.names), *equations.space, *equations.names]
    write_csv(header, rows.tolist(), options.output)


def check_start(start: list[float], equations: sx.Equations) -> None:
    if len(start) != len(equations.names):
        raise ValueError(
            f"--start needs one value for each of {', '.join(equations.names)}, "
            f"but has {len(start)}."
        )


def _times(options: Namespace, equations: sx.Equations) -> np.ndarray:
    begin = options.begin or 0.0
    if options.until is None:
        raise ValueError("Say when the run ends with --until.")
    if options.until <= begin:
        raise ValueError(f"--until must be after the first time, {begin:g}.")
    if equations.time and options.begin is None:
        console.say("These equations depend on time, and start at 0. Change that with --from.")
    span = options.until - begin
    steps = FIELD_STEPS if equations.space else DEFAULT_STEPS
    default = 1.0 if equations.discrete else span / steps
    return even_times(begin, options.until, options.step or options.every or default)


def even_times(begin: float, until: float, step: float) -> np.ndarray:
    span = until - begin
    if not span < step * MAX_ROWS:
        raise ValueError(_TOO_MANY)
    # 0.3 / 0.1 is a little under 3, and 3 * 0.1 is not 0.3.
    times = begin + step * np.arange(math.floor(span / step * (1 + 1e-12)) + 1)
    tidy = np.array([float(f"{time:.15g}") for time in times])
    return tidy if np.allclose(tidy, times, rtol=0, atol=1e-6 * step) else times


def _fixed_inputs(options: Namespace, equations: sx.Equations) -> dict[str, float]:
    if not options.set:
        return {}
    from symanntex_keras.tables.roles import match_name  # It brings pandas, which is slow.

    fixed = {}
    for text, value in options.set:
        if (name := match_name(text, equations.inputs)) is None:
            inputs = ", ".join(equations.inputs) or "none"
            raise ValueError(f"--set names {text!r}, but the inputs are: {inputs}.")
        try:
            fixed[name] = float(value)
        except ValueError:
            raise ValueError(f"--set needs a number for {text}, not {value!r}.") from None
    return fixed


def read_inputs(
    options: Namespace, equations: sx.Equations, names: list[str]
) -> tuple[np.ndarray, np.ndarray]:
    """The times (rows,) and the named inputs (rows, names) in the table of `--inputs`."""
    if not names:
        raise ValueError("These equations have no inputs to read. Leave out --inputs.")
    if not options.inputs:
        raise ValueError(
            f"These equations have inputs. Give a table of {', '.join(names)} and their times "
            "with --inputs FILE, or a steady value with --set NAME=VALUE."
        )
    keys = ("time", "step", "decimal", "dates", "encoding", "sheet")
    reading = {key: getattr(options, key) for key in keys}
    table = sx.read_table(options.inputs, states=[], inputs=names, **reading)
    if table.u is None or len(table.u) > 1:
        raise ValueError(f"{options.inputs} has several runs. Give one at a time.")
    if table.t is None and not equations.discrete:
        raise ValueError(f"Found no time in {options.inputs}. Give --time or --step.")
    kinds = [equations.input_kinds[name] for name in names]
    for note in table.notes:
        console.say(note)
    console.say(f"Between rows: {', '.join(map(' is '.join, zip(names, kinds, strict=True)))}.")
    u = table.u[0]
    return np.arange(len(u), dtype=float) if table.t is None else table.t[0], u


def _within_run(
    options: Namespace, equations: sx.Equations, names: list[str], t: np.ndarray, u: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The rows from `--from` to `--until`, with one at each of those times."""
    kinds = [equations.input_kinds[name] for name in names]
    begin = t[0] if options.begin is None else options.begin
    until = t[-1] if options.until is None else options.until
    last = math.inf if options.every and "smooth" not in kinds else t[-1]
    if not t[0] <= begin <= until <= last:
        more = " or go on with --every" * bool(until > last and "smooth" not in kinds)
        raise ValueError(
            f"The inputs run from {t[0]:g} to {t[-1]:g}. Keep the run within that{more}, "
            "with --until after --from."
        )
    if equations.discrete and (begin not in t or (until <= t[-1] and until not in t)):
        raise ValueError("A map steps from row to row. Give --from and --until the times of rows.")
    added = even_times(begin, until, options.every) if options.every else np.empty(0)
    t, u = with_more_rows(t, u, kinds, np.array([begin, *added, until]))
    rows = (begin <= t) & (t <= until)
    return t[rows], u[rows]


def with_more_rows(
    t: np.ndarray, u: np.ndarray, kinds: list[str], times: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The inputs (rows, inputs) at their own times and at others, which bring no impulse."""
    new = np.setdiff1d(times, t)
    values = interpolate_inputs(t, u, kinds)(np.minimum(new, t[-1]))
    values = np.where(np.equal(kinds, "impulse"), 0.0, values)
    order = np.argsort(np.concatenate([t, new]), kind="stable")
    return np.concatenate([t, new])[order], np.vstack([u, values])[order]
