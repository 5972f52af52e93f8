"""The time that a fit has left."""

import math
import platform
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
        return _received, (self.remaining, platform.node(), time.time())

    @property
    def remaining(self) -> float:
        return self.deadline - time.monotonic()

    @property
    def expired(self) -> bool:
        return self.remaining <= 0


def _received(remaining: float, machine: str, sent: float) -> Clock:
    # A pickled task may wait for a free process. Another machine's time of day cannot say how long.
    waited = max(time.time() - sent, 0.0) if machine == platform.node() else 0.0
    return Clock.after(remaining - waited)
