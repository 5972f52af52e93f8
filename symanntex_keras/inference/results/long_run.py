"""The long-run behaviour of a run: whether it settles, oscillates or diverges."""

import warnings
from collections.abc import Iterator

import numpy as np

from symanntex_keras.inference.observations import Kind
from symanntex_keras.inference.results.conclusion import Result
from symanntex_keras.symbolic.equations import Equations
from symanntex_keras.symbolic.numerals import numeral

# The most states that the report's line names.
MAX_NAMED = 4
# The first simulation lasts this many sweeps (see `sweep_time`), which is about a dozen cycles.
SWEEPS = 24
# The most simulations. Each lasts four times as long as the last, until the behaviour is clear.
MAX_ROUNDS = 5
# The rows of each simulation. They give the height of each of 50 cycles to 1 part in 300.
ROWS = 2_000
# A state has settled if it moves by less than this share of its range in the data.
SETTLED_SHARE = 1e-3
# A state has diverged once it has moved by this many times its range in the data.
DIVERGED_RATIO = 1e6
# The fewest cycles from which an oscillation is described.
MIN_CYCLES = 5
# An oscillation is steady if its heights agree to this share.
STEADY_SHARE = 0.02


def sweep_time(result: Result) -> float:
    """How long the quickest state of the first run takes to cross its range."""
    assert result.observations
    states, length = result.states[0], result.observations.given_runs[0].times[-1]
    sweeps = np.nansum(np.abs(np.diff(states, axis=0)), axis=0) / np.ptp(states, axis=0)
    return float(length / np.fmax.reduce(sweeps, initial=1.0))


