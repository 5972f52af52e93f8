"""How a column was recorded: an input's kind, a reading's resolution, an angle's wrapping."""

import math
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from symanntex_keras.inference.observations import Kind, Observations, Run
from symanntex_keras.symbolic.inputs import check_input_kinds

# An input may be doses if this share of its nonzero rows have no nonzero neighbour, or if this
# share of all rows have either a nonzero input or a measurement, but not both.
ISOLATED_SHARE = 0.75
# A held input keeps its value from one row to the next at least this often.
HELD_SHARE = 0.4
# An input with more distinct values than this, and only small steps, is smooth and was rounded.
FEW_LEVELS = 12
# An input whose neighbouring rows correlate less than this is drawn anew for each row, and held.
UNCORRELATED = 0.2
# A wrapped angle jumps by a full turn, give or take this share of one. All its other steps are
# smaller than this share of a turn.
WRAP_TOLERANCE = 0.35


def as_recorded(observations: Observations, given: Mapping[str, str] | None) -> Observations:
    """Fill in the inputs' kinds and the columns' resolutions, and unwrap any angles."""
    given = check_input_kinds(given, observations.inputs)
    kinds = [given.get(name, "") for name in observations.inputs]
    if observations.kind is Kind.PAIRS:
        resolutions = np.array(list(map(resolution, observations.runs[0].targets.T)))
        kinds = [kind or "smooth" for kind in kinds]
        return replace(observations, input_kinds=tuple(kinds), resolutions=resolutions)
    runs, flow = observations.runs, observations.kind is Kind.FLOW
    states, width = [run.states for run in runs], len(observations.names)
    linear, turns = [], {}
    for index, kind in enumerate(kinds):
        columns = [run.drives[:, index] for run in runs]
        kinds[index] = kind or (input_kinds(columns, states)[0] if flow else "smooth")
        dosed = flow and kinds[index] == "impulse"
        if width + index in observations.usable and (dosed or _has_two_levels(columns)):
            linear.append(width + index)
    resolutions = np.array([resolution(column) for column in np.vstack(states).T])
    for state in np.flatnonzero(observations.observed & flow).tolist():
        if turn := turn_of([run[:, state] for run in states]):
            turns[observations.names[state]] = turn
    return replace(
        observations,
        runs=[unwrapped(run, observations.names, turns) for run in runs],
        input_kinds=tuple(kinds),
        usable=[index for index in observations.usable if index not in linear],
        linear=linear,
        resolutions=resolutions,
        turns=turns,
    )


def _has_two_levels(columns: list[np.ndarray]) -> bool:
    return len(np.unique(np.concatenate(columns))) == 2


def input_kinds(columns: list[np.ndarray], states: list[np.ndarray]) -> list[str]:
    """The kinds that one input may be, the likeliest first.

    Both lists have an entry for each run: the input (rows,), and the states (rows, states).
    """
    level = _level_kind(columns)
    return ["impulse", level] if _may_be_doses(columns, states) else [level]


def _level_kind(columns: list[np.ndarray]) -> str:
    values, changes = np.concatenate(columns), np.concatenate([np.diff(c) for c in columns])
    levels = np.unique(values)
    if np.mean(changes == 0) >= HELD_SHARE:
        moves = np.abs(changes[changes != 0])
        has_small_steps = (
            len(levels) > FEW_LEVELS and len(moves) and np.median(moves) < _small_step(levels)
        )
        return "smooth" if has_small_steps else "held"
    correlation = 1 - np.mean(changes**2) / (2 * values.var())
    return "held" if len(values) > 50 and abs(correlation) < UNCORRELATED else "smooth"


def _small_step(levels: np.ndarray) -> float:
    """The size below which a step of an input counts as small against its range."""
    return float(np.ptp(levels)) / FEW_LEVELS


def _may_be_doses(columns: list[np.ndarray], states: list[np.ndarray]) -> bool:
    """Whether its nonzero values are isolated, or lie only where nothing is measured."""
    active = [column != 0 for column in columns]
    count, rows = sum(int(each.sum()) for each in active), sum(map(len, active))
    together = sum(int(np.sum(each[1:] & each[:-1])) for each in active)
    measured = np.concatenate([~np.isnan(run).all(axis=1) for run in states])
    apart = np.mean(np.concatenate(active) != measured)
    return 0 < count < rows and (
        together <= (1 - ISOLATED_SHARE) * count or apart >= ISOLATED_SHARE
    )


def resolution(column: np.ndarray) -> float:
    """The step to which readings (rows,) were rounded, or 0."""
    values = column[~np.isnan(column)]
    levels = np.unique(values[:100_000])
    gaps = np.diff(levels)
    # Evenly spaced values without repeats are a straight line, not a sensor's steps.
    if len(levels) < 3 or (len(levels) == len(values) and np.ptp(gaps) < 1e-6 * gaps.min()):
        return 0.0
    step = float(np.median(gaps[gaps < 1.5 * gaps.min()]))
    on_grid = np.mean(np.abs(gaps / step - np.round(gaps / step)) < 0.1) > 0.9
    if on_grid and len(levels) < 0.9 * len(values):
        return step
    largest = math.floor(math.log10(gaps.min()) + 1e-6)
    for power in range(largest, math.floor(math.log10(np.abs(levels).max())) - 9, -1):
        scaled = levels / 10.0**power
        if np.abs(scaled - np.round(scaled)).max() < 1e-4:
            return 10.0**power
    return 0.0


def turn_of(columns: list[np.ndarray]) -> float | None:
    """2 pi or 360 if a state, given by its values in each run, wraps within one such turn."""
    seen = [column[~np.isnan(column)] for column in columns]
    changes = np.abs(np.concatenate([np.diff(values) for values in seen]))
    for turn in (2 * math.pi, 360.0):
        jumps = np.abs(changes / turn - 1) < WRAP_TOLERANCE
        smooth = changes / turn < WRAP_TOLERANCE
        fits = np.ptp(np.concatenate(seen)) < 1.1 * turn
        if fits and 0 < jumps.mean() < 0.3 and np.all(jumps | smooth) and _continues(seen, turn):
            return turn
    return None


def _continues(seen: list[np.ndarray], turn: float) -> bool:
    """Whether the unwrapped values are smooth across each jump, which a dose would not leave."""
    surprises, usual = [], []
    for values in seen:
        bends = np.abs(np.diff(np.unwrap(values, period=turn), 2))
        jumps = np.abs(np.diff(values)) > turn / 2
        surprises += bends[jumps[1:] | jumps[:-1]].tolist()
        usual += bends[~(jumps[1:] | jumps[:-1])].tolist()
    return bool(usual and surprises and np.mean(surprises) < 3 * np.mean(usual) + 1e-3 * turn)


def unwrapped(run: Run, names: tuple[str, ...], turns: dict[str, float]) -> Run:
    """The run with its angles continued through their jumps."""
    states = run.states.copy() if turns else run.states
    for name, turn in turns.items():
        column = states[:, names.index(name)]
        column[~np.isnan(column)] = np.unwrap(column[~np.isnan(column)], period=turn)
    return run._replace(states=states)
