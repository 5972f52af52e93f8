"""What can be asked of an estimator once it is fitted."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from copy import copy
from typing import Any, Self

from symanntex_keras.inference.data.arguments import time_unit
from symanntex_keras.inference.data.new_data import observe_run, observe_runs
from symanntex_keras.inference.fields.field_result import FieldResult, LinearIntervals
from symanntex_keras.inference.fields.field_searcher import refuse
from symanntex_keras.inference.findings import Findings, Forecast, Interval
from symanntex_keras.inference.numerics import single_threaded
from symanntex_keras.inference.observations import Observations
from symanntex_keras.inference.results.bands import check_level, forecast
from symanntex_keras.inference.results.choosing import with_choice
from symanntex_keras.inference.results.conclusion import Result
from symanntex_keras.inference.results.explaining import explained
from symanntex_keras.inference.results.intervals import Intervals
from symanntex_keras.inference.results.new_data_error import validate
from symanntex_keras.inference.results.quantities import quantity_of
from symanntex_keras.inference.results.report import write_report
from symanntex_keras.operators import borrowing
from symanntex_keras.symbolic.equations import Equations


class Queries:
    """The methods of `SymANNTEx` that read its `Result`."""

    laws: Any
    operators: Any
    units: Any
    _options: Callable[[], dict[str, Any]]
    n_features_in_: int
    _flat: bool

    def choose(self, candidate: int | str) -> Self:
        """A fitted estimator whose choice is one of `candidates_`, by its index or its name.

        Example:
            >>> t = np.linspace(0, 5, 20)
            >>> laws = {"first order": {"c": "-k*c"}, "second order": {"c": "-k*c^2"}}
            >>> estimator = sx.SymANNTEx(laws=laws, search=False, verbose=0)
            >>> estimator = estimator.fit(np.exp(-t).round(3), t=t, names=["c"])
            >>> estimator.choose("second order").verdict_
            'misfit'
        """
        chosen = copy(self)
        with self._reading():
            if fields := self._fields():
                chosen._adopt(fields.with_choice(candidate))
            else:
                chosen._adopt(with_choice(self._result, candidate, self._options()))
        return chosen

    def forecast(
        self,
        x: Any,
        *,
        t: Any = None,
        u: Any = None,
        space: Any = None,
        sigma: Any = None,
        censored: Any = None,
        level: float = 0.95,
    ) -> Forecast:
        """Fit one run's start, hidden states and own constants to its first rows, and simulate on.

        Args:
            x: (rows, measured states), with numbers in its first rows and NaN in the rest.
            t: A step, or the times (rows,).
            u: The inputs (rows, inputs), in all rows.
            space: For fields, the places if they are not the fit's. x and the results are then
                (times, nx[, ny], states). Later rows of x may give the edges.
            sigma: Error bars of x, as in `fit`.
            censored: Which cells of x are upper limits.
            level: The chance that the band holds the true state in any one row.

        Returns:
            `mean`, `low` and `high`, each (rows, states), with velocities and hidden states, and
            then any columns of `observed`. The band includes the doubt about the form.

        Example:
            >>> t = np.linspace(0, 5, 50)
            >>> estimator = sx.SymANNTEx(verbose=0).fit(np.exp(-t), t=t)
            >>> estimator.forecast([2, np.nan, np.nan], t=np.log([1, 2, 4])).mean.round(3)
            array([[2. ],
                   [1. ],
                   [0.5]])
        """
        with self._reading():
            if fields := self._fields(space, u=u, sigma=sigma, censored=censored):
                return fields.forecast(fields.read(x, t, space, time_unit(self.units)), level)
            fitted = self._observations("forecast")
            run, origin = observe_run(x, t, u, sigma, censored, fitted, time_unit(self.units))
            return forecast(self._result, run, origin, level)

    def validate(
        self,
        x: Any,
        y: Any = None,
        *,
        t: Any = None,
        u: Any = None,
        space: Any = None,
        censored: Any = None,
    ) -> dict[str, float]:
        """Simulate new data with the constants held, and say how far each column is missed.

        Only each run's start is fitted. The arguments are those of `fit`.

        Returns:
            By column, the RMS error as a share of the column's standard deviation in these data.
            It includes their noise. At 1 the equations do no better than the column's mean.

        Example:
            >>> t = np.linspace(0, 5, 50)
            >>> estimator = sx.SymANNTEx(verbose=0).fit(np.exp(-t), t=t, names=["c"])
            >>> round(estimator.validate(3 * np.exp(-t), t=t)["c"], 2)
            0.0
            >>> round(estimator.validate(3 * np.exp(-2 * t), t=t)["c"], 2)
            0.37
        """
        with self._reading():
            if fields := self._fields(space, y=y, u=u, censored=censored):
                return fields.validate(fields.read(x, t, space, time_unit(self.units)))
            fitted = self._observations("validate")
            runs = observe_runs(x, y, t, u, censored, fitted, time_unit(self.units))
            return validate(self._result, runs)

    def interval(self, expression: str, level: float = 0.95) -> Interval:
        """The estimate of an expression in the constants, with its confidence interval.

        Where the linear error is poor, the ends come from the profile likelihood. They take the
        form as right, and are infinite if the data set no limit.

        Args:
            expression: Text in the names from `known`, or in those that the report gives for a law
                of the library. `c1`, `c2` and so on are `constants_`, in their order.
            level: The chance that such an interval holds the true value.

        Returns:
            `value`, `low` and `high`.

        Example:
            >>> c = [8.1, 5.8, 4.5, 3.2, 2.5, 1.7, 1.4, 1.0]
            >>> estimator = sx.SymANNTEx(known={"c": "-k*c"}, verbose=0).fit(c, t=1, names=["c"])
            >>> print(estimator.interval("log(2)/k"))
            2.31 (2.21 to 2.45)
        """
        with self._reading():
            check_level(level)
            fitted, model = self._observations("give intervals"), self._result.model
            if not model:
                raise ValueError("Release 0.2.0 kept too little of a formula for this. Fit again.")
            intervals = (LinearIntervals if self._fields() else Intervals)(self._result)
            return intervals.of(quantity_of(expression, model, fitted), level)

    def report(self) -> str:
        """The equations, the verdict, the likeliest laws, the constants' errors and the noise."""
        return write_report(self._explained(), self.laws)

    def _explained(self) -> Findings:
        with self._reading():
            return fields.explained() if (fields := self._fields()) else explained(self._result)

    def _adopt(self, result: Result, equations: Equations | None = None) -> None:
        findings, self._result = result.findings, result
        self.equations_ = equations or findings.candidates[findings.chosen].equations
        self.candidates_, self.verdict_ = findings.candidates, findings.verdict
        self.constants_, self.covariance_ = findings.constants, findings.covariance
        self.noise_, self.forcing_, self.starts_ = findings.noise, findings.forcing, findings.starts
        if result.observations:
            self.states_, self.run_equations_ = result.states, result.run_equations

    def _check_fitted(self) -> None:
        """A hook for scikit-learn's error. The command asks nothing before it has a fit."""

    @contextmanager
    def _reading(self) -> Iterator[None]:
        self._check_fitted()
        with single_threaded(), borrowing(self.operators):
            yield

    def _fields(self, space: Any = None, **others: Any) -> FieldResult | None:
        """The result of a fit of fields, else None. Raises if an argument is for the other kind."""
        if isinstance(self._result, FieldResult):
            refuse(others)
            return self._result
        if space is not None:
            raise ValueError("This fit is not of fields, so `space` does not apply. Leave it out.")
        return None

    def _observations(self, task: str) -> Observations:
        if not self._result.observations:
            raise ValueError(
                f"This estimator was fitted by release 0.1.0, which kept too little to {task}. "
                "Fit it again, or use equations_.simulate."
            )
        return self._result.observations
