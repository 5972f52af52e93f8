"""Speed as ratios: against an earlier release, against the peers, and as the data grow.

Each side is timed in a fresh process of its own, one after the other. Imports are counted only
in the cold command.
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

import sets
import structures
from cases import load
from methods import METHODS
from runner import SUITES, entries, run_all
from score import exact

HERE = Path(__file__).resolve().parents[1]
SLOW_SETS = ("pendulum", "spring", "bacteria", "silverbox", "heaters")
COLD_REPEATS = 3
PEERS = {"pysindy": "pysindy", "operon": "pyoperon.sklearn"}


def apart(function, *arguments, checkout=HERE):
    """Call a function in a fresh process, which imports the package from `checkout`."""
    context = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(1, context, _use, (checkout,)) as process:
        return process.submit(run_all, function, [arguments]).result()[0]


def _use(checkout):
    sys.path.insert(0, str(checkout))
    import symanntex_keras

    if not Path(symanntex_keras.__file__).is_relative_to(checkout):
        raise ImportError(f"{checkout} is not a checkout of symanntex-keras.")
    import_module("symanntex_keras.inference.estimator")


def timed(name, function, *arguments):
    """A call's time and result. Its CPU time is printed too, to show up a busy machine."""
    start, cpu = time.perf_counter(), time.process_time()
    result = function(*arguments)
    taken = time.perf_counter() - start
    print(f"  {name:18} {taken:6.2f} s (CPU {time.process_time() - cpu:.2f} s)", flush=True)
    return taken, result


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


def measured_seconds(folder, seed):
    cases = {name: getattr(sets, name)(folder) for name in SLOW_SETS}
    return [timed(name, case.fit, seed)[0] for name, case in cases.items()]


def hidden_seconds(seed):
    suite = entries(SUITES / "hidden.json")
    runs = [structures.measure(entry, 0.01, seed)[0][:-1] for entry in suite]
    pairs = zip(suite, runs, strict=True)
    return [timed(entry["name"], structures.fit, entry, own, seed)[0] for entry, own in pairs]


def compare(what, ours, theirs):
    print(f"{what}: {ours:.2f} s against {theirs:.2f} s, {theirs / ours:.2f} times as fast")


def real(args):
    now, before = (
        apart(measured_seconds, args.data, args.seed, checkout=c) for c in (HERE, args.old)
    )
    compare("Five measured sets, total, against the release", sum(now), sum(before))


def peer(method, suite, noise, args):
    data = SUITES / f"{suite}.json", args.seed, noise
    medians = (statistics.median(apart(suite_seconds, m, *data)) for m in ("symanntex", method))
    compare(f"{suite}.json, median, against {method}", *medians)


def odebench(args):
    data = "symanntex", args.odebench, args.seed, 0.01
    slowest = (max(apart(suite_seconds, *data, checkout=c)) for c in (HERE, args.old))
    compare("ODEBench, slowest fit, against the release", *slowest)


def python(checkout, *arguments):
    environment = os.environ | {"PYTHONPATH": str(checkout)}
    command = [sys.executable, *map(str, arguments)]
    return subprocess.run(command, cwd=checkout, env=environment, check=True, capture_output=True)


def cold(args):
    def fit(checkout):
        start = time.perf_counter()
        python(checkout, "-m", "symanntex_cli", "fit", args.data / "hudson-bay-lynx-hare.csv")
        return time.perf_counter() - start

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


def growth(measure, sizes, args):
    costs = [apart(with_memory, measure, size, args.seed) for size in sizes]
    for size, (taken, outcome, added) in zip(sizes, costs, strict=True):
        print(f"  {size:5}: {taken:6.1f} s, {added:4.0f} MB added, {outcome}")
    small, large = costs
    print(
        f"{measure}, {sizes[1]} against {sizes[0]}: {large[0] / small[0]:.1f} times the time, "
        f"{large[2] / small[2]:.1f} times the added memory"
    )


def hidden(args):
    paper = SUITES / "paper.json"
    (lorenz,) = apart(suite_seconds, "symanntex", paper, args.seed, 0.01, False, "lorenz")
    median = statistics.median(apart(hidden_seconds, args.seed))
    print(f"hidden.json, median: {median:.1f} s, {median / lorenz:.1f} times Lorenz from times")


# Each measure, and the paths that it needs.
MEASURES = {
    "measured": (real, ["old", "data"]),
    "pysindy": (partial(peer, "pysindy", "paper", 0.01), []),
    "operon": (partial(peer, "operon", "nested", 0.001), []),
    "odebench": (odebench, ["old", "odebench"]),
    "cold": (cold, ["old", "data"]),
    "imports": (imports, []),
    "states": (partial(growth, "fit_lorenz96", (10, 50)), []),
    "runs": (partial(growth, "fit_runs", (100, 1000)), []),
    "hidden": (hidden, []),
}


def main():
    def path(text):
        return Path(text).resolve()

    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("measures", nargs="+", choices=MEASURES)
    add("--old", type=path, help="a checkout of release 0.1.0")
    add("--data", type=path, help="the folder of sets.py's files")
    add("--odebench", type=path, help="ODEBench's systems, as JSON")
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
