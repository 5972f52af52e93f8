"""The lines of the report that are worked out only when it is asked for, since they take time."""

import math
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace

import numpy as np

from symanntex_keras.inference.findings import Findings, Interval
from symanntex_keras.inference.observations import Kind
from symanntex_keras.inference.results.conclusion import Result
from symanntex_keras.inference.results.intervals import Intervals
from symanntex_keras.inference.results.long_run import long_run_lines
from symanntex_keras.inference.results.planning import best_plan
from symanntex_keras.inference.results.quantities import NamedLaw
from symanntex_keras.symbolic.numerals import numeral
from symanntex_keras.symbolic.parser import parse

LEVEL = 0.95
# With more states than this, the long-run behaviour and the next experiment would take seconds.
MAX_STATES = 10


def explained(result: Result) -> Findings:
    """The findings, plus the laws' constants, the long-run behaviour and the next experiment."""
    findings, observations = result.findings, result.observations
    if not (observations and result.model):
        return findings
    meaning, plan = [*law_lines(Intervals(result)), *findings.meaning], None
    small = not findings.series or len(observations.names) <= MAX_STATES
    if small and findings.verdict != "misfit":
        meaning += long_run_lines(result)
        with suppress(ValueError):  # A rival may not be finite on the first run.
            plan = _next_measurement(result) if findings.verdict == "ambiguous" else None
    return replace(
        findings, meaning=meaning, agreement=[*findings.agreement, *filter(None, [plan])]
    )


def law_lines(intervals: Intervals) -> Iterator[str]:
    """A line for each named law. Its values come from the rounded constants, to match the print."""
    findings, model = intervals.result.findings, intervals.model
    printed = np.array([float(parse(text)) for text in findings.printed])
    trusted = findings.verdict != "misfit"
    for law in model.laws:
        named = NamedLaw(law, model, intervals.observations)
        line = f"{', '.join(law['outputs'])}: {law['name']}"
        for name, quantity in (named.own | named.customary).items():
            if math.isfinite(value := quantity(printed)):
                ends = intervals.of(quantity, LEVEL)[1:] if trusted else (math.nan, math.nan)
                line += f", {name} = {Interval(value, *ends)}"
        yield line
    if model.laws and trusted:
        yield f"The ranges in brackets are {LEVEL:.0%} intervals."


def _next_measurement(result: Result) -> str | None:
    """The best plan as a sentence."""
    assert result.observations
    if not (plan := best_plan(result)):
        return None
    places = plan.places
    which = ", ".join(str(place + 1) for place in places[:-1]) + f" and {places[-1] + 1}"
    start = ", ".join(f"{name} = {numeral(value)}" for name, value in plan.start.items())
    apart = f"{numeral(plan.separation, 2)} standard deviations of the noise"
    if result.observations.kind is Kind.PAIRS:
        return f"To tell laws {which} apart, measure at {start}. One value parts them by {apart}."
    kinds, settings = result.run_equations[0].input_kinds, []
    for name, (before, after) in plan.inputs.items():
        later = f" and then {numeral(after)} from t = {numeral(plan.switch)}" * (after != before)
        once = " once at the start" * (kinds[name] == "impulse")
        settings.append(f", with {name} = {numeral(before)}{once or later}")
    first, last = (numeral(time, 2) for time in plan.window)
    return (
        f"To tell laws {which} apart, start a run {f'from {start}' if start else 'as before'}"
        f"{''.join(settings)}, and measure {plan.rows} times until t = {numeral(plan.until)}. "
        f"They differ most from t = {first} to {last}, and in all by {apart}."
    )
