"""The findings as text for a person. The HTML page is made of the same parts."""

import math
import re
import textwrap
from collections.abc import Callable, Container, Iterator, Mapping, Sequence
from itertools import zip_longest

from symanntex_keras.inference.findings import Candidate, Constant, Findings
from symanntex_keras.symbolic.parser import parse

WIDTH = 100
# The report always lists this many candidates, if there are as many.
LISTED = 4
# It also lists any other candidate with at least this probability.
LISTED_PROBABILITY = 0.05
# A probability within this of 0 or 1 is printed as "<1%" or ">99%".
NEGLIGIBLE_PROBABILITY = 0.005

_KINDS = {
    "constant": "of constant size",
    "proportional": "proportional, so it grows with the signal",
    "lognormal": "lognormal, so it grows with the signal",
    "counts": "of counts",
    "error bars": "from the error bars",
}


def write_report(findings: Findings, laws: object = None) -> str:
    """`laws` is the estimator's option, since the user's own laws are always listed."""
    sections = (
        [str(findings.candidates[findings.chosen].equations), *findings.observed],
        _wrapped([f"Verdict: {findings.verdict}. {findings.reason}"]),
        list(_short_list(findings, laws)),
        _wrapped(findings.agreement),
        [part for line in findings.meaning for part in _continued(line)],
        _constants(findings),
        evidence(findings),
        _wrapped(findings.notes),
    )
    return "\n\n".join(filter(None, map("\n".join, sections)))


def listed(findings: Findings, laws: object) -> list[int]:
    """The indices of the candidates to show. If `laws` is a file, all named ones are shown."""
    return [
        place
        for place, each in enumerate(findings.candidates)
        if place < LISTED
        or place == findings.chosen
        or (each.probability or 0) >= LISTED_PROBABILITY
        or (each.name in laws if isinstance(laws, Mapping) else laws and each.name)
    ]


def unlisted(candidates: Sequence[Candidate], places: Container[int]) -> float:
    """The probability of every other law, found or not, or 0 if it is not worth a mention."""
    shares = [each.probability for place, each in enumerate(candidates) if place in places]
    rest = 0.0 if None in shares else 1 - sum(filter(None, shares))
    return rest if rest > NEGLIGIBLE_PROBABILITY else 0.0


def odds(candidate: Candidate) -> str:
    """Its probability, or its score in a fit from before there were any."""
    share = candidate.probability
    return f"score {candidate.score:+.1f}" if share is None else percent(share)


def percent(probability: float) -> str:
    if probability < NEGLIGIBLE_PROBABILITY:
        return "<1%"
    return ">99%" if 1 - NEGLIGIBLE_PROBABILITY < probability < 1 else f"{probability:.0%}"


def label(candidate: Candidate, is_choice: bool) -> str:
    """Its name or its size, and how far it misses the data."""
    name = candidate.name or f"no name, {_counted(candidate.size, 'term')}"
    return f"{name} ({'the choice, ' * is_choice}error {100 * candidate.error:.3g}%)"


def estimate(constant: Constant, printed: str | None, with_unit: bool = True) -> str:
    """The constant as the equations have it, and as fitted if that is noticeably different."""
    ratio = abs(constant.value) / constant.error if constant.error else math.inf
    digits = min(math.floor(math.log10(max(ratio, 1))) + 2, 14) if ratio < math.inf else 14
    fitted = f"{constant.value:.{digits}g}"
    shown = printed or fitted
    text = f"{shown} ± {constant.error:.2g}"
    if with_unit and constant.unit is not None:
        text += f" {constant.unit or '(no unit)'}"
    visible = max(constant.error / 2, 1e-9 * abs(constant.value))
    moved = abs(float(parse(shown)) - constant.value) > visible
    return f"{text} (fitted {fitted})" if moved else text


def evidence(findings: Findings) -> Iterator[str]:
    """Lines on the held-out error, the noise and the data."""
    what = "of the simulated run on held-out segments" if findings.series else "on held-out rows"
    what = "on held-out parts of the field" if findings.candidates[0].equations.space else what
    if math.isfinite(findings.held_out):
        yield f"Error {what}: {100 * findings.held_out:.3g}% of the spread"
    else:
        yield f"Error {what}: not {'known' if math.isnan(findings.held_out) else 'finite'}"
    if findings.remainder is not None and math.isfinite(findings.remainder):
        yield f"Error beyond what noise explains: {100 * findings.remainder:.3g}% of the spread"
    yield f"Estimated noise (standard deviation): {'; '.join(_noises(findings))}"
    counts = [_counted(findings.rows, "row"), _counted(findings.missing, "missing cell")]
    counts += [f"{findings.censored} below a limit"] * bool(findings.censored)
    yield f"Data: {', '.join(counts)}, {_counted(findings.outliers, 'outlier')} set aside"


def _noises(findings: Findings) -> Iterator[str]:
    """A formula's variables are left out if they are taken to be exact."""
    kinds = findings.noise_kinds
    sizes = {name: size for name, size in findings.noise.items() if size or name in kinds}
    for name, size in (sizes or findings.noise).items():
        yield f"{name} {size:.2g}" + (f" ({_KINDS[kinds[name]]})" if name in kinds else "")


def _counted(count: int, noun: str) -> str:
    return f"{count} {noun}{'s' * (count != 1)}"


def _wrapped(lines: list[str]) -> list[str]:
    return [part for line in lines for part in textwrap.wrap(line, WIDTH, break_on_hyphens=False)]


def _continued(line: str) -> Iterator[str]:
    """A long list of quantities, broken only between them."""
    first, *items = re.split(r", (?=[^,]* = )", line)
    for item in items:
        if len(first) + len(item) + 3 > WIDTH:
            yield f"{first},"
            first = f"    {item}"
        else:
            first = f"{first}, {item}"
    yield first


def _short_list(findings: Findings, laws: object) -> Iterator[str]:
    candidates, choice = findings.candidates, findings.candidates[findings.chosen]
    if len(candidates) == 1 and choice.probability in (None, 1):
        return
    yield "Likeliest laws, each with its probability and where it differs from the choice:"
    for place in (places := listed(findings, laws)):
        each = candidates[place]
        yield f"{place + 1:3}. {odds(each):>5}  {label(each, each is choice)}"
        for line in _changed(each, choice, _form) or _changed(each, choice, str):
            yield f"{'':14}{line}"
    if rest := unlisted(candidates, places):
        yield f"{percent(rest):>10}  any other law"


def _constants(findings: Findings) -> Iterator[str]:
    if constants := findings.constants:
        yield "Constants, with standard errors:"
        names = max(len(constant.equation) for constant in constants)
        terms = max(len(constant.term) for constant in constants)
        for each, printed in zip_longest(constants, findings.printed):
            value = estimate(each, printed)
            sign = " " * (not value.startswith("-"))
            yield f"  {each.equation:{names}}  {each.term:{terms}}  {sign}{value}"


def _form(line: str) -> str:
    """A printed equation without its coefficients, which every refit moves a little."""
    return re.sub(r"(?<![\w^])[\d.]+(e-?\d+|/\d+)? ?", "", line)


def _changed(other: Candidate, choice: Candidate, by: Callable[[str], str]) -> list[str]:
    pairs = zip(*(str(each.equations).splitlines() for each in (other, choice)), strict=True)
    return [line for line, chosen in pairs if by(line) != by(chosen)]
