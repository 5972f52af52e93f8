"""Named functions of the fitted constants: the user's names, a law's, and derived ones."""

from collections import Counter
from collections.abc import Callable
from contextlib import suppress
from functools import cached_property, partial
from typing import Any

import numpy as np

from symanntex_keras.inference.model.known import Known
from symanntex_keras.inference.model.slips import suggestion
from symanntex_keras.inference.model.system import System
from symanntex_keras.inference.multistart.batch import Batch, minimize
from symanntex_keras.inference.multistart.curves import Curves
from symanntex_keras.inference.multistart.draws import Scales, draw
from symanntex_keras.inference.observations import Observations
from symanntex_keras.inference.results.stored import Model
from symanntex_keras.symbolic.evaluation import to_function
from symanntex_keras.symbolic.parser import parse

# A law's own constants are found by matching its right-hand side to the fitted one. This is the
# number of random starts for that.
DRAWS = 16
# The number of points at which the two right-hand sides are compared.
POINTS = 40
# The relative mismatch that is accepted. It is small enough for finite differences.
MISMATCH = 1e-11
# The most Newton steps that update a law's constants when the fitted ones change.
ITERATIONS = 30

# A function of the fitted constants (constants,), which is NaN where it has no value.
Quantity = Callable[[np.ndarray], float]


class NamedLaw:
    """One of a model's `laws`, with its quantities as functions of the model's constants."""

    def __init__(self, law: dict[str, Any], model: Model, observations: Observations) -> None:
        self.law, self.model, self.observations = law, model, observations
        self._found: dict[bytes, np.ndarray] = {}

    @cached_property
    def own(self) -> dict[str, Quantity]:
        return {name: self._quantity(name) for name in self.law["constants"]}

    @cached_property
    def customary(self) -> dict[str, Quantity]:
        return {name: self._quantity(text) for name, text in self.law["customary"].items()}

    def _quantity(self, text: str) -> Quantity:
        names = list(self.law["constants"])
        expression = parse(text, names)
        if not {symbol.name for symbol in expression.free_symbols} <= set(names):
            return lambda _: np.nan
        function = to_function(expression, names)
        return lambda constants: float(function(self._constants(constants)))

    def _constants(self, fitted: np.ndarray) -> np.ndarray:
        names = self.law["constants"].values()
        if not self.law["equations"]:
            terms = [term for _, term, _ in self.model.labels]
            return fitted[[terms.index(name) for name in names]]
        if (key := fitted[self._used].tobytes()) not in self._found:
            self._found[key] = self._matched(self._start, fitted)
        return self._found[key][[self._form.known.names.index(name) for name in names]]

    @cached_property
    def _used(self) -> list[bool]:
        """Which of the model's constants stand in the law's equations."""
        outputs = set(self.law["outputs"])
        return [any(name in users for name in outputs) for users, *_ in self.model.labels]

    @cached_property
    def _system(self) -> System:
        return self.model.system(self.observations)

    @cached_property
    def _form(self) -> System:
        options = {"observed": self.model.observed, "bounds": self.law["bounds"], "delays": True}
        return System.blank(Known(self.observations, self.law["equations"], **options))

    @cached_property
    def _points(self) -> np.ndarray:
        """(2, variables, points) in the data's range, now and earlier. Other inputs are 0."""
        observations, known, typical = self.observations, self._form.known, self.model.typical
        low, high = np.fmin.reduce(observations.table), np.fmax.reduce(observations.table)
        low[: typical.shape[1]], high[: typical.shape[1]] = typical[1:]
        shares = np.random.default_rng(0).uniform(0.1, 0.9, (2, len(low), POINTS))
        points = low[:, None] + shares * (high - low)[:, None]
        late = {variable for variable, _ in known.lags}
        for index in range(len(observations.names), len(observations.variables)):
            points[:, index] *= known.mentions(index) or index in late
        return points

    def _inputs(self, system: System) -> np.ndarray:
        now, earlier = self._points
        return np.vstack([now, earlier[[variable for variable, _ in system.known.lags]]])

    def _curves(self, fitted: np.ndarray) -> Curves:
        """The law's form, against what the model gives with these constants."""
        numbers = [*fitted, *[np.float64(1)] * self._system.is_paced]
        values = self._system.programs.rates.values(self._inputs(self._system), numbers)
        counted = np.isin(self.observations.outputs, list(self.law["equations"]))
        values = np.where(counted, values, 0.0)
        weights = counted / (np.linalg.norm(values, axis=0) + 1e-300) * np.ones(values.shape)
        return Curves(self._form, self._inputs(self._form), values, weights)

    @cached_property
    def _start(self) -> np.ndarray:
        """The law's constants at the fit."""
        curves = self._curves(self.model.values)
        with suppress(FloatingPointError):
            scales = Scales(curves.inputs, curves.values.T)
            constants, _ = draw(self._form, scales, DRAWS, np.random.default_rng(0))
            best = minimize(curves, Batch.of(constants), [(DRAWS, 6), (3, 30)])
            if len(best.costs):
                return self._matched(best.constants[0], self.model.values)
        return np.full(len(self._form.constants), np.nan)

    def _matched(self, constants: np.ndarray, fitted: np.ndarray) -> np.ndarray:
        """The constants at which the law equals the model, by Newton's method, or NaN."""
        form, curves, constants = self._form, self._curves(fitted), constants.copy()
        delays = {lag.variable: lag.slot for lag in self._system.lags}
        for lag in (lag for lag in form.lags if lag.slot is not None):
            constants[lag.slot] = fitted[delays[lag.variable]]
        positive = form.table.limits[:, 0] == 0
        for _ in range(ITERATIONS):
            (residuals,), (slopes,) = curves.linearized(constants[None])
            if np.linalg.norm(residuals) < MISMATCH:
                return constants
            if not np.isfinite(residuals.sum() + slopes.sum()):
                break
            lengths = np.linalg.norm(slopes, axis=0) + 1e-300
            step = np.linalg.lstsq(slopes / lengths, residuals)[0] / lengths
            # A constant that must be positive and would fall far shrinks by a factor instead.
            shrunk = constants * np.exp(np.maximum(step / constants, -2))
            constants = np.where(positive & (step < -constants / 2), shrunk, constants + step)
        return constants * np.nan


