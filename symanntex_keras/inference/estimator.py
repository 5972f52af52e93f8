"""`SymANNTEx`: the scikit-learn estimator."""

from typing import Any

import numpy as np
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.metrics import r2_score
from sklearn.utils import Tags, check_random_state
from sklearn.utils.validation import check_is_fitted, validate_data

from symanntex_keras.checks import as_elapsed, as_frame, outputs_by_name
from symanntex_keras.inference.data.arguments import time_unit
from symanntex_keras.inference.finder import Finder


class SymANNTEx(Finder, RegressorMixin, BaseEstimator):
    """Find the equations behind a series or a field, or a formula for any targets, untuned.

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
            `Equations`, or the path of a saved file, give a form whose numbers are fitted again.
        observed: Columns that are functions of the states, such as `{"y": "a + b"}`.
        starts: First values that are known, as numbers or as text in constants and inputs.
        bounds: `(low, high)` for named constants and the starts of hidden states; None is no bound.
        noise: "constant", "proportional", "lognormal" or "counts", or one by column. None lets the
            data choose among the first three.
        topic: The field, such as "growth" or "chemistry", whose laws are then likelier.
        laws: Your own laws by name, each written as `known` is, or the path of a library file.
        search: False compares those laws alone.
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
        candidates_: The likeliest forms in their order, each a `Candidate` with its probability.
        constants_: Each fitted `Constant`, with its standard error.
        covariance_: (constants, constants), in their order.
        noise_: The RMS standard deviation of the noise, by column.
        forcing_: By state, the size b of any random forcing, in dx = f dt + b dW.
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

    def score(
        self, X: Any, y: Any, sample_weight: Any = None, *, u: Any = None, t: Any = None
    ) -> float:
        """R² of the right-hand sides at states (rows, states), against y (rows, outputs)."""
        check_is_fitted(self)
        y = outputs_by_name(y, self.equations_.names, self.equations_.targets)
        return r2_score(y, self.predict(X, u=u, t=t), sample_weight=sample_weight)

    def predict(self, x: Any, *, u: Any = None, t: Any = None) -> np.ndarray:
        """The right-hand sides at states (rows, states): (rows, outputs), or (rows,) as y was."""
        check_is_fitted(self)
        if self._fields():
            raise ValueError("For the rates of fields, call equations_(x, space=...).")
        x, observations = as_frame(x), self._result.observations
        t = as_elapsed(t, time_unit(self.units), observations.first_date if observations else None)
        if self.n_features_in_ == 1 and np.asarray(x).ndim == 1:
            x = np.asarray(x)[:, None]
        if not set(self.equations_.names) <= set(getattr(x, "columns", ())):
            x = validate_data(self, x, reset=False, dtype=np.float64)
        values = self.equations_(x, u=u, t=t)
        return values[:, 0] if self._flat else values

    def _repr_html_inner(self) -> str:
        return self._repr_mimebundle_()["text/html"]

    def _repr_mimebundle_(self, **options: Any) -> dict[str, str]:
        """In a notebook, a fitted estimator shows its report in place of scikit-learn's diagram."""
        if not self.__sklearn_is_fitted__():
            return super()._repr_mimebundle_(**options)
        # `plots` imports the estimator, so importing it at the top would be circular.
        from symanntex_keras.plots.document import notebook_html

        data = self._fields() or self._result.observations
        html = notebook_html(self, data.as_arguments() if data else None)
        return {"text/plain": self.report(), "text/html": html}

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "equations_")

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.multi_output = True
        return tags

    def _check_fitted(self) -> None:
        check_is_fitted(self)

    def _random(self) -> np.random.RandomState:
        return check_random_state(self.random_state)

    def _note_columns(self, x: Any) -> None:
        validate_data(self, x, skip_check_array=True)
