"""First values for the user's named constants, and the search beside them."""

from collections.abc import Callable, Sequence
from functools import partial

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
            (r.target - _whitened(r, [known.given.value(output, r.inputs, named.tolist())])[0])
            / (np.linalg.norm(r.target) or 1.0)
            for output, r in regressions.items()
        ]
        return np.concatenate(parts)

    variables = next(iter(regressions.values())).inputs
    draws = named_starts(known, variables, [each.values for each in rates.values()], STARTS)
    starts = [start for start in draws if np.isfinite(misses(start) ** 2).all()]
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
            bounds=tuple(np.sort(known.limits.T / start, axis=0)),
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
    given = known.given.value(output, old.inputs, named)
    target = old.target - _whitened(old, [given])[0]
    apply, values = old.whiten, rates.values - given
    if known.given.has_factor(output):
        factor = known.given.factor(output, old.inputs, named)
        apply = partial(_times, old.whiten, factor)
        values = values * factor / (factor**2 + 0.01 * np.mean(factor**2))
    rest = Regression(old.inputs, target, apply, old.count, old.noise_floor)
    slopes = known.given.slopes(output, old.inputs, named)
    nuisance = np.nan_to_num(_whitened(old, slopes[len(slopes) - len(named) :]))
    return Rates(with_nuisance(rest, nuisance), values)


def _times(whiten: Callable, factor: np.ndarray, columns: np.ndarray) -> np.ndarray:
    return whiten(columns * factor)


def _whitened(regression: Regression, columns: list) -> np.ndarray:
    rows = regression.inputs.shape[1]
    full = [np.broadcast_to(column, rows) for column in columns]
    return regression.whiten(np.array(full, float).reshape(len(full), rows))


def named_starts(
    known: Known, variables: np.ndarray, rates: Sequence[np.ndarray], count: int
) -> list[np.ndarray]:
    """Ones, then draws around the sizes of the variables, their inverses and the rates.

    A constant with two bounds is drawn between them, and one with one bound beyond it.
    """
    sizes = [np.sqrt(np.mean(column**2)) or 1.0 for column in variables]
    paces = [np.std(each) / size or 1.0 for each in rates for size in sizes]
    centres = [1.0, *sizes, *np.reciprocal(sizes), *paces]
    random = np.random.default_rng(0)
    shape = (count if known.symbols else 0, len(known.symbols))
    draws = random.choice(centres, shape) * random.lognormal(0, 1, shape)
    draws[count // 2 :] *= random.choice([-1, 1], draws[count // 2 :].shape)
    draws = np.vstack([np.ones(shape[1]), draws])
    for column, (low, high) in zip(draws.T, known.limits, strict=True):
        shares = np.append(0.5, random.uniform(0.02, 0.98, len(column) - 1))
        if np.isfinite(high - low):
            # Positive bounds may lie decades apart.
            column[:] = low * (high / low) ** shares if low > 0 else low + (high - low) * shares
        else:
            column[:] = np.where(column > low, column, low + np.abs(column))
            column[:] = np.where(column < high, column, high - np.abs(column))
    return list(np.where(draws == 0, 1e-3 * np.minimum(np.ptp(known.limits, axis=1), 1), draws))
