"""Switch off each heuristic in turn, and print the cases that are lost and gained.

Each is tried on those cases that reach its code. This forks, and so needs Linux or macOS.
"""

import cProfile
import multiprocessing
import re
import sys
import tempfile
import time
import warnings
from importlib import import_module
from pathlib import Path
from typing import NamedTuple

import sample
from edits import copy_with
from heuristics import HEURISTICS
from runner import options

# One or two quick cases of every suite, and of the real data.
QUICK = [
    "paper/pendulum",
    "generative/washboard",
    "fields/dynamo",
    "single-run/lorenz-settling",
    "nested/sigmoid-neurons",
    "more-nested/log-drag",
    "fields-nested/stretched-string",
    "wide-nested/chirp",
    "times/coulomb-friction",
    "odebench/odebench-13",
    "noisy/odebench-27",
    "textbook/logistic/all",
    "more-textbook/falling/all",
    "driven/bolus",
    "driven/dead-time",
    "hidden/lagging-sensor",
    "more-structures/own-clearance",
    "applied/langmuir",
    "feynman/I.34.1",
    "measured/lynx_hare",
    "measured/orange",
    "measured/influenza",
    "measured/puromycin",
]
# What the forked processes inherit.
TRIALS = {}


class Outcome(NamedTuple):
    right: bool
    verdict: str
    seconds: float
    text: str
    called: frozenset = frozenset()


def outcome(name, before=None, traced=False):
    """One fit. Equations that were judged before are not judged again."""
    trial, profile, start = TRIALS[name], cProfile.Profile(), time.process_time()
    try:
        estimator = profile.runcall(trial.fit) if traced else trial.fit()
        seconds, text = time.process_time() - start, str(estimator.equations_)
        right = before.right if before and before.text == text else bool(trial.is_right(estimator))
    except Exception as error:
        return Outcome(False, "failed", time.process_time() - start, repr(error))
    codes = (entry.code for entry in profile.getstats() if not isinstance(entry.code, str))
    called = frozenset((Path(code.co_filename).stem, code.co_name) for code in codes)
    return Outcome(right, estimator.verdict_, seconds, text, called)


def without(heuristics, cases, traced=False):
    """The outcomes with some heuristics off. `cases` has each one's earlier outcome, or None."""
    with tempfile.TemporaryDirectory() as folder:
        copy_with([HEURISTICS[name] for name in heuristics], folder)
        for module in [name for name in sys.modules if name.startswith("symanntex_keras")]:
            del sys.modules[module]
        sys.path.insert(0, folder)
        import_module("symanntex_keras.discovery.estimator")
        return {name: outcome(name, before, traced) for name, before in cases.items()}


def reaching(heuristic, traces):
    edit = HEURISTICS[heuristic]
    needed = {(edit.module, function) for function in edit.functions()}
    return [name for name, traced in traces.items() if needed & traced.called]


def summary(heuristic, now, before):
    def changed(test):
        return [name for name in now if test(now[name]) and not test(before[name])]

    changes = {
        "loses": changed(lambda each: not each.right),
        "gains": changed(lambda each: each.right),
        "wrongly determined": changed(lambda each: not each.right and each.verdict == "determined"),
        "no longer determined": changed(lambda each: each.right and each.verdict != "determined"),
    }
    ratio = sum(now[name].seconds for name in now) / (sum(before[n].seconds for n in now) or 1)
    lists = "".join(f"; {word} {' '.join(names)}" for word, names in changes.items() if names)
    return f"{heuristic}: {len(now)} cases, {ratio:.2f} times the time{lists}"


def main():
    parser = options(__doc__)
    add = parser.add_argument
    add("--heuristics", default="", help="regular expression on their names")
    for path in ("data", "odebench", "feynman"):
        add(f"--{path}", type=Path, help="as for the script that scores it")
    args = parser.parse_args()
    warnings.simplefilter("ignore")
    keep = re.compile(args.only).search if args.only else QUICK.__contains__
    chosen = [name for name in HEURISTICS if re.search(args.heuristics, name)]
    import_module("symanntex_keras.discovery.estimator")
    for seed in args.seeds:
        trials = sample.trials(seed, args.data, args.odebench, args.feynman, keep)
        TRIALS.update((trial.name, trial) for trial in trials)
        with multiprocessing.get_context("fork").Pool(args.jobs, maxtasksperchild=1) as pool:
            both = [([], dict.fromkeys(TRIALS), traced) for traced in (False, True)]
            before, traces = pool.starmap(without, both, chunksize=1)
            cases = ({name: before[name] for name in reaching(each, traces)} for each in chosen)
            tasks = [
                pool.apply_async(without, ([h], c)) for h, c in zip(chosen, cases, strict=True)
            ]
            for heuristic, task in zip(chosen, tasks, strict=True):
                print(summary(heuristic, task.get(), before), flush=True)


if __name__ == "__main__":
    main()
