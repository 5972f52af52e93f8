"""The table of a system's constants."""

from dataclasses import dataclass, replace

import numpy as np


@dataclass(frozen=True)
class ConstantTable:
    """The constants that a refit moves, and the slots in the equations that they fill.

    A slot is one free number as written. It is a fixed multiple of one constant, so a constant
    may appear in several places.

    Attributes:
        values: (constants,).
        loadings: (slots, constants), which turns the constants into the slots' values.
        root: (constants, rank), whose product with its transpose is the constants' covariance.
    """

    values: np.ndarray
    loadings: np.ndarray
    root: np.ndarray

    @classmethod
    def of(cls, slots: np.ndarray) -> "ConstantTable":
        return cls(slots, np.eye(len(slots)), np.zeros((len(slots), 0)))

    def __len__(self) -> int:
        return len(self.values)

    @property
    def errors(self) -> np.ndarray:
        return np.linalg.norm(self.root, axis=1)

    def given(self, index: int, value: float) -> "ConstantTable":
        """The table conditional on one constant's value, which those correlated with it follow."""
        error = np.linalg.norm(self.root[index]) or np.inf
        direction = self.root[index] / error
        shared = self.root @ direction
        values = self.values + shared * (value - self.values[index]) / error
        return replace(self, values=values, root=self.root - np.outer(shared, direction))
