"""A whole right-hand side: what is given, plus a searched sum for each output."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import count
from typing import Any, NamedTuple

import numpy as np

from symanntex_keras.inference.model.constants import (
    DELAY,
    PACE,
    ConstantTable,
    Flux,
    RunEffect,
    Slot,
)
from symanntex_keras.inference.model.known import Known
from symanntex_keras.inference.model.program import Columns, Program
from symanntex_keras.inference.terms.canonical import canonical
from symanntex_keras.inference.terms.forms import (
    Sum,
    constants,
    form,
    replaced,
    variables,
    with_constants,
)


class Lag(NamedTuple):
    """A delayed variable: its place among the inputs, its source, and its slot or fixed delay."""

    index: int  # type: ignore[assignment]
    variable: int
    slot: int | None
    delay: float = 0.0


class Programs(NamedTuple):
    """The right-hand sides, the derived columns, and the starts that are known."""

    rates: Program
    readouts: Program
    starts: Program


@dataclass(frozen=True)
class System:
    """One candidate for all the equations.

    Its inputs are the variables, then the delayed variables of `known`, and then, if it has delays
    of its own, a delayed copy of every variable.

    Attributes:
        named: The values of the named constants.
        delays: Each variable that the sums may use with a delay, and that delay.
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
    def blank(cls, known: Known) -> "System":
        """The given parts alone, with constants that are still to be found."""
        return cls(known, (1.0,) * len(known.names), ((),) * len(known.expressions))

    @cached_property
    def form(self) -> tuple[str, ...]:
        return tuple(map(form, self.sums))

    @cached_property
    def structure(self) -> tuple:
        """A key that two systems share when they differ in their constants alone."""
        return self.known.key, self.form, frozenset(self.fluxes)

    @cached_property
    def variables(self) -> set[int]:
        """The inputs that the searched sums use."""
        return set().union(*map(variables, self.sums))

    @property
    def width(self) -> int:
        """How many inputs it has."""
        return self.known.width + len(self.known.origins) * bool(self.delays)

    @cached_property
    def active_delays(self) -> dict[int, float]:
        """The delay of each delayed variable that the sums actually use."""
        return {v: delay for v, delay in self.delays if self.known.width + v in self.variables}

    @cached_property
    def lags(self) -> list[Lag]:
        known, lags = self.known, []
        for index, (variable, delay) in enumerate(known.lags, len(known.origins)):
            slot = known.names.index(delay.name) if delay.is_Symbol else None
            lags.append(Lag(index, variable, slot, 0.0 if delay.is_Symbol else float(delay)))
        for variable, delay in self.delays:
            key = Slot(-1, DELAY, variable)
            slot = self.slots.index(key) if variable in self.active_delays else None
            lags.append(Lag(known.width + variable, variable, slot, delay))
        return lags

    @cached_property
    def slots(self) -> list[Slot]:
        """Every free number: the named constants, those of each sum, then the delays in use."""
        slots = [Slot(-1, name) for name in self.known.names]
        for output, terms in enumerate(self.sums):
            used: dict[str, int] = {}
            for term in terms:
                key, size = form((term,)), len(constants((term,)))
                # Two terms of one form, such as two sines, go on counting.
                start = used.get(key, 0)
                slots += [Slot(output, key, start + place) for place in range(size)]
                used[key] = start + size
        return slots + [Slot(-1, DELAY, variable) for variable in self.active_delays]

    @cached_property
    def slot_values(self) -> np.ndarray:
        own = [value for terms in self.sums for value in constants(terms)]
        return np.array([*self.named, *own, *self.active_delays.values()], float)

    @cached_property
    def table(self) -> ConstantTable:
        table = ConstantTable.of(self.slots, self.slot_values, self.fluxes, self.known.limits)
        table.limits[[key.form == DELAY for key in table.keys], 0] = 0.0
        return table

    @property
    def constants(self) -> np.ndarray:
        return self.table.values

    @property
    def is_paced(self) -> bool:
        return any(effect.slot == PACE for effect in self.effects)

    @cached_property
    def programs(self) -> Programs:
        known, slots = self.known, len(self.slots) + self.is_paced
        programs = Programs(*(Program(self.width, known.states, slots) for _ in range(3)))
        given = (known.expressions, known.readouts.values(), known.starts.values())
        for program, expressions in zip(programs, given, strict=True):
            symbols = known.registers(program)
            program.outputs = [program.expression(each, symbols) for each in expressions]
        rates, symbols = programs.rates, known.registers(programs.rates)
        own = count(rates.inputs + len(self.named))
        pace = rates.inputs + slots - 1 if self.is_paced else rates.one
        for output, (terms, factor) in enumerate(zip(self.sums, known.factors, strict=True)):
            sought = rates.multiply(rates.expression(factor, symbols), rates.sum(terms, own))
            rates.outputs[output] = rates.multiply(pace, rates.add(rates.outputs[output], sought))
        return programs

    def with_constants(self, values: np.ndarray) -> "System":
        """The same structure with other constants, each kept within its bounds."""
        table = replace(self.table, values=np.clip(values, *self.table.limits.T))
        slot_values = table.loadings @ table.values
        numbers = iter(slot_values.tolist())
        named = tuple(next(numbers) for _ in self.named)
        sums = tuple(with_constants(terms, numbers) for terms in self.sums)
        delays = dict(self.delays) | dict(zip(self.active_delays, numbers, strict=True))
        moved = replace(self, named=named, sums=sums, delays=tuple(delays.items()))
        return self._with_cache(moved, table=table, slot_values=slot_values)

    def with_effects(self, variances: Iterable[float], offsets: np.ndarray) -> "System":
        """Other variances, and other offsets (effects, runs), for the run effects."""
        parts = zip(self.effects, variances, offsets, strict=True)
        effects = tuple(effect._replace(variance=v, offsets=own) for effect, v, own in parts)
        return self._with_cache(replace(self, effects=effects), table=self.table)

    def stepped(self, step: np.ndarray, changes: np.ndarray, variances: np.ndarray) -> "System":
        """After a step in the constants, and changes (effects, runs) to the offsets."""
        constants, offsets = self.constants + step, []
        for effect, change, (index, _) in zip(self.effects, changes, self.by_run, strict=True):
            if index is None:
                offsets.append(effect.stepped(1.0, 0.0, change)[1])
                continue
            typical, limits = self.constants[index], self.table.limits[index]
            constants[index], own = effect.stepped(typical, step[index], change, limits)
            offsets.append(own)
        return self.with_effects(variances, np.array(offsets)).with_constants(constants)

    def _with_cache(self, moved: "System", **others: Any) -> "System":
        """Copy the cached properties that depend on the form alone, to spare each refit step."""
        names = ("form", "slots", "variables", "programs")
        vars(moved).update({name: getattr(self, name) for name in names}, **others)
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
        """Other sums, with those fluxes whose terms they still have, and with no run effects."""
        system = replace(self, sums=tuple(sums), fluxes=(), effects=())
        kept = tuple(
            flux
            for flux in (self.fluxes if fluxes is None else fluxes)
            if all(Slot(output, flux.form) in system.slots for output in flux.outputs)
        )
        # Fluxes of one form constrain nothing if there are as many of them as equations with that
        # term.
        alike = {flux.form: [other for other in kept if other.form == flux.form] for flux in kept}
        spans = {key: len({i for flux in own for i in flux.outputs}) for key, own in alike.items()}
        if kept := tuple(flux for flux in kept if len(alike[flux.form]) < spans[flux.form]):
            system = replace(system, fluxes=kept)
            system = system.with_constants(system.constants)
        return system

    @cached_property
    def by_run(self) -> list[tuple[int | None, np.ndarray]]:
        """For each run effect, its constant's index or None for the pace, and its `by_run`."""
        found: list[tuple[int | None, np.ndarray]] = []
        for effect in self.effects:
            if effect.slot == PACE:
                found.append((None, effect.by_run(1.0)))
            else:
                index = self.table.keys.index(effect.slot)
                found.append(
                    (index, effect.by_run(self.constants[index], self.table.limits[index]))
                )
        return found

    def numbers(self, runs: np.ndarray | None = None) -> list:
        """Each slot's value, then any pace: an array for these runs (rows,) if it varies."""
        numbers = [*self.slot_values, *[np.float64(1)] * self.is_paced]
        for index, (values, _, _) in self.by_run if runs is not None else ():
            if index is None:
                numbers[-1] = values[runs]
                continue
            loadings, change = self.table.loadings[:, index], values - self.constants[index]
            for slot in np.flatnonzero(loadings):
                numbers[slot] = numbers[slot] + loadings[slot] * change[runs]
        return numbers

    def by_constant(self, by_slot: np.ndarray, runs: np.ndarray) -> np.ndarray:
        """Slopes (rows, outputs, constants + run effects), from those by `numbers(runs)`."""
        slopes = by_slot[..., : len(self.slots)]
        slopes = slopes @ self.table.loadings if self.fluxes else slopes
        if not self.effects:
            return slopes
        slopes = np.concatenate([slopes, np.empty((*slopes.shape[:2], len(self.effects)))], axis=2)
        for place, (index, (_, by_typical, by_offset)) in enumerate(self.by_run, len(self.table)):
            own = by_slot[..., -1] if index is None else slopes[..., index]
            slopes[..., place] = own * by_offset[runs, None]
            if index is not None:
                own *= by_typical[runs, None]
        return slopes

    def evaluate(self, inputs: Columns, runs: np.ndarray | None = None) -> np.ndarray:
        """(rows, outputs), from inputs (inputs, rows), in each row's run or in a typical one."""
        return self.programs.rates.values(inputs, self.numbers(runs))

    def factor(self, output: int, inputs: np.ndarray) -> np.ndarray:
        """(rows,): what multiplies one equation's searched sum."""
        program = Program(self.width, 0, len(self.named))
        symbols = self.known.registers(program)
        program.outputs = [program.expression(self.known.factors[output], symbols)]
        return program.values(inputs, self.slot_values[: len(self.named)])[:, 0]
