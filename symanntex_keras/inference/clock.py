"""The time that a fit has left."""

import math
import time
from dataclasses import dataclass


@dataclass(frozen=True)
class Clock:
    """A deadline on the monotonic clock. It is pickled as the time left, for other machines."""

    deadline: float = math.inf

    @classmethod
    def after(cls, seconds: float | None) -> "Clock":
        return cls() if seconds is None else cls(time.monotonic() + seconds)

    def __reduce__(self) -> tuple:
        return Clock.after, (self.remaining,)

    @property
    def remaining(self) -> float:
        return self.deadline - time.monotonic()

    @property
    def expired(self) -> bool:
        return self.remaining <= 0
