"""What the equations and their constants are, in the user's words."""

import re
from collections.abc import Iterator

import numpy as np

from symanntex_keras.inference.findings import Constant
from symanntex_keras.inference.model.constants import Slot
from symanntex_keras.inference.model.system import System
from symanntex_keras.inference.model.writing import Writer
from symanntex_keras.inference.terms.forms import Term, constants, form, is_monomial, variables
from symanntex_keras.symbolic import tree
from symanntex_keras.symbolic.numerals import numeral
from symanntex_keras.symbolic.printing import format_expression


def labels_of(system: System, writer: Writer) -> list[list]:
    """For each constant: the equations that hold it, its term or its name, and its unit."""
    labels, units, found = list(_labels(system, writer)), list(_units(system)), []
    for slots in map(np.flatnonzero, system.table.loadings.T):
        equations = ", ".join(labels[slot][0] for slot in slots)
        found.append([equations, labels[slots[0]][1], units[slots[0]]])
    return found


def _units(system: System) -> Iterator[str | None]:
    """The unit of each slot."""
    known = system.known
    yield from [None] * len(known.names)
    for output, terms in enumerate(system.sums):
        dimensions = known.dimensions.get(output)
        yield from dimensions.of_constants(terms) if dimensions else [None] * len(constants(terms))
    yield from [known.units.get("t")] * len(system.active_delays)


def run_differences(system: System, named: list[Constant]) -> Iterator[str]:
    """The constants that differ by run."""
    for effect, (index, (values, _, slopes)) in zip(system.effects, system.by_run, strict=True):
        spread = np.sqrt(effect.variance * np.mean(slopes**2))
        if index is None:
            yield f"The runs differ in pace, with a standard deviation of {100 * spread:.2g}%"
        else:
            # A term that the search found has a letter in its constant's place.
            what = re.sub(r"^[a-z] (?!in )", "the coefficient of ", named[index].term)
            where = f" (equation of {named[index].equation})" * (len(system.sums) > 1)
            yield (
                f"The runs differ in {what}{where}: from {values.min():.3g} to {values.max():.3g}, "
                f"with a standard deviation of {spread:.2g}"
            )


def _labels(system: System, writer: Writer) -> Iterator[tuple[str, str]]:
    """For each slot: its equations, and its name or its term with a letter in its place."""
    observations, known = writer.observations, system.known
    for name in known.names:
        late = [
            label
            for label, (_, delay) in zip(known.lag_names, known.lags, strict=True)
            if str(delay) == name
        ]
        symbols = list(map(tree.symbol, [name, *late]))
        parts = [
            *enumerate(known.expressions),
            *enumerate(known.factors),
            *known.readouts.items(),
            *known.starts.items(),
        ]
        outputs = sorted({output for output, part in parts if part.has(*symbols)})
        yield ", ".join(observations.outputs[output] for output in outputs), name
    letters = [letter for letter in "ckabmnpqrsw" if letter not in observations.variables]
    writer = writer.at_delays(system, [tree.symbol("delay")] * len(system.slots))
    for output, terms, factor in zip(observations.outputs, system.sums, known.factors, strict=True):
        for term in terms:
            count = len(constants((term,)))
            names = letters[:count] + [f"c_{index}" for index in range(len(letters), count)]
            written = tree.multiply(factor, writer.sum((term,), map(tree.symbol, names)))
            text = format_expression(written, [*names, *observations.variables])
            yield from ((output, f"{name} in {text}" if count > 1 else text) for name in names)
    for variable in system.active_delays:
        sums = zip(observations.outputs, system.sums, strict=True)
        users = [name for name, terms in sums if known.width + variable in variables(terms)]
        yield ", ".join(users), f"delay of {observations.variables[variable]}"


def reactions(system: System, names: tuple[str, ...]) -> list[str]:
    """The system as reactions with their rates, if it is such a set and some rate is shared."""
    if not system.fluxes or any(expression != 0 for expression in system.known.expressions):
        return []
    terms = {Slot(i, form((term,))): term for i, own in enumerate(system.sums) for term in own}
    lines = ["As mass-action reactions:"]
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
        lines.append(f"  {' -> '.join(sides)}   (rate {numeral(abs(rate), 6)})")
    return lines


def _side(counts: np.ndarray, names: tuple[str, ...]) -> str:
    species = (
        name if n == 1 else f"{n:g} {name}" for name, n in zip(names, counts, strict=True) if n
    )
    return " + ".join(species) or "0"
