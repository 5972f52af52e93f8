"""A whole right-hand side: what the user knew, plus a searched sum for each output."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from symanntex_keras.discovery.model.constants import (
    DELAY,
    PACE,
    ConstantTable,
    Flux,
    RunEffect,
    Slot,
)
from symanntex_keras.discovery.model.known import Known
from symanntex_keras.discovery.observations import Observations
from symanntex_keras.discovery.terms.canonical import canonical
from symanntex_keras.discovery.terms.derivatives import ForwardPass
from symanntex_keras.discovery.terms.forms import (
    Sum,
    constants,
    form,
    replaced,
    variables,
    with_constants,
)


@dataclass(frozen=True)
class System:
    """One candidate for all the equations.

    Attributes:
        named: The values of the user's constants.
        delays: The delay of each delayed variable, by its place among the inputs.
        fluxes: Terms that several sums share.
        effects: The constants that differ by run.
        frozen: A refit moves only the states and the runs' offsets.
    """

    known: Known
    named: tuple[float, ...]
    sums: tuple[Sum, ...]
    delays: tuple[tuple[int, float], ...] = ()
    fluxes: tuple[Flux, ...] = ()
    effects: tuple[RunEffect, ...] = ()
    frozen: bool = False

    @classmethod
    def blank(cls, known: Known, named: Iterable[float], observations: Observations) -> "System":
        """The given parts alone."""
        delays = enumerate((lag.delay for lag in observations.lags), len(observations.variables))
        return cls(known, tuple(named), ((),) * len(observations.outputs), tuple(delays))

    @cached_property
    def form(self) -> tuple[str, ...]:
        return tuple(map(form, self.sums))

    @cached_property
    def structure(self) -> tuple:
        """A key that two systems share when they differ in their constants' values alone."""
        return self.form, frozenset(self.fluxes), frozenset(e.slot for e in self.effects)

    @cached_property
    def variables(self) -> set[int]:
        """The inputs that the searched sums use."""
        return set().union(*map(variables, self.sums))

    @cached_property
    def active_delays(self) -> dict[int, float]:
        return {index: delay for index, delay in self.delays if index in self.variables}

    @cached_property
    def slots(self) -> list[Slot]:
        """Every free number: the named constants, those of each sum, then the delays in use."""
        slots = [Slot(-1, name) for name in self.known.names]
        for output, terms in enumerate(self.sums):
            for term in terms:
                key, count = form((term,)), len(constants((term,)))
                # Two terms of one form, such as two sines, go on counting.
                start = sum(slot[:2] == (output, key) for slot in slots)
                slots += [Slot(output, key, start + place) for place in range(count)]
        return slots + [Slot(-1, DELAY, index) for index in self.active_delays]

    @cached_property
    def slot_values(self) -> np.ndarray:
        own = [value for terms in self.sums for value in constants(terms)]
        return np.array([*self.named, *own, *self.active_delays.values()], float)

    @cached_property
    def table(self) -> ConstantTable:
        table = ConstantTable.of(self.slots, self.slot_values, self.fluxes, self.known.limits)
        for limits, key in zip(table.limits, table.keys, strict=True):
            if key.form == DELAY:
                limits[0] = self.known.shortest_delays[key.place]
        return table

    @property
    def constants(self) -> np.ndarray:
        return self.table.values

    def with_constants(self, values: np.ndarray) -> "System":
        """The same structure with other constants, each kept within its bounds."""
        table = replace(self.table, values=np.clip(values, *self.table.limits.T))
        slot_values = table.loadings @ table.values
        numbers = iter(slot_values.tolist())
        named = tuple(next(numbers) for _ in self.named)
        sums = tuple(with_constants(terms, numbers) for terms in self.sums)
        delays = dict(self.delays) | dict(zip(self.active_delays, numbers, strict=True))
        moved = replace(self, named=named, sums=sums, delays=tuple(delays.items()))
        # A refit moves the constants many times, and what depends on the form alone carries over.
        kept = {name: getattr(self, name) for name in ("form", "slots", "variables")}
        vars(moved).update(kept, table=table, slot_values=slot_values)
        return moved

    def with_sum(self, output: int, terms: Sum) -> "System":
        """Other terms in one equation, beside any pinned term that fixes a hidden state's scale."""
        pinned = {term.factors: term for term in self.sums[output] if not term.coefficient.free}
        if pinned:
            terms = canonical((*pinned.values(), *(t for t in terms if t.factors not in pinned)))
        return self.with_sums(replaced(self.sums, output, terms))

    def free_terms(self, output: int) -> Sum:
        """The terms of one equation that a search may change."""
        return tuple(term for term in self.sums[output] if term.coefficient.free)

    def with_sums(self, sums: Iterable[Sum], fluxes: Iterable[Flux] | None = None) -> "System":
        """Other sums, with those fluxes and run effects whose terms they still have."""
        system = replace(self, sums=tuple(sums), fluxes=(), effects=())
        kept = tuple(
            flux
            for flux in (self.fluxes if fluxes is None else fluxes)
            if all(Slot(output, flux.form) in system.slots for output in flux.outputs)
        )
        # As many fluxes of one form as it has equations tie nothing.
        alike = {flux.form: [other for other in kept if other.form == flux.form] for flux in kept}
        spans = {key: len({i for flux in own for i in flux.outputs}) for key, own in alike.items()}
        if kept := tuple(flux for flux in kept if len(alike[flux.form]) < spans[flux.form]):
            system = replace(system, fluxes=kept)
            system = system.with_constants(system.constants)
        effects = tuple(e for e in self.effects if e.slot in (PACE, *system.table.keys))
        return replace(system, effects=effects) if effects else system

    def with_effects(self, variances: Iterable[float], offsets: np.ndarray) -> "System":
        """Other variances, and other offsets (effects, runs), for the run effects."""
        parts = zip(self.effects, variances, offsets, strict=True)
        return replace(self, effects=tuple(RunEffect(e.slot, v, own) for e, v, own in parts))

    @cached_property
    def directions(self) -> np.ndarray:
        """(slots + 1, effects): what each run effect adds to every slot, and last to the pace."""
        directions = np.zeros((len(self.slots) + 1, len(self.effects)))
        for direction, effect in zip(directions.T, self.effects, strict=True):
            if effect.slot == PACE:
                direction[-1] = 1.0
            else:
                direction[:-1] = self.table.loadings[:, self.table.keys.index(effect.slot)]
        return directions

    def numbers(self, runs: np.ndarray | None) -> list:
        """Each slot's value and last the pace: a column for these runs (rows,) if it varies."""
        numbers = [*self.slot_values.tolist(), 1.0]
        for effect, direction in zip(self.effects, self.directions.T, strict=True):
            for slot in np.flatnonzero(direction) if runs is not None else ():
                numbers[slot] = numbers[slot] + direction[slot] * effect.offsets[runs]
        return numbers

    def evaluate(self, inputs: np.ndarray, runs: np.ndarray | None = None) -> np.ndarray:
        """(rows, outputs), from inputs (inputs, rows), in each row's run or in a typical one."""
        values = np.empty((inputs.shape[1], len(self.sums)), order="F")
        *numbers, pace = self.numbers(runs)
        named = numbers[: len(self.named)]
        varies = self.effects and runs is not None
        forward = ForwardPass(inputs, numbers[len(named) :] if varies else None)
        for output, terms in enumerate(self.sums):
            values[:, output] = self.known.given.value(output, inputs, named, forward.sum(terms)[0])
        return values * pace[:, None] if np.ndim(pace) else values

    def differentiate(
        self, inputs: np.ndarray, states: int, runs: np.ndarray | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """The values, and their slopes (rows, outputs, states + constants + run effects).

        The slopes by the delays are left at zero, since they act through the inputs.
        """
        *numbers, pace = self.numbers(runs)
        given, named = self.known.given, numbers[: len(self.named)]
        values = np.empty((inputs.shape[1], len(self.sums)), order="F")
        slopes = np.zeros((*values.shape, states + len(numbers)), order="F")
        forward = ForwardPass(inputs, numbers, states)
        forward.used = len(named)
        for output, terms in enumerate(self.sums):
            sought, partials = forward.sum(terms)
            values[:, output] = given.value(output, inputs, named, sought)
            for slot, partial in partials.items():
                slopes[:, output, slot] = partial
            if given.has_factor(output):
                slopes[:, output] *= np.reshape(given.factor(output, inputs, named), (-1, 1))
            for slot, partial in enumerate(given.slopes(output, inputs, named, sought)):
                slopes[:, output, slot] += partial
        if not self.fluxes and not self.effects:
            return values, slopes
        pace = np.reshape(pace, (-1, 1))
        slopes *= pace[..., None]
        by_slot = slopes.T[states:].reshape(len(numbers), values.size)
        by_effect = self.directions[:-1].T @ by_slot + np.outer(self.directions[-1], values.T)
        parts = np.vstack([self.table.loadings.T @ by_slot, by_effect]).reshape(-1, *values.T.shape)
        return values * pace, np.concatenate([slopes.T[:states], parts]).T
