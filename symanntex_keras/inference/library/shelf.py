"""The laws that could apply to one data set, in its variables."""

import math
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import permutations
from typing import Any, NamedTuple

import numpy as np
import sympy as sp

from symanntex_keras.inference.library.catalogue import Law
from symanntex_keras.inference.library.templates import (
    Binding,
    allows_signs,
    fluxes_of,
    is_faithful,
    special_cases,
    template,
)
from symanntex_keras.inference.model.known import Known
from symanntex_keras.inference.model.system import System
from symanntex_keras.inference.observations import Kind, Observations
from symanntex_keras.inference.terms.canonical import RECIPROCAL, SQRT
from symanntex_keras.inference.terms.forms import Product, Sum, form, power, variables
from symanntex_keras.operators import Operator
from symanntex_keras.symbolic import tree
from symanntex_keras.symbolic.delays import delayed

# Few experiments take an absolute temperature below this.
LOWEST_KELVIN = 150.0
# Whole systems are matched up to this many states, since every permutation of them is tried.
MAX_STATES = 4
# A built-in law is skipped if its variables can be assigned in more ways than this.
MAX_BINDINGS = 1_000


class Instance(NamedTuple):
    """A law in particular variables.

    Attributes:
        share: Its part of the law's weight, which all its bindings and choices of inputs share.
    """

    law: Law
    binding: Binding
    share: float


