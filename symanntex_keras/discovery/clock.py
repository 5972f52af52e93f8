"""The time that a fit has left."""

import math
import time
from dataclasses import dataclass


@dataclass(frozen=True)
class Clock:
    """A deadline on the wall clock, which worker processes share."""

    deadline: float = math.inf

    @classmethod
    def after(cls, seconds: float | None) -> "Clock":
        return cls() if seconds is None else cls(time.time() + seconds)

    @property
    def remaining(self) -> float:
        return self.deadline - time.time()

    @property
    def expired(self) -> bool:
        return self.remaining <= 0