def long_run_lines(result: Result) -> Iterator[str]:
    """One line on the first run, with its inputs kept as they end."""
    observations, equations = result.observations, result.run_equations[0]
    assert observations
    start, last = result.states[0][-1], observations.given_runs[0].drives[-1]
    if observations.kind is Kind.PAIRS or equations.time or not np.isfinite(start).all():
        return
    inputs = last * (np.array(observations.input_kinds, str) != "impulse")
    sizes = np.max([np.ptp(run, axis=0) for run in result.states], axis=0) + SETTLED_SHARE * np.abs(
        start
    )
    shown = np.flatnonzero(observations.observed[observations.states]).tolist()
    shown = (shown or list(range(len(start))))[:MAX_NAMED]
    amounts = observations.never_negative[observations.states]
    # Noise may put an absent species just below zero, from where it would diverge.
    start = np.where(amounts & (start < 0), 0.0, start)
    span = SWEEPS * sweep_time(result)
    for turn in range(1, MAX_ROUNDS + 1):
        times = np.arange(ROWS) * (1 if equations.discrete else span / ROWS)
        with warnings.catch_warnings(action="ignore"):
            course = equations.simulate(start, times, np.tile(inputs, (ROWS, 1)))
        # A state that drifts at a constant speed, as an angle does, is not simulated further.
        early, late = np.diff(course[[1, ROWS // 2, -1]], axis=0)
        drifts = np.any(
            (np.abs(late - early) < STEADY_SHARE * np.abs(late)) & (np.abs(late) > sizes)
        )
        final = bool(turn == MAX_ROUNDS or equations.discrete or drifts)
        behaviour = _breakdown(equations.names, times, course, sizes, amounts)
        if behaviour := behaviour or _behaviour(
            equations, times, course, inputs, sizes, shown, final
        ):
            break
        span *= 4
    kept = [
        f"no more {name}" if kind == "impulse" else f"{name} kept at {numeral(value)}"
        for name, kind, value in zip(
            equations.inputs, observations.input_kinds, inputs, strict=True
        )
    ]
    given = f", with {_joined(kept[:MAX_NAMED])}" if kept else ""
    yield f"Where the {'first ' * (observations.run_count > 1)}run is heading{given}: {behaviour}."


def _breakdown(
    names: tuple[str, ...],
    times: np.ndarray,
    course: np.ndarray,
    sizes: np.ndarray,
    amounts: np.ndarray,
) -> str | None:
    """Describe a run that diverges or empties, or return None if it does neither."""
    lost = ~(np.abs(course - course[0]) <= DIVERGED_RATIO * sizes)
    # The solver may stop at zero, or stay there. A decay would take much longer to get to it.
    nearly, wholly = (np.argmax(course <= level, axis=0) for level in (SETTLED_SHARE * sizes, 0))
    stays = np.abs(course[-1]) < SETTLED_SHARE * sizes
    lost |= (course <= 0) & amounts & stays & (wholly < 1.5 * nearly)
    if not lost.any():
        return None
    row, state = np.argwhere(lost)[0]
    # A law such as Torricelli's says nothing of what follows once its tank is empty.
    empty = amounts & (course[:row] < SETTLED_SHARE * sizes) & (course[row - 1] < course[0])
    if empty.any():
        row, state = np.argwhere(empty)[0]
        return f"{names[state]} reaches 0 after a time of {numeral(times[row], 2)}"
    if np.isfinite(course[row, state]):
        return f"{names[state]} {'grows' if course[row, state] > 0 else 'falls'} without limit"
    when = numeral(times[row], 2)
    return f"within a time of {when} it blows up, or leaves the range of the equations"


def _behaviour(
    equations: Equations,
    times: np.ndarray,
    course: np.ndarray,
    inputs: np.ndarray,
    sizes: np.ndarray,
    shown: list[int],
    final: bool,
) -> str | None:
    """Describe how the `shown` states behave, or return None if a longer run is needed."""
    names, late = equations.names, course[ROWS // 2 :]
    low, high = late.min(axis=0), late.max(axis=0)
    moves = (high - low) / (sizes + 1e-300)
    cycles = max(
        (_cycles(times[ROWS // 2 :], each) for each in late.T[moves > SETTLED_SHARE]),
        key=len,
        default=(),
    )
    period = ""
    if len(cycles) >= MIN_CYCLES:
        lengths, heights = np.transpose(cycles)
        changes = np.diff(heights)
        if (
            np.all(changes < 0)
            and (rest := _stable_state(equations, low, high, inputs)) is not None
        ):
            late, moves = rest[None], 0 * moves
            period = f", after swings with a period of {numeral(lengths[-1])}"
        elif np.ptp(heights) < STEADY_SHARE * heights.mean():
            period = f", with a period of {numeral(lengths.mean())}"
        elif np.any(changes > 0) and np.any(changes < 0):
            period = ", with no simple period"
        elif final or len(cycles) >= 4 * MIN_CYCLES:
            return f"its swings keep {'growing' if changes.sum() > 0 else 'shrinking'}"
    if not (period or final or np.all(moves < SETTLED_SHARE)):
        return None
    parts = []
    for state in shown:
        first, last = late[[0, -1], state]
        if moves[state] < SETTLED_SHARE:
            parts.append(
                f"settles at {numeral(last * (abs(last) > 3 * SETTLED_SHARE * sizes[state]))}"
            )
        elif len(_cycles(times[ROWS // 2 :], late[:, state])) < 2:
            parts.append("keeps rising" if last > first else "keeps falling")
        else:
            parts.append(f"swings from {numeral(low[state])} to {numeral(high[state])}")
    return _joined([f"{names[i]} {part}" for i, part in zip(shown, parts, strict=True)]) + period


def _cycles(times: np.ndarray, values: np.ndarray) -> list[tuple[float, float]]:
    """The period and the height of each cycle, between upward crossings of the mean."""
    values = values - values.mean()
    rises = np.flatnonzero((values[:-1] < 0) & (values[1:] >= 0))
    shares = values[rises] / (values[rises] - values[rises + 1])
    lengths = np.diff(times[rises] + shares * (times[1] - times[0]))
    return list(zip(lengths, map(np.ptp, np.split(values, rises + 1)[1:-1]), strict=True))


def _stable_state(
    equations: Equations, low: np.ndarray, high: np.ndarray, inputs: np.ndarray
) -> np.ndarray | None:
    margin = high - low + SETTLED_SHARE * np.abs(high) + 1e-300
    with warnings.catch_warnings(action="ignore"):
        found = equations.equilibria(
            low - margin / 10, high + margin / 10, inputs if inputs.size else None
        )
    return found[0].state if len(found) == 1 and found[0].stable else None


def _joined(parts: list[str]) -> str:
    return " and ".join(filter(None, [", ".join(parts[:-1]), parts[-1]]))
