"""What the scoring scripts share: their options, and how they run, time and print a case.

With NO_LIBRARY=1 in the environment, the estimator has no library of laws.
"""

import argparse
import json
import os
import re
import time
import warnings
from contextlib import ExitStack
from importlib import import_module
from pathlib import Path
from typing import Any, NamedTuple
from unittest.mock import patch

import numpy as np
import sympy as sp
from joblib import Parallel, delayed

SUITES = Path(__file__).parent / "suites"


class Attempt(NamedTuple):
    result: Any  # None if it failed
    seconds: float


def options(description):
    """A parser with the options of every script."""
    parser = argparse.ArgumentParser(description=description)
    add = parser.add_argument
    add("--seeds", type=int, nargs="+", default=[0])
    add("--only", default="", help="regular expression on case names")
    add("--jobs", type=int, default=1, help="fits at a time; more than one distorts the seconds")
    return parser


def entries(path, only=""):
    """A suite's entries, each with a name. ODEBench's have only a number."""
    suite = json.loads(Path(path).read_text())
    named = ({"name": f"odebench-{entry.get('id')}"} | entry for entry in suite)
    return [entry for entry in named if re.search(only, entry["name"])]


def generator(seed, name):
    """Random numbers of a case's own, whichever other cases are run."""
    return np.random.default_rng([seed, *name.encode()])


def run_all(function, tasks, jobs=1):
    """Call a function with each tuple of arguments, and without warnings."""
    rows = Parallel(jobs, batch_size=1)(delayed(_quietly)(function, *task) for task in tasks)
    if not rows:
        raise SystemExit("There is no such case.")
    return rows


def attempt(label, function, *arguments, **keywords):
    """Time a call. A failure is printed, and loses its case but not the whole run."""
    import_module("symanntex_keras").SymANNTEx()  # Its import is no part of the first fit's time.

    start = time.perf_counter()
    try:
        result = function(*arguments, **keywords)
    except ImportError:
        raise
    except Exception as error:
        print(f"{label} FAILED {error!r:.200}", flush=True)
        result = None
    return Attempt(result, time.perf_counter() - start)


def show(label, marks, seconds, verdict, found):
    """Print a case's row, with the first letter of each mark that it earned."""
    letters = "".join(mark[0].upper() if earned else "-" for mark, earned in marks.items())
    lines = [str(sp.N(e, 3)) for e in found] if isinstance(found, list) else str(found).splitlines()
    print(f"{label} {letters} {seconds:5.1f}s {verdict} {' | '.join(lines):.240}", flush=True)


def _quietly(function, *arguments):
    with warnings.catch_warnings(action="ignore"), ExitStack() as stack:
        # An environment variable reaches the workers too.
        if os.environ.get("NO_LIBRARY"):
            stack.enter_context(patch("symanntex_keras.inference.pipeline.options.built_in", tuple))
        return function(*arguments)
