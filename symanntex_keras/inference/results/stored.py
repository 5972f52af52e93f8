"""One candidate as text and arrays: all that it takes to forecast with it, or to fit it again."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from symanntex_keras.inference.model.constants import PACE, RunEffect
from symanntex_keras.inference.model.known import Known
from symanntex_keras.inference.model.system import System
from symanntex_keras.inference.model.writing import Writer
from symanntex_keras.inference.observations import Observations
from symanntex_keras.inference.refit.diagnostics import autocorrelation_time
from symanntex_keras.inference.refit.fitter import Fit
from symanntex_keras.inference.refit.noise import Noise
from symanntex_keras.inference.results.uncertainty import Posterior
from symanntex_keras.symbolic import tree
from symanntex_keras.symbolic.printing import Printer


class Account(NamedTuple):
    """The description of a candidate, apart from its fit. These become fields of its `Model`."""

    labels: list[list]
    meaning: Callable[[System], list[str]]
    named: int
    laws: list[dict[str, Any]]


@dataclass(frozen=True, kw_only=True)
class Model:
    """A form in which every constant has a name, with what a fit found for it.

    Attributes:
        equations: By output, as `known` takes them. `observed`, `starts` and `bounds` are those
            options too.
        values: (constants,), in the order of their names.
        root: (constants, rank), whose product with its transpose is their covariance.
        labels: For each constant, its equations, its term or name, and its unit.
        effects: For each run effect, its constant's index or None for the pace, its variance, its
            offsets (runs,), and whether it is relative.
        noise: The fields of `Noise`.
        persistence: How many rows of noise are worth one independent value.
        typical: (guesses, states), values from which to start fitting what is not measured.
        meaning: Lines on the reactions that it is.
        named: How many of the constants, which come first, were given with their names.
        laws: For each law of a library that it is: its `name`, its `outputs`, the name here of each
            of its `constants`, and its `customary` ones as text. If it was found as searched terms,
            its `equations` and `bounds` say what it is in its own constants.
    """

    equations: dict[str, str]
    observed: dict[str, str]
    starts: dict[str, str]
    bounds: dict[str, list[float]]
    values: np.ndarray
    root: np.ndarray
    labels: list[list]
    effects: list[list]
    noise: dict[str, Any]
    persistence: float
    typical: np.ndarray
    meaning: list[str]
    named: int = 0
    laws: list[dict[str, Any]] = field(default_factory=list)

    @classmethod
    def of(
        cls, fit: Fit, posterior: Posterior, writer: Writer, account: Account, printed: list
    ) -> "Model":
        """`printed` has the constants as the equations have them."""
        noise = {name: getattr(fit.noise, name) for name in Noise.__dataclass_fields__}
        persistence = float(autocorrelation_time(fit.solution))
        typical = np.quantile(fit.states, [0.5, 0.1, 0.9], axis=0)
        return cls.written(posterior, writer, account, printed, noise, persistence, typical)

    @classmethod
    def written(
        cls,
        posterior: Posterior,
        writer: Writer,
        account: Account,
        printed: list,
        noise: dict[str, Any],
        persistence: float,
        typical: np.ndarray,
    ) -> "Model":
        system, observations = posterior.system, writer.observations
        names = constant_names(len(system.constants), observations)
        written = writer.write(system, list(map(tree.symbol, names)))
        text = Printer([*names, *observations.variables]).sum
        outputs = set(observations.outputs[observations.positions :]) - set(written.readouts)
        limits = zip(
            [*names, *observations.names],
            [*system.table.limits, *system.known.start_limits],
            strict=True,
        )
        effects = zip(system.by_run, system.effects, strict=True)
        return cls(
            equations={
                o: text(e)
                for o, e in zip(observations.outputs, written.rates, strict=True)
                if o in outputs
            },
            observed={name: text(each) for name, each in written.readouts.items()},
            starts={name: text(each) for name, each in written.starts.items()},
            bounds={name: pair.tolist() for name, pair in limits if np.isfinite(pair).any()},
            values=system.constants,
            root=posterior.root,
            labels=account.labels,
            effects=[
                [index, float(e.variance), e.offsets, e.relative] for (index, _), e in effects
            ],
            noise=noise,
            persistence=persistence,
            typical=typical,
            meaning=account.meaning(system.with_constants(np.array(printed, float))),
            named=account.named,
            laws=account.laws,
        )

    def system(self, observations: Observations, units: dict[str, str] | None = None) -> System:
        options = {key: getattr(self, key) for key in ("observed", "starts", "bounds")}
        known = Known(observations, self.equations, **options, units=units, delays=True)
        system = System.blank(known).with_constants(self.values)
        slots = (PACE if index is None else system.table.keys[index] for index, *_ in self.effects)
        effects = (
            RunEffect(slot, *rest) for slot, (_, *rest) in zip(slots, self.effects, strict=True)
        )
        return replace(system, effects=tuple(effects))

    def as_noise(self) -> Noise:
        return replace(Noise(**self.noise), kinds=tuple(self.noise["kinds"]))


def constant_names(count: int, observations: Observations) -> list[str]:
    """Names that sort in their order, and that no variable has."""
    stem = "c"
    while any(name.startswith(f"{stem}0") for name in observations.variables):
        stem += "_"
    return [f"{stem}{index:05}" for index in range(count)]
