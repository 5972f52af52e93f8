"""Speed as ratios: against an earlier release, against the peers, and as the data grow.

Each side is timed in a fresh process of its own, by processor time. Two releases take turns case by
case, so that a change in the machine's pace affects both. Imports count only in the cold command.
"""

import argparse
import multiprocessing
import os
import resource
import statistics
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from importlib import import_module
from pathlib import Path
from unittest.mock import patch

import formulas
import given
import sets
from cases import load
from methods import METHODS
from runner import SUITES, attempt, entries, run_all
from score import exact

HERE = Path(__file__).resolve().parents[1]
COLD_REPEATS = 5
PEERS = {"pysindy": "pysindy", "operon": "pyoperon.sklearn"}


def process_for(checkout):
    """A fresh process, which imports the package from `checkout`."""
    return ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), _use, (checkout,))


def call(process, function, *arguments):
    return process.submit(run_all, function, [arguments]).result()[0]


def apart(function, *arguments, checkout=HERE):
    with process_for(checkout) as process:
        return call(process, function, *arguments)


def _use(checkout):
    sys.path.insert(0, str(checkout))
    import symanntex_keras

    if not Path(symanntex_keras.__file__).is_relative_to(checkout):
        raise ImportError(f"{checkout} is not a checkout of symanntex-keras.")
    symanntex_keras.SymANNTEx()


def timed(name, function, *arguments):
    """A call's processor time, and its result."""
    start = time.process_time()
    result = function(*arguments)
    taken = time.process_time() - start
    print(f"  {name:18} {taken:6.2f} s", flush=True)
    return taken, result


def fit_seconds(name, function, *arguments):
    """The time that a call spends in the estimator's `fit`, even if that fails."""
    from symanntex_keras import SymANNTEx

    times, fit = [], SymANNTEx.fit

    def timed_fit(*data, **keywords):
        start = time.process_time()
        try:
            return fit(*data, **keywords)
        finally:
            times.append(time.process_time() - start)

    with patch.object(SymANNTEx, "fit", timed_fit):
        attempt(name, function, *arguments)
    return sum(times)


def suite_seconds(method, path, seed, noise, derivatives=True, only=""):
    """Each fit's time. The share of exact ones is printed, and a peer's import is not counted."""
    if method in PEERS:
        import_module(PEERS[method])
    times, right = [], 0
    for case in load(path, seed, noise, derivatives, lambda name: name.startswith(only)):
        taken, (found, _) = timed(case.name, METHODS[method], case, seed)
        times.append(taken)
        right += exact(case, found)
    print(f"  {method}: {right} of {len(times)} exact", flush=True)
    return times


def real_sets(args):
    return [(make.__name__, _fit_set, make, args.data) for make in sets.TOPICS]


def given_models(args):
    return [(each["name"], given.simulated, each) for each in entries(SUITES / "given.json")]


def all_formulas(args):
    suite = [*entries(SUITES / "applied-formulas.json"), *entries(args.feynman)]
    return [(each["name"], _fit_formula, each) for each in suite]


def _fit_set(make, folder, seed):
    make(folder).fit(seed)


def _fit_formula(entry, seed):
    formulas.fitted(formulas.draw(entry, seed), entry, seed)


def compare(what, ours, theirs):
    print(f"{what}: {ours:.2f} s against {theirs:.2f} s, {theirs / ours:.2f} times as fast")


def against_release(cases, share, what, args):
    """The total time of the slowest `share` of the cases, on each side."""
    rows = []
    with process_for(HERE) as now, process_for(args.old) as before:
        for case in cases(args):
            rows.append([call(side, fit_seconds, *case, args.seed) for side in (now, before)])
            print("  {:18} {:6.2f} s against {:6.2f} s".format(case[0], *rows[-1]), flush=True)
    totals = (sum(sorted(own)[-round(share * len(rows)) :]) for own in zip(*rows, strict=True))
    compare(f"{what}, against the release", *totals)


