"""The steps into which the runs are cut."""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property

import numpy as np

from symanntex_keras.inference.observations import Run
from symanntex_keras.symbolic.inputs import interpolate_inputs

# A step of no length, as between replicates, counts as this share of the usual one where a rate
# must stand for an impulse.
INSTANT = 1e-9


@dataclass(frozen=True)
class Mesh:
    """Steps, each of which starts at a node. Every array has the steps on its last axis.

    Each piece of a series opens with a step of no length, from an unmeasured node to its first
    row. That node holds the start, before the first row's impulses.

    Attributes:
        first: The node at which each step starts.
        runs: The number of the run that it belongs to.
        places: The row of that run at which it ends, or -1 if it ends between rows.
        opens: Whether it opens a piece.
        times: When it starts, on that run's clock.
        durations: How long it takes, which is 1 except in a flow.
        drives: (3, drives, steps), the inputs and time at its start, middle and end.
        impulses: (2, drives, steps), the amounts that arrive at its start and at its end.
    """

    first: np.ndarray
    runs: np.ndarray
    places: np.ndarray
    opens: np.ndarray
    times: np.ndarray
    durations: np.ndarray
    drives: np.ndarray
    impulses: np.ndarray

    @classmethod
    def of_rows(cls, runs: Sequence[Run]) -> "Mesh":
        """A step of unit length from every row."""
        times, _, drives, _, numbers, places, *_ = map(np.concatenate, zip(*runs, strict=True))
        steps = len(times)
        return cls(
            first=np.arange(steps),
            runs=numbers,
            places=places,
            opens=np.zeros(steps, bool),
            times=times,
            durations=np.ones(steps),
            drives=np.stack([drives.T] * 3),
            impulses=np.zeros((2, *drives.T.shape)),
        )

    @classmethod
    def between_rows(cls, runs: Sequence[Run]) -> "Mesh":
        """A step to every row from the one before it, of unit length as in a map."""
        rows, lengths = cls.of_rows(runs), [len(run.times) for run in runs]
        opens = np.isin(rows.first, np.cumsum(lengths) - lengths)
        before = rows.first - ~opens
        return replace(
            rows,
            first=rows.first + np.cumsum(opens) - 1,
            opens=opens,
            times=rows.times[before],
            durations=1.0 * ~opens,
            drives=rows.drives[..., before],
        )

    @classmethod
    def through_time(cls, runs: Sequence[Run], kinds: Sequence[str]) -> "Mesh":
        """The same in a flow, with drives of these kinds."""
        mesh = cls.between_rows(runs)
        drives, ends = mesh.drives.copy(), np.vstack([run.drives for run in runs]).T
        durations = np.concatenate([run.times for run in runs]) - mesh.times
        smooth, impulse = (np.array(kinds, str) == kind for kind in ("smooth", "impulse"))
        if smooth.any():
            middles = [
                interpolate_inputs(t, run.drives[:, smooth])(t - np.diff(t, prepend=t[0]) / 2)
                for run, t in ((run, run.times) for run in runs)
            ]
            drives[1, smooth], drives[2, smooth] = np.vstack(middles).T, ends[smooth]
        drives[:, impulse] = 0.0
        # A piece from the middle of a run starts just after its first row's impulses.
        arriving = ends * impulse[:, None] * (~mesh.opens | mesh.begins)
        impulses = np.stack([np.zeros(ends.shape), arriving])
        return replace(mesh, durations=durations, drives=drives, impulses=impulses)

    def __len__(self) -> int:
        return len(self.first)

    @cached_property
    def begins(self) -> np.ndarray:
        """(steps,): which open a run, and not just a piece of one."""
        return self.opens & (self.places == 0)

    @cached_property
    def usual_duration(self) -> float:
        lasting = self.durations[self.durations > 0]
        return float(np.median(lasting)) if len(lasting) else 1.0

    @cached_property
    def spans(self) -> np.ndarray:
        """The durations, with none at zero."""
        return np.maximum(self.durations, INSTANT * self.usual_duration)

    def where(self, kept: np.ndarray) -> "Mesh":
        """Some of the steps, by a mask or by their indices, among the same nodes."""
        return Mesh(*(getattr(self, field.name)[..., kept] for field in fields(self)))

    def drives_at(self, share: float) -> np.ndarray:
        """(drives, steps), a share of the way through each step, read from a parabola."""
        if share in (0, 0.5, 1):
            return self.drives[int(2 * share)]
        weights = [(1 - share) * (1 - 2 * share), 4 * share * (1 - share), share * (2 * share - 1)]
        start, middle, end = self.drives
        return weights[0] * start + weights[1] * middle + weights[2] * end

    def inputs(self, states: np.ndarray, share: float = 0) -> np.ndarray:
        """A system's inputs, (inputs, steps), from states of shape (steps, states)."""
        return np.concatenate([states.T, self.drives_at(share)])

    def part(self, start: float, end: float, last: bool = False) -> "Mesh":
        """Every step, cut down to what lies between two shares of it. The last ends at its row."""
        return replace(
            self,
            places=self.places if last else np.full(len(self), -1),
            opens=self.opens & (start == 0),
            times=self.times + start * self.durations,
            durations=(end - start) * self.durations,
            drives=np.stack([self.drives_at(share) for share in (start, (start + end) / 2, end)]),
            impulses=self.impulses * last,
        )

    def split(self, chosen: np.ndarray, share: float = 0.5) -> "Mesh":
        """Put a new node into the steps with these sorted indices, a share of the way through."""
        whole, places = self.where(chosen), chosen + np.arange(len(chosen))
        early, late = whole.part(0, share), whole.part(share, 1, last=True)
        sources = np.insert(np.arange(len(self)), chosen, chosen)
        arrays = {field.name: getattr(self, field.name).take(sources, -1) for field in fields(self)}
        for name, values in arrays.items():
            values[..., places], values[..., places + 1] = getattr(early, name), getattr(late, name)
        return Mesh(**arrays | {"first": self.first[sources] + np.arange(len(sources)) - sources})