def quantity_of(text: str, model: Model, observations: Observations) -> Quantity:
    """An expression in any names that the constants have."""
    named = _names(model, observations)
    expression = parse(text, named)
    used = sorted(symbol.name for symbol in expression.free_symbols)
    for name in (name for name in used if name not in named):
        places = (f"c{place} ({term})" for place, (_, term, _) in enumerate(model.labels, 1))
        own = [each for each in named if not (each[0] == "c" and each[1:].isdecimal())]
        raise ValueError(
            f"{name!r} is no constant of this fit. Choose from {', '.join([*own, *places])}."
            + suggestion(name, own)
        )
    function = to_function(expression, used)
    return lambda constants: float(function(np.array([named[n](constants) for n in used])))


def _names(model: Model, observations: Observations) -> dict[str, Quantity]:
    """Every name for `interval`. One that several laws share gets the state's, as in `k_x`."""
    values = [partial(np.take, indices=place) for place in range(len(model.labels))]
    named: dict[str, Any] = {f"c{place}": value for place, value in enumerate(values, 1)}
    laws = [NamedLaw(law, model, observations) for law in model.laws]
    uses = Counter(name for law in laws for name in law.own | law.customary)
    for law in laws:
        for name, quantity in (law.own | law.customary).items():
            named[name if uses[name] == 1 else f"{name}_{law.law['outputs'][0]}"] = quantity
    given = (term for _, term, _ in model.labels[: model.named])
    return named | dict(zip(given, values, strict=False))