def peer(method, suite, noise, args):
    data = SUITES / f"{suite}.json", args.seed, noise
    medians = (statistics.median(apart(suite_seconds, m, *data)) for m in ("symanntex", method))
    compare(f"{suite}.json, median, against {method}", *medians)


def python(checkout, *arguments):
    # An installed package has its bytecode, so the first call writes that for the later ones.
    environment = os.environ | {"PYTHONPATH": str(checkout), "PYTHONDONTWRITEBYTECODE": ""}
    command = [sys.executable, *map(str, arguments)]
    return subprocess.run(command, cwd=checkout, env=environment, check=True, capture_output=True)


def cold(args):
    def fit(checkout):
        start = sum(os.times()[2:4])
        python(checkout, "-m", "symanntex_cli", "fit", args.data / "hudson-bay-lynx-hare.csv")
        return sum(os.times()[2:4]) - start

    now, before = zip(*((fit(HERE), fit(args.old)) for _ in range(COLD_REPEATS)), strict=True)
    compare("Cold fit of the lynx and hare, median", *map(statistics.median, (now, before)))


def imports(args):
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "decay.json"
        save = "import sys, symanntex_keras as sx; sx.Equations('-x', 'x').save(sys.argv[1])"
        python(HERE, "-c", save, path)
        exports = (f"export --to {form}" for form in ("text", "latex", "python"))
        for line in ("simulate --start 1 --until 1", *exports):
            command, *rest = line.split()
            log = python(
                HERE, "-X", "importtime", "-m", "symanntex_cli", command, path, *rest
            ).stderr
            loaded = {row.rpartition(b"|")[2].strip().split(b".")[0] for row in log.splitlines()}
            print(f"{line}: {'LOADS' if b'tensorflow' in loaded else 'no'} TensorFlow")


def with_memory(measure, *arguments):
    """A measure of scale.py, and the megabytes that it added to the process at its peak."""
    import scale

    before = scale.megabytes()
    result = getattr(scale, measure)(*arguments)
    return *result, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024 - before


def size(measure, count, args):
    """The time and the memory of one large fit, on both sides."""
    for side, checkout in (("now", HERE), ("release", args.old)):
        taken, outcome, added = apart(with_memory, measure, count, args.seed, checkout=checkout)
        print(f"{measure} of {count}, {side}: {taken:.1f} s, {added:.0f} MB added, {outcome}")


# Each measure, and the paths that it needs.
MEASURES = {
    "measured": (partial(against_release, real_sets, 1, "The real sets"), ["old", "data"]),
    "given": (partial(against_release, given_models, 1, "given.json"), ["old"]),
    "tail": (partial(against_release, all_formulas, 0.1, "Slow formulas"), ["old", "feynman"]),
    "pysindy": (partial(peer, "pysindy", "paper", 0.01), []),
    "operon": (partial(peer, "operon", "nested", 0.001), []),
    "cold": (cold, ["old", "data"]),
    "imports": (imports, []),
    "states": (partial(size, "fit_lorenz96", 50), ["old"]),
    "runs": (partial(size, "fit_runs", 1000), ["old"]),
    "rows": (partial(size, "fit_rows", 10**6), ["old"]),
}


def main():
    def path(text):
        return Path(text).resolve()

    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("measures", nargs="+", choices=MEASURES)
    add("--old", type=path, help="a checkout of release 0.2.0")
    add("--data", type=path, help="the folder of sets.py's files")
    add("--feynman", type=path, help="the Feynman formulas, as JSON")
    add("--seed", type=int, default=0)
    args = parser.parse_args()
    for name in args.measures:
        for needed in MEASURES[name][1]:
            if getattr(args, needed) is None or not getattr(args, needed).exists():
                parser.error(f"{name} needs --{needed} with a path that exists")
    for name in args.measures:
        MEASURES[name][0](args)


if __name__ == "__main__":
    main()
