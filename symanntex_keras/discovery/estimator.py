"""`SymANNTEx`: the scikit-learn estimator."""

import math
import warnings
from collections.abc import Iterable, Mapping, Sequence
from contextlib import nullcontext
from copy import deepcopy
from functools import partial
from numbers import Integral, Real
from typing import Any

import numpy as np
from rich.console import Console
from rich.progress import BarColumn, TimeElapsedColumn
from rich.progress import Progress as Bar
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.metrics import r2_score
from sklearn.utils import Tags, check_random_state
from sklearn.utils.validation import check_is_fitted, validate_data

from symanntex_keras.discovery.clock import Clock
from symanntex_keras.discovery.data.arguments import Layout, is_list_of_runs, observe
from symanntex_keras.discovery.data.sampling import cut
from symanntex_keras.discovery.findings import Forecast
from symanntex_keras.discovery.model.known import Bounds, Known
from symanntex_keras.discovery.numerics import single_threaded
from symanntex_keras.discovery.pipeline.lags import with_delays
from symanntex_keras.discovery.pipeline.ranking import Ranking
from symanntex_keras.discovery.pipeline.searching import Searcher
from symanntex_keras.discovery.pipeline.stages import Progress, select
from symanntex_keras.discovery.results.conclusion import conclude
from symanntex_keras.discovery.results.report import write_report
from symanntex_keras.discovery.search.vocabulary import DEFAULT_OPERATORS
from symanntex_keras.operators import Operator, get_operators

# The rest of `max_time` is left for the step under way and for the report.
SEARCH_SHARE = 0.92
INTERRUPTED = "Interrupted: these are the best equations so far."


