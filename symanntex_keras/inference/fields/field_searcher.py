"""The estimator's searcher and library, for fields."""

import os
import re
from collections.abc import Iterator
from dataclasses import dataclass, fields
from functools import cache, cached_property
from itertools import permutations, product
from pathlib import Path
from typing import Any

import numpy as np

from symanntex_keras.checks import check_names
from symanntex_keras.inference.clock import Clock
from symanntex_keras.inference.data.arguments import time_unit
from symanntex_keras.inference.fields.gridded import Field, check_size, read_fields
from symanntex_keras.inference.fields.jets import PLACES_FOR_HIGH_ORDERS, Jet
from symanntex_keras.inference.fields.weak_fitter import WeakFitter
from symanntex_keras.inference.library import catalogue
from symanntex_keras.inference.library.catalogue import Law
from symanntex_keras.inference.library.shelf import Shelf
from symanntex_keras.inference.library.templates import Binding
from symanntex_keras.inference.model.known import Known
from symanntex_keras.inference.model.refitting import with_free_numbers
from symanntex_keras.inference.model.slips import check_constants
from symanntex_keras.inference.pipeline.options import Options, checked_searcher
from symanntex_keras.inference.pipeline.searching import Searcher
from symanntex_keras.inference.scoring.belief import Prior
from symanntex_keras.inference.terms.forms import Sum
from symanntex_keras.symbolic import definition
from symanntex_keras.symbolic.equations import Equations

# These options and arguments mean nothing for fields.
REFUSED = (
    *("discrete", "input_kinds", "hidden", "delays", "observed", "starts", "noise", "conserved"),
    *("varying", "y", "u", "sigma", "censored", "targets"),
)
# The options and the library see the variables in a sample of about this many cells.
SAMPLED_CELLS = 1_000
# In a plane, a law's derivatives along x stand for these.
IN_A_PLANE = {"xx": "laplacian", "xxxx": "biharmonic"}


@cache
def built_in() -> list[Law]:
    return catalogue.read(Path(catalogue.__file__).with_name("space.toml"))


@dataclass(frozen=True, kw_only=True)
class FieldShelf(Shelf):
    """The laws in space. Their `others` are derivatives of their fields, or the place `x`."""

    jet: Jet

    @cached_property
    def singles(self) -> list[Law]:
        return []

    @cached_property
    def _suitable(self) -> list[Law]:
        size = len(self.jet.states)
        laws = (law for law in self.laws if law.kind == "field" and len(law.equations) == size)
        return list(filter(self._can_write, laws))

    def _whole_bindings(self, law: Law) -> Iterator[Binding]:
        jet, found = self.jet, dict[Binding, None]()
        for order, axis in product(permutations(range(len(jet.states))), jet.space):
            names = {role: jet.states[i] for role, i in zip(law.equations, order, strict=True)}
            labels = [self._label(other, names, axis) for other in law.others]
            if set(labels) <= set(jet.variables) and self._suits(law, order):
                found[(*order, *map(jet.variables.index, labels))] = None
        return (binding for binding in found if self._admits(law, binding))

    def _label(self, other: str, names: dict[str, str], axis: str) -> str:
        role, _, mark = other.rpartition("_")
        if len(self.jet.space) > 1:
            mark = IN_A_PLANE.get(mark, mark)
        mark = axis * len(mark) if set(mark) == {"x"} else mark
        return f"{names.get(role)}_{mark}" if role else mark


@dataclass(frozen=True, kw_only=True)
class FieldSearcher(Searcher):
    """A searcher whose variables are those of a `Jet`, with the runs that were measured."""

    runs: list[Field]
    weak: WeakFitter

    @cached_property
    def prior(self) -> Prior:
        shelf = FieldShelf(
            laws=self.laws,
            observations=self.observations,
            known=self.known,
            operators=self.limited,
            delays=False,
            options=self.options,
            jet=self.weak.jet,
        )
        return Prior(shelf, tuple(self.own), self.searches)

    def _is_allowed(self, terms: Sum, output: int) -> bool:
        return super()._is_allowed(terms, output) and self.weak.jet.is_quasilinear(terms)


def prepare_fields(
    options: Options, data: dict[str, Any], seed: int, clock: Clock
) -> FieldSearcher:
    """Check the data and the options before any search, and build the searcher."""
    refuse(options | data)
    runs, space = read_fields(data["x"], data["t"], data["space"], time_unit(options["units"]))
    count, names = len(runs[0].values), data["names"]
    if isinstance(given := options["known"], Equations | str | os.PathLike):
        equations = given if isinstance(given, Equations) else Equations.load(given)
        known, guesses = with_free_numbers(equations, ())
        names = equations.names[:count] if names is None else names
        options = options | {"known": known, "guesses": guesses, "order": len(known) // count}
        options["time_dependent"] |= bool(equations.time)
    if options["order"] not in (1, 2):
        raise ValueError(f"order must be 1 or 2, not {options['order']!r:.60}.")
    names = check_names(tuple("uvw"[:count]) if names is None and count < 4 else names, count)
    kept = [run.measured() for run in runs]
    for run in kept:
        check_size(run, space)
    for name, index in zip(names, range(count), strict=True):
        if all(np.nanmin(run.values[index]) == np.nanmax(run.values[index]) for run in kept):
            raise ValueError(f"The field {name} is the same everywhere. Leave it out.")
    counts = tuple(np.min([run.values.shape[2:] for run in kept], axis=0).tolist())
    jet = Jet(names, space, counts, int(options["order"]), bool(options["time_dependent"]))
    definition.symbols([*jet.states, *jet.operators, *space, "t"], jet.states, space)
    weak = WeakFitter(kept, jet)
    cells = np.random.default_rng(0).permutation(weak.inputs.shape[1])[:SAMPLED_CELLS]
    extremes = [*weak.inputs.argmin(axis=1), *weak.inputs.argmax(axis=1)]
    observations = jet.observations(weak.inputs[:, [*cells, *extremes]])
    if isinstance(options["units"], dict):
        options = options | {"units": jet.units(options["units"])}
    plain = checked_searcher(observations, options, seed, clock, lambda known: _check(known, jet))
    parts = {each.name: getattr(plain, each.name) for each in fields(plain)}
    parts["laws"] = [
        *(law for law in plain.laws if law.own),
        *(built_in() if plain.compares else ()),
    ]
    # A field can change sign through its neighbours, so the checks on amounts do not apply.
    plain.known.amounts = []
    return FieldSearcher(**parts, runs=runs, weak=weak)


def refuse(given: dict[str, Any]) -> None:
    for name in REFUSED:
        if given.get(name) is not None and given[name] is not False:
            raise ValueError(f"`{name}` does not apply to fields. Leave out it or `space`.")


def _check(known: Known, jet: Jet) -> None:
    """Raise if what would be a constant is spelled as a derivative."""
    fields, axes = ("|".join(map(re.escape, each)) for each in (jet.states, jet.space))
    for name in known.names:
        if re.fullmatch(f"({fields})_(({axes})+|biharmonic)", name):
            sizes = " by ".join(map(str, jet.counts))
            coarse = f"A grid of {sizes} places is too coarse for {name}: beyond the second, "
            raise ValueError(
                f"{coarse}a derivative needs {PLACES_FOR_HIGH_ORDERS} places along its axes."
                if min(jet.counts) < PLACES_FOR_HIGH_ORDERS
                else f"{name} is not among the derivatives {', '.join(jet.derivatives)}."
            )
    if known.lags:
        raise ValueError("Equations in space cannot have delays.")
    check_constants(known.names, jet.states, set(jet.states))
