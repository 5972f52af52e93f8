"""The cases of every suite and the real data, in one form: a fit, and whether it found the law."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import flaws
import formulas
import measured
import structures
from cases import load
from exact import is_exact
from methods import fitted, in_symbols
from runner import SUITES, entries, generator
from score import exact

NESTED = ("nested", "fields-nested", "more-nested", "wide-nested")


class Trial(NamedTuple):
    name: str
    fit: Callable  # returns the fitted estimator
    is_right: Callable  # takes it


def trials(seed, data=None, odebench=None, feynman=None, keep=lambda name: True):
    """Each case whose name, such as `paper/lorenz`, is kept. Other people's need their paths."""
    simulated = [(suite, SUITES / f"{suite}.json", 0.001, True) for suite in NESTED]
    for suite in ("paper", "generative", "fields", "single-run"):
        simulated.append((suite, SUITES / f"{suite}.json", 0.01, True))
    simulated.append(("times", SUITES / "generative.json", 0.01, False))
    if odebench:
        simulated += [("odebench", odebench, 0.01, False), ("noisy", odebench, 0.05, False)]
    for suite, path, noise, derivatives in simulated:
        for case in load(path, seed, noise, derivatives, lambda name, s=suite: keep(f"{s}/{name}")):
            yield Trial(f"{suite}/{case.name}", partial(fitted, case, seed), partial(_exact, case))

    for suite in ("textbook", "more-textbook"):
        for entry in entries(SUITES / f"{suite}.json"):
            for kind, flaw in flaws.FLAWS.items():
                if keep(name := f"{suite}/{entry['name']}/{kind}"):
                    case = flaws.flawed_case(entry, flaw, generator(seed, entry["name"] + kind))
                    yield Trial(name, partial(fitted, case, seed), partial(_textbook, case))

    for suite in ("driven", "hidden", "more-structures"):
        for entry in entries(SUITES / f"{suite}.json"):
            if keep(name := f"{suite}/{entry['name']}"):
                (*runs, unseen), terms = structures.measure(entry, 0.01, seed)
                fit = partial(structures.fit, entry, runs, seed)
                yield Trial(name, fit, partial(_forecasts, entry, unseen, terms))

    for suite, path in (("applied", SUITES / "applied-formulas.json"), ("feynman", feynman)):
        for entry in entries(path) if path else ():
            if keep(name := f"{suite}/{entry['name']}"):
                table = formulas.draw(entry, seed)
                fit = partial(formulas.fitted, table, entry, seed)
                yield Trial(name, fit, partial(_formula, table))

    for make in measured.CASES if data else ():
        if keep(name := f"measured/{make.__name__}"):
            yield Trial(name, partial(make(data).fit, seed), partial(_accepted, make(data)))


def _exact(case, estimator):
    return exact(case, in_symbols(estimator.equations_.sympy(), case.symbols))


def _textbook(case, estimator):
    pairs = zip(in_symbols(estimator.equations_.sympy(), case.symbols), case.truth, strict=True)
    return all(is_exact(got, want, case.symbols, case.clean[0][::12]) for got, want in pairs)


def _forecasts(entry, unseen, terms, estimator):
    error = structures.forecast_error(estimator, unseen, entry.get("horizon"))
    return structures.is_short(estimator, entry, terms) and error < structures.TOLERANCE


def _formula(table, estimator):
    (found,) = in_symbols(estimator.equations_.sympy(), table.symbols)
    return is_exact(found, table.truth, table.symbols, table.x[:600])


def _accepted(case, estimator):
    return case.accepted(estimator.equations_.sympy()) and (not case.test or case.test(estimator))
