"""Choose a few columns out of many, by a beam search that adds one at a time."""

from collections.abc import Callable, Hashable, Sequence
from typing import NamedTuple

import numpy as np

# The beam width: how many subsets of each size are extended.
BEAM_WIDTH = 24
# The most terms that the search adds.
MAX_SIZE = 8
# A column is linearly dependent on the chosen ones if less than this share of its squared length is
# orthogonal to them.
DEPENDENT = 1e-9


class Subset(NamedTuple):
    """Some columns and their score, with what is needed to add another.

    Attributes:
        basis: Orthonormal rows that span the chosen columns.
        left: The part of the target outside them.
        outside: The square of each column's part outside them.
    """

    score: float
    chosen: tuple[int, ...]
    basis: np.ndarray
    left: np.ndarray
    outside: np.ndarray


def best_subsets(
    columns: np.ndarray,
    target: np.ndarray,
    costs: np.ndarray,
    families: Sequence[Hashable],
    score: Callable[[np.ndarray, np.ndarray], np.ndarray],
) -> list[list[tuple[float, tuple[int, ...]]]]:
    """For each size from 1, the best subsets as (score, columns), the best first.

    Args:
        columns: (columns, rows), each of length 1.
        target: (rows,).
        costs: The parameters of each column.
        families: Columns of one family differ only in their inner weights, so of the subsets that
            have the same families only the best is kept.
        score: Of the sums of squares and the numbers of parameters. Lower is better.
    """
    codes = {family: code for code, family in enumerate(dict.fromkeys(families))}
    beam = [Subset(np.inf, (), columns[:0], target, np.ones(len(columns)))]
    found = []
    for _ in range(min(MAX_SIZE, len(target) // 2)):
        left, outside = np.array([s.left for s in beam]), np.array([s.outside for s in beam])
        gains = (left @ columns.T) ** 2 / np.maximum(outside, DEPENDENT)
        squares = np.maximum(np.sum(left**2, axis=1, keepdims=True) - gains, 0)
        spent = np.array([[costs[list(s.chosen)].sum()] for s in beam])
        scores = np.where(outside > DEPENDENT, score(squares, spent + costs), np.inf)
        kept: dict[tuple, tuple[float, Subset, int]] = {}
        for place in np.argsort(scores, axis=None):
            parent, column = divmod(int(place), len(columns))
            if len(kept) == BEAM_WIDTH or not np.isfinite(scores[parent, column]):
                break
            key = tuple(sorted(codes[families[each]] for each in (*beam[parent].chosen, column)))
            kept.setdefault(key, (scores[parent, column], beam[parent], column))
        if not kept:
            break
        beam = _extended(list(kept.values()), columns)
        found.append([(subset.score, subset.chosen) for subset in beam])
    return found


def _extended(steps: list[tuple[float, Subset, int]], columns: np.ndarray) -> list[Subset]:
    new = np.array([columns[c] - (s.basis @ columns[c]) @ s.basis for _, s, c in steps])
    new /= np.linalg.norm(new, axis=1, keepdims=True)
    return [
        Subset(
            float(score),
            (*old.chosen, column),
            np.vstack([old.basis, row]),
            old.left - (old.left @ row) * row,
            old.outside - overlaps**2,
        )
        for (score, old, column), row, overlaps in zip(steps, new, new @ columns.T, strict=True)
    ]
