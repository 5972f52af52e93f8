"""The estimator without scikit-learn.

Importing that library takes as long as most fits do, so the command uses this class directly.
"""

import math
import os
import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import nullcontext
from functools import partial
from inspect import signature
from numbers import Integral, Real
from typing import Any, Self

import numpy as np

from symanntex_keras.checks import as_frame
from symanntex_keras.inference.clock import Clock
from symanntex_keras.inference.data.intake import is_list_of_runs
from symanntex_keras.inference.fields.contest import select_fields
from symanntex_keras.inference.fields.field_searcher import prepare_fields
from symanntex_keras.inference.fields.outcome import conclude_fields
from symanntex_keras.inference.model.known import Bounds
from symanntex_keras.inference.numerics import single_threaded
from symanntex_keras.inference.pipeline.options import prepare
from symanntex_keras.inference.pipeline.searching import Searcher
from symanntex_keras.inference.pipeline.stages import select, with_likeliest_kinds
from symanntex_keras.inference.progress_bar import INTERRUPTED, follow
from symanntex_keras.inference.queries import Queries
from symanntex_keras.inference.results.conclusion import Result, conclude
from symanntex_keras.inference.results.hurried import hurried_result, is_hurried, with_time_to_end
from symanntex_keras.inference.serialization import load_state, restore, save_state, state_of
from symanntex_keras.operators import Operator, borrowing
from symanntex_keras.symbolic.equations import Equations

Form = Mapping[str, str] | Equations | str | os.PathLike

# The share of `max_time` that the search gets. The rest is for its last step and the report.
SEARCH_SHARE = 0.92


