"""What the equations and their constants are, in the user's words."""

from collections.abc import Iterator

import numpy as np

from symanntex_keras.discovery.findings import Constant
from symanntex_keras.discovery.model.constants import PACE, Slot
from symanntex_keras.discovery.model.pricing import law_of
from symanntex_keras.discovery.model.system import System
from symanntex_keras.discovery.model.writing import Writer
from symanntex_keras.discovery.observations import Observations
from symanntex_keras.discovery.results.uncertainty import Posterior
from symanntex_keras.discovery.terms.familiar import least_values
from symanntex_keras.discovery.terms.forms import Term, constants, form, is_monomial, variables
from symanntex_keras.symbolic import tree
from symanntex_keras.symbolic.printing import format_expression


def named_constants(posterior: Posterior, writer: Writer) -> list[Constant]:
    """Each constant with the equations and the term that hold it."""
    system, table = posterior.system, posterior.table
    labels, units = list(_labels(system, writer)), list(_units(system))
    found = []
    for loadings, value, error in zip(
        table.loadings.T, table.values.tolist(), table.errors.tolist(), strict=True
    ):
        slots = np.flatnonzero(loadings)
        equations = ", ".join(labels[slot][0] for slot in slots)
        found.append(Constant(equations, labels[slots[0]][1], value, error, units[slots[0]]))
    return found


def _units(system: System) -> Iterator[str | None]:
    """The unit of each slot."""
    known = system.known
    yield from [None] * len(known.symbols)
    for output, terms in enumerate(system.sums):
        dimensions = known.dimensions.get(output)
        yield from dimensions.of_constants(terms) if dimensions else [None] * len(constants(terms))
    yield from [known.units.get("t")] * len(system.active_delays)


def describe(
    system: System, inputs: np.ndarray, named: list[Constant], observations: Observations
) -> Iterator[str]:
    """Familiar laws with their usual constants, reactions, and the constants that differ by run."""
    for output in system.known.searched:
        if (found := law_of(system, output, least_values(inputs))) and (
            usual := found.usual_constants
        ):
            values = ", ".join(f"{name} = {value:.3g}" for name, value in usual.items())
            yield f"{observations.outputs[output]}: {found.law.name}, {values}"
    if reactions := _reactions(system, observations.names):
        yield "As mass-action reactions:"
        yield from (f"  {reaction}" for reaction in reactions)
    for effect in system.effects:
        spread = np.sqrt(effect.variance)
        if effect.slot == PACE:
            yield f"The runs differ in pace, with a standard deviation of {100 * spread:.2g}%"
        else:
            constant = named[system.table.keys.index(effect.slot)]
            low, high = constant.value + np.sort(effect.offsets)[[0, -1]]
            yield (
                f"The runs differ in {constant.term} ({constant.equation}): from {low:.3g} to "
                f"{high:.3g}, with a standard deviation of {spread:.2g}"
            )


def _labels(system: System, writer: Writer) -> Iterator[tuple[str, str]]:
    """For each slot: its equations, and its name or its term with a letter in its place."""
    observations, known = writer.observations, system.known
    for symbol in known.symbols:
        parts = zip(observations.outputs, known.expressions, known.factors, strict=True)
        yield (
            ", ".join(name for name, *given in parts if any(e.has(symbol) for e in given)),
            symbol.name,
        )
    letters = [letter for letter in "ckabmnpqrsw" if letter not in observations.variables]
    writer = writer.at_delays({index: tree.symbol("delay") for index in system.active_delays})
    for output, terms, factor in zip(observations.outputs, system.sums, known.factors, strict=True):
        for term in terms:
            count = len(constants((term,)))
            names = letters[:count] + [f"c_{index}" for index in range(len(letters), count)]
            written = tree.multiply(factor, writer.sum((term,), map(tree.symbol, names)))
            text = format_expression(written, [*names, *observations.variables])
            yield from ((output, f"{name} in {text}" if count > 1 else text) for name in names)
    for index in system.active_delays:
        users = [
            name
            for name, terms in zip(observations.outputs, system.sums, strict=True)
            if index in variables(terms)
        ]
        source = observations.lags[index - len(observations.variables)].variable
        yield ", ".join(users), f"delay of {observations.variables[source]}"


def _reactions(system: System, names: tuple[str, ...]) -> list[str]:
    """The system as reactions with their rates, if it is such a set and some rate is shared."""
    if not system.fluxes or any(expression != 0 for expression in system.known.expressions):
        return []
    terms = {Slot(i, form((term,))): term for i, own in enumerate(system.sums) for term in own}
    lines = []
    for loadings, rate in zip(system.table.loadings.T, system.constants, strict=True):
        slots = [system.slots[index] for index in np.flatnonzero(loadings)]
        term: Term | None = terms.get(slots[0])
        if (
            not term
            or not is_monomial(term.factors)
            or max(variables((term,)), default=0) >= len(names)
        ):
            return []
        reactants, change = np.zeros((2, len(names)))
        reactants[[factor.base for factor in term.factors]] = [f.power.value for f in term.factors]
        change[[slot.output for slot in slots]] = np.sign(rate) * loadings[loadings != 0]
        if np.any(reactants + change < 0):
            return []
        sides = (_side(counts, names) for counts in (reactants, reactants + change))
        lines.append(f"{' -> '.join(sides)}   (rate {abs(rate):.3g})")
    return lines


def _side(counts: np.ndarray, names: tuple[str, ...]) -> str:
    species = (
        name if n == 1 else f"{n:g} {name}" for name, n in zip(names, counts, strict=True) if n
    )
    return " + ".join(species) or "0"
