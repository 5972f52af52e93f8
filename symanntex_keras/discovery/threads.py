"""The numerical setting in which every part of a fit runs, in any process."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache

import numpy as np
from threadpoolctl import ThreadpoolController

# Finding the loaded libraries takes milliseconds, so it is done once.
_controller = cache(ThreadpoolController)


@contextmanager
def steady() -> Iterator[None]:
    """One BLAS thread, and no warnings about the overflows that a search expects.

    The matrices are too small to gain from threads, and sums split among threads would make the
    equations depend on `n_jobs`.
    """
    with _controller().limit(limits=1, user_api="blas"), np.errstate(all="ignore"):
        yield
