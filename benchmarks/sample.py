"""The simulated cases in one form: a fit, and a test of whether some equations are the law."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import flaws
import formulas
from cases import load
from exact import is_exact
from methods import fitted, in_symbols
from runner import SUITES, entries, generator
from score import exact


class Trial(NamedTuple):
    name: str
    fit: Callable  # returns the fitted estimator
    is_right: Callable  # takes a list of right-hand sides


def trials(seed, odebench=None, feynman=None):
    """The cases on which the score is calibrated. Other people's suites need their paths."""
    systems = [(suite, SUITES / f"{suite}.json", 0.01, True) for suite in ("generative", "fields")]
    if odebench:
        systems += [("odebench", odebench, 0.01, False), ("noisy", odebench, 0.05, False)]
    for suite, path, noise, derivatives in systems:
        for case in load(path, seed, noise, derivatives):
            yield Trial(f"{suite}/{case.name}", partial(fitted, case, seed), partial(_exact, case))

    for suite in ("textbook", "more-textbook"):
        for entry in entries(SUITES / f"{suite}.json"):
            for kind, flaw in flaws.FLAWS.items():
                case = flaws.flawed_case(entry, flaw, generator(seed, entry["name"] + kind))
                name = f"{suite}/{entry['name']}/{kind}"
                yield Trial(name, partial(fitted, case, seed), partial(_textbook, case))

    for suite, path in (("applied", SUITES / "applied-formulas.json"), ("feynman", feynman)):
        for entry in entries(path) if path else ():
            table = formulas.draw(entry, seed)
            fit = partial(formulas.fitted, table, entry, seed)
            yield Trial(f"{suite}/{entry['name']}", fit, partial(_formula, table))


def _exact(case, found):
    return exact(case, in_symbols(found, case.symbols))


def _textbook(case, found):
    pairs = zip(in_symbols(found, case.symbols), case.truth, strict=True)
    return all(is_exact(got, want, case.symbols, case.clean[0][::12]) for got, want in pairs)


def _formula(table, found):
    return table.is_exact(found[0])
