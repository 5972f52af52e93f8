"""Opens the estimators that releases 0.1.0 and 0.2.0 pickled.

Their pickles name classes in a package `symanntex_keras.discovery`, and so import this module. It
stands in for that package, and turns what the pickles hold into today's record of a fit.
"""

import sys
import warnings
import weakref
from collections import namedtuple
from dataclasses import replace
from importlib import import_module
from types import ModuleType
from typing import Any

import numpy as np

from symanntex_keras.inference.data.arguments import Layout, observe
from symanntex_keras.inference.estimator import SymANNTEx
from symanntex_keras.inference.findings import Candidate, Constant, Findings, Forecast
from symanntex_keras.inference.model.writing import Writer
from symanntex_keras.inference.observations import Kind, Observations
from symanntex_keras.inference.record import equations_record, to_record
from symanntex_keras.inference.results.conclusion import Result
from symanntex_keras.inference.results.stored import Model, constant_names
from symanntex_keras.inference.terms.forms import Factor, Number, Term
from symanntex_keras.symbolic import tree
from symanntex_keras.symbolic.delays import delayed
from symanntex_keras.symbolic.printing import Printer

# In 0.2.0, noise that grew with the signal stopped shrinking below this share of the signal's size.
SMALLEST_SIGNAL = 1e-3


class _Stub:
    """Holds the attributes of an object whose class is gone."""


class _Unread:
    """Takes any state, and keeps none."""

    def __setstate__(self, state: Any) -> None:
        pass


class _History:
    """A delayed variable's past, which no forecast needs.

    It holds one of SciPy's splines, in a private form that SciPy 1.18 cannot read. So while this
    object is being unpickled, the SciPy modules that it names are replaced by stand-ins.
    """

    _leave: weakref.finalize

    def __new__(cls) -> "_History":
        history, name = super().__new__(cls), "scipy.interpolate._interpolate"
        stand_ins = {
            name: _module(name, vars(import_module(name)) | {"PPoly": _Unread}),
            (gone := "scipy._lib.array_api_compat.numpy._aliases"): sys.modules.get(gone)
            or _module(gone, {"asarray": np.asarray}),
        }
        # A truncated pickle never calls `__setstate__`, so a finalizer restores the modules too.
        history._leave = weakref.finalize(
            history, _put_back, {key: sys.modules.get(key) for key in stand_ins}
        )
        sys.modules.update(stand_ins)
        return history

    def __setstate__(self, state: Any) -> None:
        self._leave()


def _module(name: str, contents: dict[str, Any]) -> ModuleType:
    module = ModuleType(name)
    vars(module).update(contents)
    return module


def _put_back(modules: dict[str, ModuleType | None]) -> None:
    for name, module in modules.items():
        if module:
            sys.modules[name] = module
        else:
            del sys.modules[name]


_OLD_MODULES: dict[str, dict[str, Any]] = {
    "estimator": {"SymANNTEx": SymANNTEx},
    "findings": {
        "Candidate": Candidate,
        "Constant": Constant,
        "Forecast": Forecast,
        "Findings": _Stub,
    },
    "history": {"History": _History},
    "observations": {
        "Kind": Kind,
        "Lag": namedtuple("Lag", "variable delay shortest history"),
        "Observations": _Stub,
        "Run": namedtuple("Run", "times states drives targets numbers"),
    },
    "model": {},
    "model.constants": {
        "ConstantTable": _Stub,
        "Flux": namedtuple("Flux", "form stoichiometry"),
        "RunEffect": namedtuple("RunEffect", "slot variance offsets"),
        "Slot": namedtuple("Slot", "output form place"),
    },
    "model.given": {"Given": _Stub},
    "model.known": {"Known": _Stub},
    "model.system": {"System": _Stub},
    "refit": {},
    "refit.noise": {"Noise": _Stub},
    "results": {},
    "results.forecasting": {"Forecaster": _Stub},
    "terms": {},
    "terms.dimensions": {"Dimensions": _Stub},
    "terms.forms": {"Factor": Factor, "Number": Number, "Term": Term},
}
sys.modules.update(
    {f"{__name__}.{name}": _module(f"{__name__}.{name}", own) for name, own in _OLD_MODULES.items()}
)


def upgraded(state: dict[str, Any]) -> dict[str, Any]:
    """An old estimator's state as this release would have written it."""
    state = state.copy()
    old, forecaster, data = (state.pop(key, None) for key in ("_findings", "_forecaster", "_data"))
    models: list[Model | None] = [None] * len(old.candidates)
    observations = None
    if forecaster:
        observations = _observations(forecaster.observations, data)
        if observations.kind is not Kind.PAIRS:
            models[0] = _model(forecaster, old, observations)
    result = Result(
        findings=_findings(old, forecaster),
        states=state.get("states_", []),
        run_equations=state.get("run_equations_", []),
        models=models,
        observations=observations,
    )
    return state | {
        "_record": to_record(result),
        "equations_": equations_record(state["equations_"]),
    }