@dataclass(frozen=True, kw_only=True)
class Shelf:
    """Sorts laws into whole systems and single equations, and binds their variables.

    Attributes:
        operators: Those to which the user has limited the search, if any.
        options: The estimator's options for `Known`, which a law's own form also takes.
    """

    laws: Sequence[Law]
    observations: Observations
    known: Known
    operators: tuple[Operator, ...] | None
    delays: bool
    options: dict[str, Any]

    @cached_property
    def wholes(self) -> list[Instance]:
        """The laws that give every equation."""
        known, observations = self.known, self.observations
        states = [i for i in observations.states if i >= observations.positions]
        outputs = range(len(observations.outputs)) if observations.targets else states
        if not all(map(known.is_open, outputs)) or len(outputs) > MAX_STATES:
            return []
        found = []
        # Only searched terms can be made to keep a total.
        for law in filter(self.is_in_terms if known.totals else None, self._suitable):
            bindings = list(self._whole_bindings(law))
            found += [Instance(law, binding, 1 / len(bindings)) for binding in bindings]
        return found

    @cached_property
    def singles(self) -> list[Law]:
        """The laws for one equation among several, which are written as searched terms."""
        if len(self.observations.outputs) == 1 or self.observations.targets:
            return []
        lone = (law for law in self._suitable if len(law.equations) == 1 and not law.hidden)
        return [law for law in lone if _in_terms(law)]

    def for_output(self, output: int, among: Sequence[int]) -> Iterator[Instance]:
        """Each single law for one state, with its other variables from among these."""
        everyone = len(self._usable) - 1
        others = [index for index in among if index != output and index in self._usable]
        for law in self.singles if self.known.is_open(output) and output in self._usable else ():
            roles = len(law.others) + len(law.inputs)
            for chosen in permutations(others, roles):
                binding = self._with_lags(law, (output, *chosen))
                if self._admits(law, binding) and set(chosen[len(law.others) :]) <= set(
                    self.inputs
                ):
                    share = 1 / max(math.perm(everyone, roles), 1)
                    yield from (
                        Instance(own, binding, share * part) for own, part in _in_terms(law)
                    )

    def is_in_terms(self, law: Law) -> bool:
        """Whether a whole law is tried as searched terms, or else as a given form."""
        observations = self.observations
        return not (law.own or observations.hidden or observations.targets) and is_faithful(law)

    def sums(self, instance: Instance, draw: int = 0) -> dict[int, Sum]:
        """By output, the terms of a law, for variables of size 1."""
        law, binding, _ = instance
        both = zip(binding, template(law, binding, draw).sums, strict=False)
        return {i: terms for i, terms in both if i is not None and i in self.known.searched}

    def matches(self, system: System, output: int | None = None) -> list[Instance]:
        """The laws that match a whole searched system, or with `output` one of its equations."""
        if output is None:
            outputs, found = self.known.searched, self._wholes_by_terms
        else:
            outputs = [output]
            used = {index % self.known.width for index in variables(system.sums[output])}
            found = self._by_terms(output, tuple(sorted(used - {output})))
        sums, matches = {i: system.sums[i] for i in outputs}, []
        for driven in (False, True) if self.inputs else (False,):
            for instance in found.get(self._key(sums.values(), driven), ()):
                law, binding, share = instance
                fluxes = set(fluxes_of(law, binding, len(system.sums)))
                tied = output is not None or fluxes == set(system.fluxes)
                if tied and self.has_signs(instance, self.undriven(instance, sums)):
                    choices = 2 ** (len(self.drives(law)) * len(outputs))
                    matches.append(instance._replace(share=share / choices))
        return matches

    def drives(self, law: Law) -> list[Product]:
        """What may be added to a law's equations: each input, and an offset for their zeros."""
        return [(), *map(power, self.inputs)] if law.driven and self.inputs else []

    def undriven(self, instance: Instance, sums: Mapping[int, Sum]) -> dict[int, Sum]:
        """Fitted terms without the drives that were added to the law."""
        drives, own = self.drives(instance.law), self.sums(instance)
        added = {i: set(drives) - {term.factors for term in terms} for i, terms in own.items()}
        return {
            i: tuple(term for term in terms if term.factors not in added.get(i, ()))
            for i, terms in sums.items()
        }

    def has_signs(self, instance: Instance, sums: dict[int, Sum]) -> bool:
        """Whether fitted terms of a law's form have signs that the law allows."""
        law, binding, _ = instance
        usual = zip(binding, template(law, binding).sums, strict=False)
        own = [sums.get(output, terms) for output, terms in usual]  # type: ignore[arg-type]
        return allows_signs(law, binding, own)

    def as_given(self, instance: Instance) -> tuple[Known, dict[str, str]]:
        """A law as a given form, and the name there of each constant that it still has."""
        (law, binding, _), observations = instance, self.observations
        names = {
            name: _unused(name, [*observations.variables, *self.known.names])
            for name in law.constants
        }
        symbols: dict[sp.Expr, sp.Expr] = {tree.symbol(a): tree.symbol(b) for a, b in names.items()}
        symbols |= {tree.symbol(name): sp.S.Zero for name in law.zeros}
        bound = {
            role: observations.variables[index]
            for role, index in zip(law.variables, binding, strict=False)
            if index is not None
        }
        for role in law.variables:
            symbols[tree.symbol(role)] = tree.symbol(bound[role]) if role in bound else sp.S.Zero
        for call in law.delayed:
            lag = tree.replace(tree.symbol("t") - call.args[0], symbols)
            late = call.name in bound
            symbols[call] = (
                delayed(bound[call.name], lag, observations.time or "t") if late else sp.S.Zero
            )
        outputs = observations.targets or [bound[state] for state in law.equations]
        equations = {
            o: tree.replace(e, symbols) for o, e in zip(outputs, law.expressions, strict=True)
        }
        bounds = {new: (0, None) for old, new in names.items() if old not in law.signed}
        bounds |= {bound[state]: (0, None) for state in law.hidden if state in law.amounts}
        options: dict[str, Any] = self.options | {"delays": True, "conserved": None}
        options["bounds"] = bounds | dict(options.get("bounds") or {})
        starts = {bound[state]: text for state, text in law.starts.items()}
        options["starts"] = starts | dict(options.get("starts") or {})
        positions = observations.names[: observations.positions]
        # A single law may be asked for its constants, and then the other equations are idle.
        given = {name: each for name, each in equations.items() if name not in positions}
        known = Known(observations, given, **options)
        return known, {old: new for old, new in names.items() if new in known.names}

    @cached_property
    def inputs(self) -> list[int]:
        first = len(self.observations.names)
        return [i for i in range(first, first + len(self.observations.inputs)) if i in self._usable]

    @cached_property
    def _usable(self) -> list[int]:
        observations = self.observations
        time = len(observations.variables) - 1 if observations.time else None
        usable = {*observations.usable, *observations.linear, *self._dosed} - {time}
        return sorted(usable - set(observations.derived))

    @property
    def _dosed(self) -> list[int]:
        return self.observations.impulses if self.observations.kind is Kind.FLOW else []

    @cached_property
    def _suitable(self) -> list[Law]:
        observations = self.observations
        kind = "curve" if observations.targets else "map" if observations.discrete else "flow"
        sizes = (1,) if observations.targets else (1, len(observations.states))
        return [
            law
            for law in self.laws
            if law.kind == kind
            and len(law.equations) in sizes
            and len(law.others) < len(self._usable) + (kind == "curve")
            and (self.delays or not law.delayed)
            and self._can_write(law)
        ]

    def _can_write(self, law: Law) -> bool:
        if self.operators is None:
            return True
        for node in (node for each in law.expressions for node in sp.preorder_traversal(each)):
            call, needed = tree.as_call(node) if node.is_Function else None, None
            if node.is_Pow and node.free_symbols & set(map(tree.symbol, law.variables)):
                needed = SQRT if node.exp == sp.S.Half else RECIPROCAL if node.base.is_Add else None
            if (needed := call[0] if call else needed) and needed not in self.operators:
                return False
        return True

    def _whole_bindings(self, law: Law) -> Iterator[Binding]:
        observations = self.observations
        own: list[tuple[int, ...]] = []
        if observations.targets:
            own = [()] * (len(observations.targets) == 1)
        elif len(law.equations) == len(observations.states):
            own = [order for order in permutations(observations.states) if self._suits(law, order)]
        pool = self._usable if observations.targets else self.inputs
        if not law.own and math.perm(len(pool), len(law.others)) > MAX_BINDINGS:
            return
        padded = [*pool, *[None] * max(len(law.others) + len(law.inputs) - len(pool), 0)]
        for states in own:
            for chosen in dict.fromkeys(permutations(padded, len(law.others) + len(law.inputs))):
                binding = self._with_lags(law, (*states, *chosen))
                needed = (*chosen[: len(law.others)], *binding[len(law.variables) :])
                if None not in needed and self._admits(law, binding):
                    yield binding

    def _suits(self, law: Law, order: tuple[int, ...]) -> bool:
        """Whether these states can be the law's: hidden as it says, and velocities as they are."""
        observations, roles = self.observations, list(law.equations)
        hidden = [state for state in order if state in observations.hidden]
        if not observations.derived:
            placed = all(
                (role in law.hidden) == (i in hidden) for role, i in zip(roles, order, strict=True)
            )
            if not placed or hidden != sorted(hidden):
                return False
        return all(
            law.expressions[order.index(i)]
            == tree.symbol(roles[order.index(i + observations.positions)])
            for i in range(observations.positions)
        )

    def _with_lags(self, law: Law, binding: Binding) -> Binding:
        sources = (binding[law.variables.index(call.name)] for call in law.delayed)
        return (*binding, *(None if i is None else self.known.width + i for i in sources))

    def _admits(self, law: Law, binding: Binding) -> bool:
        observations = self.observations
        for role, index in zip(law.variables, binding, strict=False):
            if index is None or (index in observations.hidden and not law.delayed):
                continue
            if role in law.amounts and not (
                observations.never_negative[index] or index in observations.hidden
            ):
                return False
            if role in law.kelvin and not self._lowest[index] >= LOWEST_KELVIN:
                return False
            # An impulse can only be added, and two levels say nothing of a function.
            if index in observations.linear and not self._is_linear(
                law, role, index in self._dosed
            ):
                return False
        late = (i - self.known.width for i in binding[len(law.variables) :] if i is not None)
        return not set(late) & set(observations.hidden)

    def _is_linear(self, law: Law, role: str, alone: bool) -> bool:
        own = (
            law.variables.index(role),
            *(len(law.variables) + i for i, c in enumerate(law.delayed) if c.name == role),
        )
        unbound = template(law, tuple(range(len(law.variables) + len(law.delayed))))
        for term in (term for terms in unbound.sums for term in terms):
            rest = tuple(f for f in term.factors if not any((f,) == power(i) for i in own))
            if variables((term._replace(factors=rest),)) & set(own) or (
                alone and rest != term.factors and rest
            ):
                return False
        return True

    @cached_property
    def _lowest(self) -> np.ndarray:
        return np.fmin.reduce(self.observations.table)

    def _key(self, sums: Iterable[Sum], driven: bool) -> tuple:
        """The key that matches a fitted form to laws: its terms, without any added inputs."""
        drives = [(), *map(power, self.inputs)] if driven and self.inputs else []
        own = (tuple(term for term in terms if term.factors not in drives) for terms in sums)
        return bool(drives), *map(form, own)

    def _cases(self, instances: Iterable[Instance]) -> Iterator[Instance]:
        for law, binding, share in instances:
            for case, part in special_cases(law):
                if case is law or self._admits(case, binding):
                    yield Instance(case, binding, share * part)

    @cached_property
    def _wholes_by_terms(self) -> dict[tuple, list[Instance]]:
        found = defaultdict(list)
        for instance in self._cases(each for each in self.wholes if self.is_in_terms(each.law)):
            sums = self.sums(instance)
            searched = [sums[output] for output in self.known.searched]
            found[self._key(searched, instance.law.driven)].append(instance)
        return found

    def _by_terms(self, output: int, others: tuple[int, ...]) -> dict[tuple, list[Instance]]:
        if (output, others) not in self._singles_by_terms:
            found = self._singles_by_terms[output, others] = defaultdict(list)
            among = others if len(others) <= 2 + len(self.inputs) else ()
            for instance in self._cases(self.for_output(output, among)):
                found[self._key([self.sums(instance)[output]], instance.law.driven)].append(
                    instance
                )
        return self._singles_by_terms[output, others]

    @cached_property
    def _singles_by_terms(self) -> dict[tuple, dict[tuple, list[Instance]]]:
        return {}


def _in_terms(law: Law) -> list[tuple[Law, float]]:
    """The law if searched terms can express it, and else those special cases that they can."""
    if is_faithful(law):
        return [(law, 1.0)]
    return [(case, share) for case, share in special_cases(law) if is_faithful(case)]


def _unused(name: str, taken: Sequence[str]) -> str:
    return _unused(f"{name}_", taken) if name in taken else name
