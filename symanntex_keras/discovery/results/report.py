"""The findings as text for a person."""

import math
import re
import textwrap
from collections.abc import Callable, Iterator
from itertools import zip_longest

from symanntex_keras.discovery.findings import Candidate, Constant, Findings
from symanntex_keras.discovery.observations import Kind
from symanntex_keras.symbolic.parser import parse

WIDTH = 100
RUNNERS_UP = 3


def write_report(findings: Findings) -> str:
    sections = (
        [str(findings.candidates[0].equations)],
        textwrap.wrap(f"Verdict: {findings.verdict}. {findings.reason}", WIDTH),
        findings.meaning,
        _constants(findings),
        _evidence(findings),
        [line for note in findings.notes for line in textwrap.wrap(note, WIDTH)],
        _others(findings),
    )
    return "\n\n".join(filter(None, map("\n".join, sections)))


def _constants(findings: Findings) -> Iterator[str]:
    if constants := findings.constants:
        yield "Constants, with standard errors:"
        names = max(len(constant.equation) for constant in constants)
        terms = max(len(constant.term) for constant in constants)
        for each, printed in zip_longest(constants, findings.printed):
            yield f"  {each.equation:{names}}  {each.term:{terms}}  {_with_error(each, printed)}"


def _with_error(constant: Constant, printed: str | None) -> str:
    """The constant as the equations have it, and as fitted if that is noticeably different."""
    ratio = abs(constant.value) / constant.error if constant.error else math.inf
    digits = min(math.floor(math.log10(max(ratio, 1))) + 2, 14) if ratio < math.inf else 14
    fitted = f"{constant.value:.{digits}g}"
    shown = printed or fitted
    text = f"{'' if shown.startswith('-') else ' '}{shown} ± {constant.error:.2g}"
    text += {None: "", "": " (no unit)"}.get(constant.unit, f" {constant.unit}")
    moved = abs(float(parse(shown)) - constant.value) > max(
        constant.error / 2, 1e-9 * abs(constant.value)
    )
    return f"{text} (fitted {fitted})" if moved else text


def _evidence(findings: Findings) -> Iterator[str]:
    what = "Error on held-out rows"
    if findings.kind is not Kind.PAIRS:
        what = "Error of the simulated run on held-out segments"
    if math.isfinite(findings.held_out):
        yield f"{what}: {_percent(findings.held_out)} of the spread"
    else:
        yield f"{what}: not finite"
    if findings.remainder is not None and math.isfinite(findings.remainder):
        yield f"Of that, beyond what noise explains: {_percent(findings.remainder)}"
    noises = (
        f"{name} {deviation:.2g}" + " (grows with the signal)" * (name in findings.growing)
        for name, deviation in findings.noise.items()
    )
    yield f"Estimated noise (standard deviation): {', '.join(noises)}"
    yield (
        f"Data: {findings.rows} rows, {findings.missing} missing cells, "
        f"{findings.outliers} outliers set aside"
    )


def _others(findings: Findings) -> Iterator[str]:
    winner, *rest = findings.candidates
    if findings.rivals:
        yield "Rivals that do about as well, where they differ:"
        for rival in findings.rivals:
            yield from _differences(rival, winner)
        start = ", ".join(f"{name} = {value:.4g}" for name, value in findings.parting.items())
        action = "measure at" if findings.kind is Kind.PAIRS else "start a run from"
        yield f"To tell the first from the choice, {action} {start}."
    if findings.closest and findings.closest not in findings.rivals:
        yield "The closest fit, whose further terms do not cut the error by enough:"
        yield from _differences(findings.closest, winner)
    shown = [*findings.rivals, findings.closest]
    runners_up = [other for other in rest if other not in shown and _changed(other, winner)]
    if runners_up:
        yield "Runners-up, where they differ:"
        for other in runners_up[:RUNNERS_UP]:
            yield from _differences(other, winner)


def _differences(other: Candidate, winner: Candidate) -> Iterator[str]:
    size = "1 term" if other.size == 1 else f"{other.size} terms"
    ratio = other.error / winner.error if 0 < winner.error < math.inf else 1.0
    yield f"  score {other.score:+.1f}, {size}, {ratio:.3g} times the choice's error"
    yield from (f"    {line}" for line in _changed(other, winner) or _changed(other, winner, str))


def _form(line: str) -> str:
    """A printed equation without its coefficients, which every refit moves a little."""
    return re.sub(r"(?<![\w^])[\d.]+(e-?\d+|/\d+)? ?", "", line)


def _changed(other: Candidate, winner: Candidate, by: Callable = _form) -> list[str]:
    pairs = zip(*(str(each.equations).splitlines() for each in (other, winner)), strict=True)
    return [line for line, chosen in pairs if by(line) != by(chosen)]


def _percent(share: float) -> str:
    return f"{100 * share:.3g}%"