def _findings(old: Any, forecaster: Any) -> Findings:
    series = old.kind is not Kind.PAIRS
    if forecaster:
        covariance = forecaster.root @ forecaster.root.T
        names, noise = forecaster.observations.names, forecaster.noise
        sizes = np.sqrt(noise.levels[0, len(names) :]).tolist()
        forcing = dict(zip(names, sizes, strict=True)) if series else {}
    else:
        # Release 0.1.0 kept the standard errors alone.
        covariance, forcing = np.full((len(old.constants),) * 2, np.nan), {}
    np.fill_diagonal(covariance, [each.error**2 for each in old.constants])
    point = ", ".join(f"{name} = {value:.4g}" for name, value in old.parting.items())
    action = "start a run from" if series else "measure at"
    rivals = [old.candidates.index(rival) + 1 for rival in old.rivals]
    same = ("candidates", "constants", "verdict", "reason", "held_out", "noise", "starts")
    return Findings(
        **{key: getattr(old, key) for key in (*same, "rows", "missing", "outliers")},
        printed=list(getattr(old, "printed", ())),
        meaning=list(getattr(old, "meaning", ())),
        notes=list(getattr(old, "notes", ())),
        covariance=covariance,
        observed=[],
        agreement=[f"To tell candidate {n} from the choice, {action} {point}." for n in rivals[:1]],
        remainder=getattr(old, "remainder", None),
        noise_kinds={n: "proportional" if n in old.growing else "constant" for n in old.noise},
        forcing=forcing,
        series=series,
        censored=0,
    )


def _observations(old: Any, data: tuple) -> Observations:
    """The stored data as `Observations`, with the kinds and angles that the old release found."""
    x, y, t, u = data
    layout = Layout(
        order=2 if old.positions else 1,
        discrete=old.discrete,
        time_dependent=bool(old.time),
        input_kinds=dict(zip(old.inputs, old.input_kinds, strict=True)),
        hidden=old.names[old.columns + old.positions :],
    )
    names = (*old.names[: old.columns], *old.inputs)
    with warnings.catch_warnings(action="ignore"):
        new = observe(x, y, t=t, u=u, names=names, targets=old.targets, layout=layout)
    return replace(new, observed=old.observed, turns=old.turns)


def _model(forecaster: Any, findings: Any, observations: Observations) -> Model:
    system, table = forecaster.system, forecaster.system.table
    return Model(
        equations=_texts(system, forecaster.observations.lags, observations),
        observed={},
        starts={},
        bounds={},
        values=table.values,
        root=forecaster.root,
        labels=[[each.equation, each.term, each.unit] for each in findings.constants],
        # A run's offset was added to the constant, or to the pace, which has no key.
        effects=[
            [table.keys.index(slot) if slot in table.keys else None, float(variance), own, False]
            for slot, variance, own in system.effects
        ],
        noise=_noise(forecaster.noise, observations.columns),
        persistence=float(forecaster.persistence),
        typical=forecaster.typical,
        meaning=list(findings.meaning),
    )


def _texts(system: Any, lags: tuple, observations: Observations) -> dict[str, str]:
    """The right-hand sides, with a name for each constant."""
    known, writer = system.known, Writer(observations)
    names = constant_names(len(system.table.values), observations)
    slots = [
        tree.add(
            *(tree.multiply(tree.number(row[i]), tree.symbol(names[i])) for i in row.nonzero()[0])
        )
        for row in system.table.loadings
    ]
    # The delayed variables follow the others, and the delays in use fill the last slots.
    delays = dict(zip(reversed(system.active_delays), reversed(slots), strict=False))
    for index, lag in enumerate(lags, len(observations.variables)):
        source, delay = observations.variables[lag.variable], delays.get(index, tree.number(1))
        writer.variables.append(delayed(source, delay, observations.time or "t"))
        writer.sources.append(lag.variable)
    named = {symbol.name: slot for symbol, slot in zip(known.symbols, slots, strict=False)}
    rest, texts = iter(slots[len(named) :]), {}
    parts = zip(observations.outputs, known.expressions, known.factors, system.sums, strict=True)
    for output, given, factor, terms in list(parts)[observations.positions :]:
        sought = tree.multiply(tree.rebuild(factor, named), writer.sum(terms, rest))
        rate = tree.add(tree.rebuild(given, named), sought)
        texts[output] = Printer([*names, *observations.variables]).sum(rate)
    return texts


def _noise(old: Any, columns: int) -> dict[str, Any]:
    """The fields of `Noise`, from the old form.

    The old `levels` had a row of constant variances and a row of variances at the signal's size.
    Its columns were those of the measurements, followed by those of the forcing.
    """
    count = len(old.observed)
    (constant, growing), floors, sizes = (
        a[..., :count] for a in (old.levels, old.floors, old.sizes)
    )
    kinds = ["proportional" if level else "constant" for level in growing[:columns]]
    return {
        "kinds": (*kinds, *[""] * (count - columns)),
        "free": np.zeros(count, bool),
        "levels": np.array(
            [constant + floors + growing * SMALLEST_SIGNAL**2, growing / sizes**2, np.ones(count)]
        ),
        "typical": constant + floors + growing,
        "floors": floors,
        "sizes": sizes,
        "smallest": SMALLEST_SIGNAL * sizes,
        "robust": False,
        "optional": old.levels[:, count:],
        "scales": sizes * old.allowed[0, count:],
    }
