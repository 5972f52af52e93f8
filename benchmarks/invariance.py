"""Fit each real set again with its runs and columns reversed, and in other units.

Neither should change the choice, or any probability by more than a little.
"""

import re
from dataclasses import replace
from pathlib import Path

import numpy as np
from runner import attempt, options, run_all
from sets import TOPICS

# The factors on the columns in turn, and on the time.
FACTORS, CLOCK = (7.3, 0.04, 260.0, 0.6, 19.0), 60.0
# Angles and absolute temperatures have no other scale.
FIXED = {"pendulum": [0], "ball_and_beam": [1]}
# Amounts that flow into one another share their unit, and so do the temperatures of such heat.
TOGETHER = ("pinene", "mesotrione", "heaters")
CLOSE = 0.05


def each_run(function, value):
    return list(map(function, value)) if isinstance(value, list) else function(value)


def width(value):
    return np.shape(value[0] if isinstance(value, list) else value)[1]


def reordered(data, _):
    """The runs, the states and the inputs, each from last to first."""
    data = {key: each[::-1] if isinstance(each, list) else each for key, each in data.items()}
    inputs = width(data["u"]) if "u" in data else 0
    data["names"] = data["names"][inputs:] + data["names"][:inputs]
    columns = (key for key in ("x", "u") if key in data)
    return data | {key: each_run(lambda run: run[:, ::-1], data[key]) for key in columns}


def rescaled(data, name):
    factors = np.full(len(FACTORS), FACTORS[0]) if name in TOGETHER else np.array(FACTORS)
    factors[FIXED.get(name, [])] = 1.0
    data = data | ({"t": each_run(lambda run: CLOCK * run, data["t"])} if "t" in data else {})
    for key in (key for key in ("x", "u", "y") if key in data):
        own, factors = np.split(factors, [width(data[key])])
        data[key] = each_run(lambda run, own=own: run * own, data[key])
    return data


def judge(make, seed, folder):
    """For each change, whether the choice stays, and the largest change of a probability."""
    case, name, rows = make(folder), make.__name__, []
    before = case.fit(seed).candidates_
    for change in (reordered, rescaled):
        fitted = attempt(name, replace(case, data=change(case.data, name)).fit, seed).result
        after = fitted.candidates_ if fitted else [replace(before[0], size=0, probability=0)]
        one, other = before[0], after[0]
        same = (one.name, one.size) == (other.name, other.size)
        same &= bool(np.isclose(one.error, other.error, rtol=CLOSE))
        shift = max(abs(a.probability - b.probability) for a, b in zip(before, after, strict=False))
        print(f"{name:15} {change.__name__:9} {shift:.3f}", "" if same else "OTHER", flush=True)
        rows.append([same, shift])
    return rows


def main():
    parser = options(__doc__)
    parser.add_argument("folder", type=Path, help="holds the files that sets.py names")
    args = parser.parse_args()
    chosen = [make for make in TOPICS if re.search(args.only, make.__name__)]
    tasks = ((make, seed, args.folder) for seed in args.seeds for make in chosen)
    changes = np.transpose(run_all(judge, tasks, args.jobs), (1, 2, 0))
    for label, (same, shifts) in zip(("Reordered", "Rescaled"), changes, strict=True):
        print(
            f"{label}: of {len(same)} fits, {same.sum():.0f} keep their choice, and "
            f"{np.sum(shifts <= CLOSE)} their probabilities to {CLOSE}; at most {shifts.max():.2f}"
        )


if __name__ == "__main__":
    main()
