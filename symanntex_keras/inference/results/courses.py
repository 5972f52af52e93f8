"""The states through time: first guesses from the data, and denoised under a system."""

import numpy as np

from symanntex_keras.inference.observations import Observations, Run
from symanntex_keras.inference.refit.shooting import Problem

# In a long run, about this many of the spacings between recorded rows give their median.
SAMPLED_SPACINGS = 1000


class Courses:
    """The denoised states of each run's rows, and its start, as refits of its pieces give them."""

    def __init__(self, observations: Observations) -> None:
        self.observations, self.runs = observations, observations.given_runs
        self.offsets = np.cumsum([0, *(len(run.times) for run in self.runs)])
        self.rows = np.full((self.offsets[-1], len(observations.names)), np.nan)
        self.recorded = np.zeros(len(self.rows), bool)
        self.starts = np.full((len(self.runs), len(observations.names)), np.nan)

    def record(self, problem: Problem, states: np.ndarray) -> None:
        """Keep the states (nodes, states) of a series."""
        if not problem.chained:
            return
        mesh, at_rows = problem.mesh, problem.mesh.places >= 0
        rows = (self.offsets[mesh.runs] + mesh.places)[at_rows]
        self.rows[rows], self.recorded[rows] = states[mesh.first[at_rows] + 1], True
        self.starts[mesh.runs[mesh.begins]] = states[mesh.first[mesh.begins]]

    def of(self, piece: Run, typical: np.ndarray) -> np.ndarray:
        """A piece's states (rows, states): interpolated from recorded rows, else from the data."""
        states, number = filled(piece, self.observations, typical), piece.numbers[0]
        first, last = piece.places[0] - len(piece.places), piece.places[-1] + len(piece.places)
        begin, end = self.offsets[number : number + 2]
        window = slice(begin + max(first, 0), min(begin + last, end))
        if len(known := np.flatnonzero(self.recorded[window])):
            own, places = self.rows[window], piece.places - max(first, 0)
            # Only a short way from a recorded row does interpolation beat the data.
            following = np.minimum(np.searchsorted(known, places), len(known) - 1)
            some = np.arange(0, len(known), 1 + len(known) // SAMPLED_SPACINGS)
            spacings = known[some] - known[np.maximum(some - 1, 0)]
            near = np.abs(known[following] - places) <= np.median(spacings)
            known = known[np.union1d(np.maximum(following - 1, 0), following)]
            states[near] = np.transpose([np.interp(places[near], known, c[known]) for c in own.T])
        return states

    def by_run(self) -> list[np.ndarray]:
        """For each run, (rows, states). Rows that no refit covered are as measured."""
        if not self.recorded.any():
            return [run.states for run in self.runs]
        if self.recorded.all():
            return np.split(self.rows, self.offsets[1:-1])
        return [self.of(run, np.nanmedian(self.rows, axis=0)) for run in self.runs]


def filled(run: Run, observations: Observations, typical: np.ndarray) -> np.ndarray:
    """Missing cells interpolated, velocities differenced, and hidden states at typical values."""
    states, positions = run.states.copy(), observations.positions
    for column, usual in zip(states.T, typical, strict=True):
        if not (seen := ~np.isnan(column)).all():
            column[~seen] = (
                np.interp(run.times[~seen], run.times[seen], column[seen]) if seen.any() else usual
            )
    if positions and len(states) > 1:
        rise = np.gradient(states[:, :positions], axis=0) / np.gradient(run.times)[:, None]
        states[:, positions : 2 * positions] = np.nan_to_num(rise, posinf=0.0, neginf=0.0)
    return states


def opened(states: np.ndarray) -> np.ndarray:
    """A piece's states at its nodes: the first row is repeated, as the state before any impulse."""
    return np.vstack([states[:1], states])
