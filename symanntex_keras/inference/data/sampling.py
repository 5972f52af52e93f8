"""Cut the runs into pieces, and choose a well-spread few for the search."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from symanntex_keras.inference.data.spikes import without_spikes
from symanntex_keras.inference.observations import Kind, Observations, Run

# The search sees about this many rows. The constants are then refitted on all.
SEARCH_ROWS = 1200
# The search's rows from a long series are taken from about this many stretches of it.
PIECES = 6
# A refit costs the cube of the number of states for each row. Beyond this many states the search's
# refits see fewer rows, so that their cost grows only linearly.
MANY_STATES = 10
# They never see fewer rows than this.
MIN_SEARCH_ROWS = 100
# A densely sampled flow is thinned until a state moves by this share of its spread each row.
STRIDE_CHANGE = 0.2
# A step this many times the median is a gap, if the states could also have changed much in it.
GAP_RATIO = 5.0


class Pieces(NamedTuple):
    """Short runs that hold every row once, and those of them that the search sees.

    Attributes:
        broad: What the first regressions see, which for many states is more than the sample.
        spikes: How many cells were set aside as lone spikes.
        stride: How many pieces were dealt from the same stretch of time.
    """

    everything: list[Run]
    sample: list[Run]
    broad: list[Run]
    spikes: int = 0
    stride: int = 1


def cut(observations: Observations) -> Pieces:
    runs, spikes = observations.runs, 0
    if observations.kind is Kind.FLOW and not observations.least_squares:
        runs = list(map(without_spikes, runs))
        for run, given in zip(runs, observations.runs, strict=True):
            spikes += int(np.isnan(run.states).sum() - np.isnan(given.states).sum())
        runs = [part for run in runs for part in _between_gaps(run)]
    broad = deal(runs, observations, SEARCH_ROWS)._replace(spikes=spikes)
    rows = max(SEARCH_ROWS * MANY_STATES**2 // len(observations.outputs) ** 2, MIN_SEARCH_ROWS)
    if rows >= SEARCH_ROWS:
        return broad
    return deal(runs, observations, rows)._replace(broad=broad.sample, spikes=spikes)


def deal(runs: list[Run], observations: Observations, sampled: int, pieces: int = PIECES) -> Pieces:
    """Split the runs into pieces, and sample about `sampled` rows from `pieces` stretches."""
    rows = sum(len(run.times) for run in runs)
    if rows <= sampled:
        return Pieces(runs, runs, runs)
    share = math.ceil(rows / sampled)
    if observations.kind is Kind.PAIRS:
        # Taking every n-th row could alias a period in the order of the rows.
        order = np.random.default_rng(0).permutation(rows)
        parts = [runs[0].rows(np.sort(part)) for part in np.array_split(order, share)]
        sample = [runs[0].rows(np.sort(order[:sampled]))]
        return Pieces(parts, sample, sample)

    everything, leading, strides = [], [], []
    for run in runs:
        strides.append(_stride(run, share) if observations.kind is Kind.FLOW else 1)
        for offset in range(strides[-1]):
            dealt = np.union1d(
                np.arange(offset, len(run.times), strides[-1]), _jumps(run, observations)
            )
            # Long simulations need long pieces, so a run stays whole if the search can see it all.
            whole = rows / strides[-1] <= 1.1 * sampled
            count = 1 if whole else math.ceil(len(dealt) * pieces / sampled)
            parts = list(map(run.rows, np.array_split(dealt, count)))
            everything += parts
            leading += [] if offset else parts
    wanted = math.ceil(len(leading) * sampled / sum(len(run.times) for run in leading))
    chosen = np.unique(np.linspace(0, len(leading) - 1, wanted).round().astype(int))
    sample = [leading[index] for index in chosen]
    return Pieces(everything, sample, sample, stride=max(strides))


def _jumps(run: Run, observations: Observations) -> np.ndarray:
    """The rows at which a held input changes or an impulse arrives, which no thinning may skip."""
    kinds = np.array(observations.drive_kinds, str)
    changes = np.diff(run.drives[:, kinds == "held"], axis=0).any(axis=1)
    return np.flatnonzero(changes | run.drives[1:, kinds == "impulse"].any(axis=1)) + 1


def _between_gaps(run: Run) -> Iterator[Run]:
    durations = np.diff(run.times)
    usual = np.median(durations[durations > 0])
    if durations.max() <= GAP_RATIO * usual:
        yield run
        return
    short = (durations > 0) & (durations <= GAP_RATIO * usual)
    changes = np.nan_to_num(np.diff(run.states, axis=0)[short]) / _spread(run.states)
    pace = np.sqrt(np.max(np.sum(changes**2, axis=0)) / np.sum(durations[short] ** 2))
    gaps = (durations > GAP_RATIO * usual) & (durations * pace > 2)
    parts = np.split(np.arange(len(run.times)), np.flatnonzero(gaps) + 1)
    # With gaps everywhere, the steps are merely very uneven.
    if len(parts) > len(run.times) / 8:
        yield run
    else:
        yield from (run.rows(part) for part in parts if run.times[part[-1]] > run.times[part[0]])


def _stride(run: Run, most: int) -> int:
    """The largest thinning, up to `most`, at which the states change little from row to row."""
    if (most := min(most, len(run.times) // 20)) <= 1:
        return 1
    columns = np.hstack([run.states, run.drives])
    spread = _spread(columns)

    def movement(lag: int) -> np.ndarray:
        rows = np.linspace(0, len(columns) - lag - 1, 5000).astype(int)
        changes = (columns[rows + lag] - columns[rows]) / spread
        return np.nansum(changes**2, axis=0) / np.maximum(np.sum(~np.isnan(changes), axis=0), 1)

    noise = movement(1) * (np.arange(columns.shape[1]) < run.states.shape[1])
    stride = 1
    while stride < most:
        longer = min(math.ceil(1.3 * stride), most)
        if np.max(movement(longer) - noise) > STRIDE_CHANGE**2:
            break
        stride = longer
    return stride


def _spread(columns: np.ndarray) -> np.ndarray:
    seen = (column[np.isfinite(column)] for column in columns.T)
    spread = np.array([values.std() if len(values) else 0.0 for values in seen])
    return np.where(spread > 0, spread, np.inf)
