"""Check expressions that were read out against the model that they came from."""

from collections.abc import Sequence

import numpy as np
import sympy as sp

from symanntex_keras.symbolic.evaluation import combine

# The number of evaluations with random errors that simulate the model's rounding.
PERTURBATIONS = 6
# A row may differ from the model by this many times their largest effect.
MARGIN = 30
# The share of rows that may differ, since rounding can move one across a jump such as `sign`'s.
TOLERATED_SHARE = 0.1


def trial_rows(columns: int) -> np.ndarray:
    """Rows (48, columns) of both signs and several sizes, since the data's range is not known."""
    sizes = np.repeat([0.3, 1.0, 10.0], 16)[:, None]
    return sizes * np.random.default_rng(0).normal(size=(len(sizes), columns))


@np.errstate(all="ignore")
def check_agreement(
    expressions: Sequence[sp.Expr],
    names: Sequence[str],
    x: np.ndarray,
    predicted: np.ndarray,
    half_precision: bool,
) -> None:
    """Refuse expressions that differ from the model's outputs (rows, outputs) on `x`.

    Rows on which the layers' guards may act do not count, since equations have none.
    """
    rounding, limit = (1e-2, 1e3) if half_precision else (2e-7, 1e10)
    rng, unguarded = np.random.default_rng(0), np.ones(len(x), bool)
    known: dict[sp.Expr, np.ndarray] = {}

    def values(expr: sp.Expr) -> np.ndarray:
        """(1 + PERTURBATIONS, rows): the exact values, and then some with rounding errors."""
        if expr not in known:
            parts = list(map(values, expr.args))
            errors = rounding * rng.normal(size=(1 + PERTURBATIONS, len(x)))
            errors[0] = 0
            exact = x[:, names.index(expr.name)] if expr.is_Symbol else combine(expr, parts)
            known[expr] = exact * (1 + errors)
            unguarded[~(np.abs(known[expr][0]) < limit)] = False
            if expr.is_Pow or expr.func is sp.log:
                unguarded[~(np.abs(parts[0][0]) > 1 / limit)] = False
        return known[expr]

    found = np.stack([values(expr) for expr in expressions], axis=-1)
    allowed = MARGIN * (np.abs(found - found[0]).max(axis=0) + rounding * np.abs(found[0])) + 1e-30
    wrong = ~(np.abs(found[0] - predicted) <= allowed) & unguarded[:, None]
    if wrong.any(axis=1).sum() > max(1, TOLERATED_SHARE * unguarded.sum()):
        row, output = np.argwhere(wrong)[0]
        raise ValueError(
            f"The equations that were read out differ from the model: at {x[row].round(3).tolist()}"
            f" they give {found[0, row, output]:.6g} for output {output}, and the model gives "
            f"{predicted[row, output]:.6g}. It computes something that its layers do not show."
        )
