"""The lines of the report that are worked out only when it is asked for, since they take time."""

import math
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace

import numpy as np

from symanntex_keras.inference.findings import Findings, Interval
from symanntex_keras.inference.results.conclusion import Result
from symanntex_keras.inference.results.heading import heading
from symanntex_keras.inference.results.intervals import Intervals
from symanntex_keras.inference.results.planning import next_measurement
from symanntex_keras.inference.results.quantities import NamedLaw
from symanntex_keras.symbolic.parser import parse

LEVEL = 0.95
# With more states, following the run and planning another would take seconds.
MOST_STATES = 10


def explained(result: Result) -> Findings:
    """The findings, with the laws' own constants, the run's fate and what to measure next."""
    findings, observations = result.findings, result.observations
    if not (observations and result.model):
        return findings
    meaning, plan = [*law_lines(Intervals(result)), *findings.meaning], None
    small = not findings.series or len(observations.names) <= MOST_STATES
    if small and findings.verdict != "misfit":
        meaning += heading(result)
        with suppress(ValueError):  # A rival may not be finite on the first run.
            plan = next_measurement(result) if findings.verdict == "ambiguous" else None
    return replace(
        findings, meaning=meaning, agreement=[*findings.agreement, *filter(None, [plan])]
    )


def law_lines(intervals: Intervals) -> Iterator[str]:
    """The values follow from the constants as they are printed, and so agree with the equations."""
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
