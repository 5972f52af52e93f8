"""All that a fit of fields keeps, and what can be asked of it."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from symanntex_keras.inference.fields.gridded import Field, check_size, read_fields
from symanntex_keras.inference.fields.jets import Jet
from symanntex_keras.inference.fields.prediction import forecast, simulated
from symanntex_keras.inference.findings import Findings, Forecast
from symanntex_keras.inference.model.writing import Writer
from symanntex_keras.inference.results.bands import check_level, rivals
from symanntex_keras.inference.results.choosing import index_of
from symanntex_keras.inference.results.conclusion import Result
from symanntex_keras.inference.results.explaining import law_lines
from symanntex_keras.inference.results.intervals import Intervals
from symanntex_keras.symbolic import tree

# The number of simulations from which a forecast's band is estimated.
DRAWS = 8


class LinearIntervals(Intervals):
    """From the standard errors alone. A field has so many cells that no profile is traced."""

    _freedom, _held = math.inf, None  # type: ignore[assignment]


@dataclass(frozen=True, kw_only=True)
class FieldResult(Result):
    """The result of a fit of fields. `observations` has the jet's variables in sampled cells.

    Attributes:
        runs: As they were measured.
        examined: For each candidate, the parts of the findings that hold if it is the choice.
    """

    jet: Jet
    runs: list[Field]
    examined: list[dict[str, Any]]

    def with_choice(self, candidate: int | str) -> "FieldResult":
        index = index_of(candidate, self.findings.candidates)
        findings = replace(self.findings, chosen=index, **self.examined[index])
        equations = [findings.candidates[index].equations] * len(self.runs)
        return replace(self, findings=findings, run_equations=equations)

    def explained(self) -> Findings:
        return replace(self.findings, meaning=list(law_lines(LinearIntervals(self))))

    def as_arguments(self) -> tuple[list | None, ...]:
        """x, y, t and u, as `fit` takes them."""
        fields = [np.moveaxis(run.values, 0, -1) for run in self.runs]
        return fields, None, [run.axes[0] for run in self.runs], None

    def read(self, x: Any, t: Any, space: Any, unit: str | None) -> list[Field]:
        """New runs, by default on the places of the fit."""
        if space is None:
            own = [dict(zip(self.jet.space, run.axes[1:], strict=True)) for run in self.runs]
            space = own if isinstance(x, list) and len(x) == len(own) else own[0]
        runs, axes = read_fields(x, t, space, unit)
        if axes != self.jet.space or len(runs[0].values) != len(self.jet.fields):
            raise ValueError(
                f"The fit has the fields {', '.join(self.jet.fields)} along "
                f"{', '.join(self.jet.space)}, but these are {len(runs[0].values)} along "
                f"{', '.join(axes)}."
            )
        for run in runs:
            check_size(run, axes, times=False)
        return runs

    def validate(self, runs: list[Field]) -> dict[str, float]:
        """By field, the RMS error of simulations as a share of its spread."""
        equations, count = self.run_equations[0], len(self.jet.fields)
        measured = np.hstack([run.values.reshape(count, -1) for run in runs])
        model = np.hstack([simulated(equations, run).reshape(count, -1) for run in runs])
        errors = np.sqrt(np.nanmean((measured - np.nan_to_num(model, nan=np.inf)) ** 2, axis=1))
        return dict(
            zip(self.jet.fields, (errors / np.nanstd(measured, axis=1)).tolist(), strict=True)
        )

    def forecast(self, runs: list[Field], level: float) -> Forecast:
        check_level(level)
        if len(runs) > 1:
            raise ValueError("forecast continues one run. Pass each in turn.")
        findings, model, observations = self.findings, self.model, self.observations
        assert model and observations
        system, writer = model.system(observations), Writer(observations)
        offsets = np.random.default_rng(0).standard_normal((DRAWS, model.root.shape[1]))
        draws = [
            self.jet.equations(writer.write(system, list(map(tree.number, own.tolist()))).rates)
            for own in np.clip(model.values + offsets @ model.root.T, *system.table.limits.T)
        ]
        others = [findings.candidates[i].equations for i in rivals(self) if not findings.chosen]
        noise = np.array(list(findings.noise.values()))
        return forecast(runs[0], self.runs[0], self.run_equations[0], draws, others, noise, level)
