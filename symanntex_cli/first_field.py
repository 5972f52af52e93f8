"""What `symanntex simulate` needs for equations in space: the first fields, and the boundary."""

from argparse import Namespace
from typing import Any, NamedTuple

import numpy as np

import symanntex_keras as sx


class FirstField(NamedTuple):
    space: dict[str, np.ndarray]
    values: np.ndarray  # (nx[, ny], states)
    boundary: Any


def read_field(options: Namespace, equations: sx.Equations) -> FirstField:
    """Read `--boundary`, and the table of `--field`, whose rows may come in any order."""
    columns, axes = [*equations.space, *equations.names], len(equations.space)
    if not equations.space:
        raise ValueError("These equations are not in space. Give --start, and no --boundary.")
    if not (options.field and options.boundary):
        raise ValueError(
            f"These equations are in space. Give a table of {', '.join(columns)} with "
            "--field FILE, and say what happens at the ends with --boundary, such as no-flux."
        )
    reading = {key: getattr(options, key) for key in ("decimal", "encoding", "sheet")}
    table = sx.read_table(options.field, step=1, states=columns, inputs=[], run=[], **reading)
    rows = np.vstack(table.x)
    places = [np.unique(column) for column in rows.T[:axes]]
    shape = tuple(map(len, places))
    distinct = len(np.unique(rows[:, :axes], axis=0))
    if not len(rows) == distinct == np.prod(shape) or np.isnan(rows).any():
        raise ValueError(
            f"{options.field} must have one row for each place of a whole grid, and no empty cell."
        )
    values = rows[np.lexsort(rows.T[:axes][::-1]), axes:].reshape(*shape, -1)
    space = dict(zip(equations.space, places, strict=True))
    return FirstField(space, values, _boundary(options.boundary))


def simulate_field(
    first: FirstField, equations: sx.Equations, t: np.ndarray, u: np.ndarray | None
) -> np.ndarray:
    """The run as a long table: the time, the place and the states."""
    run = equations.simulate(first.values, t, u, space=first.space, boundary=first.boundary)
    where = [each.ravel() for each in np.meshgrid(t, *first.space.values(), indexing="ij")]
    return np.column_stack([*where, run.reshape(-1, run.shape[-1])])


def _boundary(words: list[str]) -> Any:
    if all("=" in word for word in words):
        pairs = (word.rsplit("=", 1) for word in words)
        return {name: _boundary([ends]) for name, ends in pairs}
    ends = tuple(map(_end, ",".join(words).split(",")))
    if len(ends) > 2:
        raise ValueError("--boundary takes one end or two, or names the axes: x=periodic y=0,1.")
    return ends if len(ends) == 2 else ends[0]


def _end(word: str) -> float | str:
    try:
        return float(word)
    except ValueError:
        return word
