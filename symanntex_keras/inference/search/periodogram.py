"""Frequencies of a periodic drive, which lie too close together for a fixed list."""

from collections.abc import Iterable, Sequence

import numpy as np

from symanntex_keras.inference.numerics import inverse_root, local_maxima
from symanntex_keras.inference.search.regression import Rates, Regression
from symanntex_keras.inference.search.vocabulary import Vocabulary, extended, monomials, wave
from symanntex_keras.inference.terms.canonical import COS, SIN
from symanntex_keras.inference.terms.derivatives import evaluate_products
from symanntex_keras.inference.terms.forms import Product

# How many of a periodogram's highest peaks are added to the vocabulary.
PEAKS = 3


def with_waves(
    vocabulary: Vocabulary, rates: Iterable[Rates], usable: Sequence[int], time: int
) -> Vocabulary:
    """Add the sinusoids in the input `time` that best explain the residuals of polynomials."""
    operator = next((op for op in (SIN, COS) if op in vocabulary.operators), None)
    found: list[Product] = []
    if operator is None:
        return vocabulary
    for each in rates:
        others = [index for index in usable if index != time]
        for rate, phase in _peaks(each.regression, time, [monomials(others, d) for d in (1, 3)]):
            found.append(wave(time, rate, phase - np.pi / 2 * (operator is COS), operator))
    return extended(vocabulary, found, usable)._replace(factors=vocabulary.factors + found)


def _peaks(
    regression: Regression, time: int, backgrounds: list[list[Product]]
) -> list[tuple[float, float]]:
    """The rate and phase of the highest peaks of the periodogram, against each background."""
    times = regression.inputs[time]
    rates = np.pi / 2 / (np.ptp(times) or 1.0) * np.arange(2, 1.3 * len(times))
    angles = np.outer(rates, times).astype("float32")
    pairs = np.stack([regression.whiten(f(angles).astype(float)) for f in (np.sin, np.cos)], 1)
    peaks = []
    for background in backgrounds:
        columns = regression.whiten(evaluate_products(background, regression.inputs))
        basis = inverse_root(columns).T @ columns
        outside = pairs - (pairs @ basis.T) @ basis
        pulls = outside @ regression.target
        weights = (np.linalg.pinv(outside @ outside.transpose(0, 2, 1)) @ pulls[..., None])[..., 0]
        gains = np.sum(weights * pulls, axis=1)
        tops = sorted(local_maxima(gains), key=lambda top: -gains[top])[:PEAKS]
        peaks += [(float(rates[top]), float(np.arctan2(*weights[top, ::-1]))) for top in tops]
    return peaks
