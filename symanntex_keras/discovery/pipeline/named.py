"""First values for the user's named constants, and the search beside them."""

import numpy as np
from scipy.optimize import least_squares

from symanntex_keras.discovery.model.known import Known
from symanntex_keras.discovery.pipeline.projection import with_nuisance
from symanntex_keras.discovery.search.regression import Rates, Regression

# Nothing tells a named constant's size, so the fit starts from many.
STARTS = 40


def fit_named(known: Known, rates: dict[int, Rates]) -> tuple[float, ...]:
    """The constants with which the given parts alone fit the first regressions best."""
    regressions = {output: each.regression for output, each in rates.items()}

    def misses(named: np.ndarray) -> np.ndarray:
        parts = [
            (r.target - _whitened(r, [known.value(output, r.inputs, named.tolist())])[0])
            / (np.linalg.norm(r.target) or 1.0)
            for output, r in regressions.items()
        ]
        return np.concatenate(parts)

    starts = [s for s in _starts(len(known.symbols), rates) if np.isfinite(misses(s) ** 2).all()]
    if not starts:
        raise ValueError(
            "The equations in `known` are not real and finite on the data. "
            "Check their divisions, and put abs() inside their roots and logarithms."
        )
    if not known.symbols:
        return ()
    fits = [
        least_squares(
            lambda ratios, start=start: np.clip(
                np.nan_to_num(misses(ratios * start), nan=1e9), -1e9, 1e9
            ),
            np.ones(len(start)),
            x_scale="jac",
            max_nfev=30,
        )
        for start in starts
    ]
    # Of equal fits, such as w and -w in w**2, the first has positive constants.
    least = min(fit.cost for fit in fits)
    best = next(index for index, fit in enumerate(fits) if fit.cost <= 1.001 * least + 1e-20)
    return tuple((fits[best].x * starts[best]).tolist())


def with_known(rates: Rates, known: Known, output: int, named: tuple[float, ...]) -> Rates:
    """What the given part leaves of an output, while its named constants stay free."""
    old = rates.regression
    given = known.value(output, old.inputs, named)
    target = old.target - _whitened(old, [given])[0]
    rest = Regression(old.inputs, target, old.whiten, old.count, old.noise_floor)
    slopes = known.slopes(output, old.inputs, named)
    nuisance = np.nan_to_num(_whitened(old, slopes[len(slopes) - len(named) :]))
    return Rates(with_nuisance(rest, nuisance), rates.values - given)


def _whitened(regression: Regression, columns: list) -> np.ndarray:
    rows = regression.inputs.shape[1]
    full = [np.broadcast_to(column, rows) for column in columns]
    return regression.whiten(np.array(full, float).reshape(len(full), rows))


def _starts(count: int, rates: dict[int, Rates]) -> list[np.ndarray]:
    """Ones, then random draws around the sizes of the variables, their inverses and the rates."""
    inputs = next(iter(rates.values())).regression.inputs
    sizes = [np.sqrt(np.mean(column**2)) or 1.0 for column in inputs]
    paces = [np.std(each.values) / size or 1.0 for each in rates.values() for size in sizes]
    centres = [1.0, *sizes, *np.reciprocal(sizes), *paces]
    random = np.random.default_rng(0)
    shape = (STARTS if count else 0, count)
    draws = random.choice(centres, shape) * random.lognormal(0, 1, shape)
    draws[STARTS // 2 :] *= random.choice([-1, 1], draws[STARTS // 2 :].shape)
    return [np.ones(count), *draws]
