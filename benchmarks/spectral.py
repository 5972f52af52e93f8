"""Simulate a suite's partial differential equations by collocation, without the package."""

import numpy as np
import sympy as sp
from numpy.polynomial import chebyshev
from scipy.integrate import solve_ivp

TOLERANCE = 1e-7


def basis(boundary, ends, size):
    """Collocation nodes, and the matrix from values there to a derivative at any points."""
    low, span, n = ends[0], ends[1] - ends[0], np.arange(size | 1)
    nodes = (n + 0.5) / len(n)
    if boundary not in ("periodic", "no-flux"):  # given values at both ends
        nodes = (1 - np.cos(np.pi * n / n[-1])) / 2

    def modes(z, order):
        if boundary == "periodic":
            k, phase = 2 * np.pi * ((n + 1) // 2), order + n % 2
        elif boundary == "no-flux":
            k, phase = np.pi * n, order
        else:
            return chebyshev.chebval(2 * z - 1, chebyshev.chebder(np.eye(len(n)), order, 2)).T
        return k**order * np.cos(np.outer(z, k) + phase * np.pi / 2)

    inverse = np.linalg.inv(modes(nodes, 0))
    return low + span * nodes, lambda x, n: modes((x - low) / span, n) @ inverse / span**n


def along(matrices, values):
    """Apply a matrix along each of the last one or two axes."""
    return values @ matrices[0].T if len(matrices) == 1 else matrices[0] @ values @ matrices[1].T


def right_sides(entry):
    """The states, and each one's rate."""
    rates = [f"{field}_dot" for field in entry["fields"]] * (entry["order"] - 1)
    return entry["fields"] + rates, list(map(sp.sympify, rates + entry["equations"]))


def simulate(entry):
    """The times, the space, and the fields (times, nx[, ny], fields)."""
    boundary, domain = entry["boundary"], entry["domain"]
    space = {
        axis: np.linspace(*domain[axis], n) if np.isscalar(n) else np.array(n, float)
        for axis, n in entry["grid"].items()
    }
    t, (states, laws) = space.pop("t"), right_sides(entry)
    nodes, matrices = zip(*(basis(boundary, domain[a], entry["modes"]) for a in space), strict=True)
    mesh = dict(zip(space, np.meshgrid(*nodes, indexing="ij"), strict=True))
    labels = sorted({s.name for law in laws for s in law.free_symbols} - {*states, *space})
    axes = list(zip(space, nodes, matrices, strict=True))
    slopes = {label: [m(x, label.split("_")[1].count(a)) for a, x, m in axes] for label in labels}
    law = sp.lambdify([*space, *states, *labels], laws)
    firsts = (sp.lambdify(list(space), sp.sympify(text)) for text in entry["start"])
    start = np.array([first(**mesh) + 0 * mesh["x"] for first in firsts])
    moving = isinstance(boundary, list)
    edges = moving and sp.lambdify("t", [sp.sympify(text).diff("t") for text in boundary])

    def change(now, flat):
        values = dict(zip(states, flat.reshape(start.shape), strict=True))
        values |= {label: along(own, values[label.split("_")[0]]) for label, own in slopes.items()}
        result = np.array(law(**mesh, **values))
        if moving:
            result[0, [0, -1]] = edges(now)
        return result.ravel()

    errors = {"rtol": TOLERANCE, "atol": TOLERANCE * np.abs(start).mean()}
    run = solve_ivp(change, domain["t"], start.ravel(), entry["solver"], t, **errors)
    assert run.success, f"{entry['name']}: {run.message}"
    values = run.y.T.reshape(len(t), *start.shape)[:, : len(entry["fields"])]
    reading = [matrix(space[axis], 0) for axis, _, matrix in axes]
    return t, space, np.moveaxis(along(reading, values), 1, -1)