class SymANNTEx(RegressorMixin, BaseEstimator):
    """Find the equations behind a time series, or a formula for any targets, with no tuning.

    Args:
        order: 2 finds x'' from positions alone. The states become `x` and `x_dot`.
        discrete: Find a map, x[k+1] = F(x[k]).
        time_dependent: Let `t` appear on the right.
        input_kinds: "held", "impulse" or "smooth", by input. By default, read from the data.
        hidden: The names of states that are not measured, or how many there are.
        delays: Let a state or an input act after a fitted time, as in `x(t - 1.5)`.
        known: Equations that are given, by state, such as `{"x": "v", "v": "-c*v + ..."}`.
            Other symbols are constants to fit, and `...` searches for the rest. It may also be a
            factor, as in `n*(...)`, or depend on some variables only, as in `...(v)`.
        bounds: `(low, high)` for constants that `known` names, with None for no bound.
        conserved: Totals that the equations must keep, such as `["S + I + R"]`.
        varying: The named constants that differ by run. None finds them, and `[]` forbids them.
        units: The unit of any of the names, the targets and `t`, as text that Pint reads. Terms
            that need no constant with a dimension are then tried first, and cost less.
        operators: Names or `Operator`s that terms may use beside powers and products. The default
            is exp, sin, cos, tanh, log, sqrt, abs, sign and reciprocal, which allows fractions.
        max_time: Seconds after which to return the best equations so far, as Ctrl-C does.
        n_jobs: How many joblib workers share the equations. The result does not depend on it.
        random_state: Seeds the networks.
        verbose: Show progress on standard error.

    Attributes:
        equations_: The choice, as `Equations`.
        verdict_: "determined", "ambiguous" or "misfit".
        candidates_: The choice and then the runners-up, each a `Candidate`.
        constants_: Each fitted `Constant`, with its standard error.
        noise_: The standard deviation of the noise, by column.
        starts_: (runs, states), the denoised first state of each run of a series.
        states_: For each run, its denoised states (rows, states), hidden ones included.
        run_equations_: For each run, its `Equations`. `equations_` has the typical constants.

    Example:
        >>> t = np.linspace(0, 10, 200)
        >>> x = np.column_stack([np.cos(2 * t), -2 * np.sin(2 * t)])
        >>> print(SymANNTEx(verbose=0).fit(x, t=t, names=["x", "v"]).equations_)
        dx/dt = v
        dv/dt = -4 x
    """

    def __init__(
        self,
        *,
        order: int = 1,
        discrete: bool = False,
        time_dependent: bool = False,
        input_kinds: Mapping[str, str] | None = None,
        hidden: int | Sequence[str] | None = None,
        delays: bool = False,
        known: Mapping[str, str] | None = None,
        bounds: Bounds | None = None,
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
        self.bounds = bounds
        self.conserved = conserved
        self.varying = varying
        self.units = units
        self.operators = operators
        self.max_time = max_time
        self.n_jobs = n_jobs
        self.random_state = random_state
        self.verbose = verbose

    def __setstate__(self, state: dict[str, Any]) -> None:
        # An estimator that an earlier release pickled lacks the later options.
        super().__setstate__(vars(SymANNTEx()) | state)

    def fit(
        self,
        x: Any = None,
        y: Any = None,
        *,
        t: Any = None,
        u: Any = None,
        names: Sequence[str] | None = None,
        targets: Sequence[str] | None = None,
        X: Any = None,
    ) -> "SymANNTEx":
        """Find the equations.

        Args:
            x: The states, (rows, states), or a list of such runs. A series may have NaN cells.
            y: Derivatives (rows, states), or any targets (rows,) or (rows, outputs).
            t: Without y: a step, the times (rows,), or a list with either for each run.
            u: Sampled inputs, (rows, inputs), or a list with one for each run.
            names: The states' names, then the inputs'. A DataFrame's own are the default.
            targets: The names of y's columns. Giving them says that y is not derivatives.
            X: scikit-learn's name for `x`.
        """
        if X is not None and x is not None:
            raise ValueError("x and X are one argument. Give the states once.")
        x = X if x is None else x
        self._check_options()
        seed = int(check_random_state(self.random_state).randint(2**31))
        data = {"x": x, "y": y, "t": t, "u": u, "names": names, "targets": targets}
        clock = Clock.after(self.max_time and SEARCH_SHARE * self.max_time)
        prepare = partial(self._prepare, data, seed, clock)
        with single_threaded():
            searcher = prepare()
            several = is_list_of_runs(x, t)
            validate_data(self, x[0] if several else x, skip_check_array=True)
            searcher = with_delays(searcher)[0] if self.delays else searcher
            ranking, finished = self._follow(select(searcher), searcher.clock)
            try:
                conclusion = conclude(list(ranking), searcher, prepare, finished)
            except KeyboardInterrupt:
                warnings.warn(INTERRUPTED, stacklevel=2)
                conclusion = conclude(list(ranking), searcher, prepare, finished=False)

        self._findings, self.states_, self.run_equations_, self._forecaster = conclusion
        self.n_features_in_ = len(searcher.observations.names)
        self._flat = y is not None and np.asarray(y[0] if several else y).ndim == 1
        self._data = deepcopy((x, y, t, u))  # For the pictures in a notebook.
        findings = self._findings
        self.equations_ = findings.candidates[0].equations
        self.candidates_, self.constants_ = findings.candidates, findings.constants
        self.verdict_, self.noise_, self.starts_ = findings.verdict, findings.noise, findings.starts
        if self.verdict_ == "misfit":
            warnings.warn(f"The verdict is misfit. {findings.reason}", stacklevel=2)
        return self

    def forecast(self, x: Any, *, t: Any = None, u: Any = None, level: float = 0.95) -> Forecast:
        """Fit one run's start, hidden states and own constants to its first rows, and simulate on.

        Args:
            x: (rows, measured states), with numbers in its first rows and NaN in the rest.
            t: A step, or the times (rows,).
            u: The inputs (rows, inputs), in all rows.
            level: The chance that the band holds the true state in any one row.

        Returns:
            `mean`, `low` and `high`, each (rows, states), with velocities and hidden states.

        Example:
            >>> t = np.linspace(0, 5, 50)
            >>> estimator = SymANNTEx(verbose=0).fit(np.exp(-t), t=t)
            >>> estimator.forecast([2, np.nan, np.nan], t=np.log([1, 2, 4])).mean.round(3)
            array([[2. ],
                   [1. ],
                   [0.5]])
        """
        check_is_fitted(self)
        if not hasattr(self, "_forecaster"):
            raise ValueError(
                "This estimator was fitted by release 0.1.0, which kept too little to forecast. "
                "Fit it again, or use equations_.simulate."
            )
        with single_threaded():
            return self._forecaster.forecast(x, t, u, level)

    def score(
        self, X: Any, y: Any, sample_weight: Any = None, *, u: Any = None, t: Any = None
    ) -> float:
        """R² of the right-hand sides at states (rows, states), against y (rows, outputs)."""
        return r2_score(y, self.predict(X, u=u, t=t), sample_weight=sample_weight)

    def predict(self, x: Any, *, u: Any = None, t: Any = None) -> np.ndarray:
        """The right-hand sides at states (rows, states): (rows, outputs), or (rows,) as y was."""
        check_is_fitted(self)
        if self.n_features_in_ == 1 and np.asarray(x).ndim == 1:
            x = np.asarray(x)[:, None]
        if not set(self.equations_.names) <= set(getattr(x, "columns", ())):
            x = validate_data(self, x, reset=False, dtype=np.float64)
        values = self.equations_(x, u=u, t=t)
        return values[:, 0] if self._flat else values

    def report(self) -> str:
        """The equations, the verdict, the constants' errors, the noise and the runners-up."""
        check_is_fitted(self)
        return write_report(self._findings)

    def _repr_html_inner(self) -> str:
        return self._repr_mimebundle_()["text/html"]

    def _repr_mimebundle_(self, **options: Any) -> dict[str, str]:
        """In a notebook, a fitted estimator shows its report in place of scikit-learn's diagram."""
        if not self.__sklearn_is_fitted__():
            return super()._repr_mimebundle_(**options)
        # The pictures are built on this package, so they cannot be imported before it.
        from symanntex_keras.plots.document import notebook_html

        html = notebook_html(self, getattr(self, "_data", None))
        return {"text/plain": self.report(), "text/html": html}

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "equations_")

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.multi_output = True
        return tags

    def _check_options(self) -> None:
        if self.max_time is not None and not (
            isinstance(self.max_time, Real) and 0 < self.max_time <= math.inf
        ):
            raise ValueError(f"max_time must be seconds above 0, or None, not {self.max_time!r}.")
        if self.n_jobs is not None and not (isinstance(self.n_jobs, Integral) and self.n_jobs):
            raise ValueError(
                f"n_jobs must be a number of workers, -1 or None, not {self.n_jobs!r}."
            )

    def _prepare(self, data: dict[str, Any], seed: int, clock: Clock, **changes: Any) -> Searcher:
        """Check the data and the options, some of which a trial may change."""
        options = self.get_params(deep=False) | changes
        operators = get_operators(DEFAULT_OPERATORS if self.operators is None else self.operators)
        with warnings.catch_warnings(action="ignore") if changes else nullcontext():
            observations = observe(**data, layout=Layout(*map(options.__getitem__, Layout._fields)))
        knowledge = {key: options[key] for key in ("bounds", "conserved", "varying", "units")}
        return Searcher(
            observations=observations,
            known=Known(observations, options["known"], **knowledge),
            pieces=cut(observations),
            operators=operators,
            seed=seed,
            n_jobs=self.n_jobs,
            clock=clock,
        )

    def _follow(self, stages: Iterable[Progress], clock: Clock) -> tuple[Ranking, bool]:
        """Show the stages as they pass, and return the last ranking and whether it is final."""
        ranking: Ranking = ()
        columns = ("{task.description:18}", BarColumn(), TimeElapsedColumn())
        console = Console(stderr=True)
        with Bar(*columns, console=console, transient=True, disable=not self.verbose) as bar:
            task = bar.add_task("Starting", total=1)
            try:
                for stage in stages:
                    ranking = stage.ranking
                    if clock.expired:
                        return ranking, False
                    bar.update(task, description=stage.next, completed=stage.done)
                    if self.verbose and not (console.is_terminal or console.is_jupyter):
                        console.print(f"{stage.next}...")
            except KeyboardInterrupt:
                if not ranking:
                    raise
                warnings.warn(INTERRUPTED, stacklevel=3)
                return ranking, False
        return ranking, True