class Finder(Queries):
    """The options and the fit of `SymANNTEx`, which documents them."""

    def __init__(
        self,
        *,
        order: int = 1,
        discrete: bool = False,
        time_dependent: bool = False,
        input_kinds: Mapping[str, str] | None = None,
        hidden: int | Sequence[str] | None = None,
        delays: bool = False,
        known: Form | None = None,
        observed: Mapping[str, str] | None = None,
        starts: Mapping[str, str | float] | None = None,
        bounds: Bounds | None = None,
        noise: str | Mapping[str, str] | None = None,
        topic: str | None = None,
        laws: Mapping[str, Form] | str | os.PathLike | None = None,
        search: bool = True,
        conserved: Sequence[str] | None = None,
        varying: Sequence[str] | None = None,
        units: Mapping[str, str] | None = None,
        operators: Iterable[str | Operator] | None = None,
        max_time: float | None = None,
        n_jobs: int | None = None,
        random_state: int | np.random.RandomState | None = 0,
        verbose: int = 1,
    ) -> None:
        self.order = order
        self.discrete = discrete
        self.time_dependent = time_dependent
        self.input_kinds = input_kinds
        self.hidden = hidden
        self.delays = delays
        self.known = known
        self.observed = observed
        self.starts = starts
        self.bounds = bounds
        self.noise = noise
        self.topic = topic
        self.laws = laws
        self.search = search
        self.conserved = conserved
        self.varying = varying
        self.units = units
        self.operators = operators
        self.max_time = max_time
        self.n_jobs = n_jobs
        self.random_state = random_state
        self.verbose = verbose

    def __getstate__(self) -> dict[str, Any]:
        with borrowing(self.operators):
            return state_of(vars(self).copy())

    def __setstate__(self, state: dict[str, Any]) -> None:
        with borrowing(state.get("operators")):
            state, result = restore(state)
        # An estimator that an earlier release pickled lacks the later options.
        vars(self).update(vars(Finder()) | state)
        if result:
            self._adopt(result, state.get("equations_"))

    def fit(
        self,
        x: Any = None,
        y: Any = None,
        *,
        t: Any = None,
        u: Any = None,
        space: Any = None,
        sigma: Any = None,
        censored: Any = None,
        names: Sequence[str] | None = None,
        targets: Sequence[str] | None = None,
        X: Any = None,
    ) -> Self:
        """Find the equations.

        Args:
            x: The states, (rows, states), or a list of such runs. A series may have NaN cells.
            y: Derivatives (rows, states), or any targets (rows,) or (rows, outputs).
            t: Without y: a step, the times (rows,), or a list with either for each run.
            u: Sampled inputs, (rows, inputs), or a list with one for each run.
            space: For fields, the places along one or two axes, as in `{"x": x}`, or a list with
                those of each run. x is then (times, nx[, ny], fields), and one field needs no
                last axis.
            sigma: Error bars, shaped as what is measured: x in a series, and else y.
            censored: The same shape, and True where a cell holds an upper limit.
            names: The states' names, then the inputs'. A DataFrame's own are the default.
            targets: The names of y's columns. Giving them says that y is not derivatives.
            X: scikit-learn's name for `x`.
        """
        if X is not None and x is not None:
            raise ValueError("x and X are one argument. Give the states once.")
        x, y = as_frame(X if x is None else x), as_frame(y)
        self._check_options()
        seed = int(self._random().randint(2**31))
        data = {"x": x, "y": y, "t": t, "u": u, "sigma": sigma, "censored": censored}
        data |= {"names": names, "targets": targets}
        clock = Clock.after(self.max_time and SEARCH_SHARE * self.max_time)
        if space is not None:
            return self._fit_fields(data | {"space": space}, seed, clock)
        prepared = partial(self._prepare, data, seed, clock)
        with single_threaded(), borrowing(self.operators):
            searcher = prepared()
            several = is_list_of_runs(x, t)
            self._note_columns(x[0] if several else x)
            hurried = is_hurried(searcher)
            result = hurried_result(searcher) if hurried else self._search(searcher, prepared)
        self.n_features_in_ = len(searcher.observations.states)
        self._flat = y is not None and np.asarray(y[0] if several else y).ndim == 1
        return self._finish(result, depth=3)

    def _fit_fields(self, data: dict[str, Any], seed: int, clock: Clock) -> Self:
        with single_threaded(), borrowing(self.operators):
            searcher = prepare_fields(self._options(), data, seed, clock)
            result = conclude_fields(*follow(select_fields(searcher), clock, self.verbose))
        self.n_features_in_, self._flat = len(result.jet.states), False
        return self._finish(result, depth=4)

    def _finish(self, result: Result, depth: int) -> Self:
        self._adopt(result)
        if self.verdict_ == "misfit":
            warnings.warn(f"The verdict is misfit. {result.findings.reason}", stacklevel=depth)
        return self

    def save(self, path: str | os.PathLike) -> None:
        """Write the whole fit as JSON. `Equations.load` reads the choice from the same file."""
        self._check_fitted()
        save_state(path, self.equations_, self.__getstate__())

    @classmethod
    def load(cls, path: str | os.PathLike) -> Self:
        """Read a file that `save` wrote. Nothing in it is run."""
        estimator = cls()
        load_state(path, estimator.__setstate__, estimator._options())
        return estimator

    def _random(self) -> np.random.RandomState:
        return np.random.RandomState(self.random_state)  # type: ignore[arg-type]

    def _note_columns(self, x: Any) -> None:
        """A hook for scikit-learn, which keeps the names of a DataFrame's columns."""

    def _options(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in signature(Finder).parameters}

    def _check_options(self) -> None:
        if self.max_time is not None and not (
            isinstance(self.max_time, Real) and 0 < self.max_time <= math.inf
        ):
            raise ValueError(f"max_time must be seconds above 0, or None, not {self.max_time!r}.")
        if self.n_jobs is not None and not (isinstance(self.n_jobs, Integral) and self.n_jobs):
            raise ValueError(
                f"n_jobs must be a number of workers, -1 or None, not {self.n_jobs!r}."
            )

    def _search(self, searcher: Searcher, prepared: Callable[..., Searcher]) -> Result:
        """Choose the kinds of the inputs, run the proposers, and build the result."""
        said = self.known.input_kinds if isinstance(self.known, Equations) else {}
        searcher = with_likeliest_kinds(searcher, prepared, {*said, *(self.input_kinds or ())})
        searcher = with_time_to_end(searcher)
        queue, finished = follow(select(searcher), searcher.clock, self.verbose)
        try:
            return conclude(queue, prepared, finished)
        except KeyboardInterrupt:
            warnings.warn(INTERRUPTED, stacklevel=3)
            return conclude(queue, prepared, finished=False)

    def _prepare(self, data: dict[str, Any], seed: int, clock: Clock, **changes: Any) -> Searcher:
        """Check the data and the options. A trial of other options passes `changes`."""
        with warnings.catch_warnings(action="ignore") if changes else nullcontext():
            return prepare(self._options() | changes, data, seed, clock)
