"""The steps into which the runs are cut."""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace

import numpy as np

from symanntex_keras.discovery.observations import Run
from symanntex_keras.symbolic.inputs import interpolate_inputs


@dataclass(frozen=True)
class Mesh:
    """Steps, each of which starts at a node. Every array has the steps on its last axis.

    Attributes:
        first: The node at which each step starts.
        runs: The number of the run that it belongs to.
        times: When it starts, on that run's clock.
        durations: How long it takes, which is 1 except in a flow.
        drives: (3, drives, steps), the inputs and time at its start, middle and end.
        impulses: (drives, steps), the amounts that arrive at its end.
    """

    first: np.ndarray
    runs: np.ndarray
    times: np.ndarray
    durations: np.ndarray
    drives: np.ndarray
    impulses: np.ndarray

    @classmethod
    def of_rows(cls, runs: Sequence[Run]) -> "Mesh":
        """A step of unit length from every row."""
        times = np.concatenate([run.times for run in runs])
        numbers = np.concatenate([run.numbers for run in runs])
        drives = np.stack([np.vstack([run.drives for run in runs]).T] * 3)
        return cls(
            np.arange(len(times)),
            numbers,
            times,
            np.ones(len(times)),
            drives,
            np.zeros(drives.shape[1:]),
        )

    @classmethod
    def between_rows(cls, runs: Sequence[Run]) -> "Mesh":
        """A step of unit length from every row to the next of its run."""
        mesh = cls.of_rows(runs)
        return mesh.where(np.delete(mesh.first, np.cumsum([len(run.times) for run in runs]) - 1))

    @classmethod
    def through_time(cls, runs: Sequence[Run], kinds: Sequence[str]) -> "Mesh":
        """A step from every row to the next of its run, with drives of these kinds."""
        mesh = cls.between_rows(runs)
        drives, ends = mesh.drives.copy(), np.vstack([run.drives[1:] for run in runs]).T
        smooth, impulse = (np.array(kinds, str) == kind for kind in ("smooth", "impulse"))
        if smooth.any():
            middles = [
                interpolate_inputs(times, columns[:, smooth])((times[1:] + times[:-1]) / 2)
                for times, columns in ((run.times, run.drives) for run in runs)
            ]
            drives[1, smooth], drives[2, smooth] = np.vstack(middles).T, ends[smooth]
        drives[:, impulse] = 0.0
        durations = np.concatenate([np.diff(run.times) for run in runs])
        return replace(mesh, durations=durations, drives=drives, impulses=ends * impulse[:, None])

    def __len__(self) -> int:
        return len(self.first)

    def where(self, kept: np.ndarray) -> "Mesh":
        """Some of the steps, by a mask or by their indices, among the same nodes."""
        return Mesh(*(getattr(self, field.name)[..., kept] for field in fields(self)))

    def drives_at(self, share: float) -> np.ndarray:
        """(drives, steps), a share of the way through each step, read from a parabola."""
        if share in (0, 0.5, 1):
            return self.drives[int(2 * share)]
        weights = [(1 - share) * (1 - 2 * share), 4 * share * (1 - share), share * (2 * share - 1)]
        return np.tensordot(weights, self.drives, 1)

    def inputs(self, states: np.ndarray, share: float = 0) -> np.ndarray:
        """A system's inputs, (inputs, steps), from states of shape (steps, states)."""
        return np.concatenate([states.T, self.drives_at(share)])

    def part(self, start: float, end: float) -> "Mesh":
        """Every step, cut down to what lies between two shares of it."""
        return replace(
            self,
            times=self.times + start * self.durations,
            durations=(end - start) * self.durations,
            drives=np.stack([self.drives_at(share) for share in (start, (start + end) / 2, end)]),
            impulses=self.impulses * (end == 1),
        )

    def split(self, chosen: np.ndarray) -> "Mesh":
        """Put a new node into the middle of the steps with these sorted indices."""
        early, late = (self.where(chosen).part(start, start + 0.5) for start in (0, 0.5))
        arrays = {}
        for name in (field.name for field in fields(self)):
            values = getattr(self, name).copy()
            values[..., chosen] = getattr(early, name)
            arrays[name] = np.insert(values, chosen + 1, getattr(late, name), axis=-1)
        first = self.first + np.searchsorted(chosen, np.arange(len(self)))
        return Mesh(**arrays | {"first": np.insert(first, chosen + 1, first[chosen] + 1)})
