"""Score a method on fields: a suite of known equations, real scratch assays, or large grids."""

import resource
import statistics
import sys
from pathlib import Path

import numpy as np
import sympy as sp
from exact import is_exact
from runner import attempt, entries, generator, options, run_all, show
from scipy.ndimage import gaussian_filter
from shapes import either, respell, skeleton, terms
from spectral import right_sides, simulate

import symanntex_keras as sx

CLOSE = 0.1  # the error allowed in each term
FISHER = either(terms("u, u**2, u_xx"), terms("u, u**2, u*u_xx, u_x**2"))


def symanntex(u, t, space, names, order, seed):
    estimator = sx.SymANNTEx(random_state=seed, verbose=0, order=order)
    estimator.fit(u, t=t, space=space, names=names)
    return estimator.equations_.sympy(), estimator.verdict_


def pysindy(u, t, space, names, order, seed):
    """Cubics times derivatives in the weak form. Messenger and Bortz's loss picks a threshold."""
    import pysindy as ps

    known, blur = np.isfinite(u), [1] * (u.ndim - 1) + [0]
    filled = gaussian_filter(np.nan_to_num(u), blur) / gaussian_filter(1.0 * known, blur)
    axes, u = [*space.values(), t], np.moveaxis(np.where(known, u, filled), 0, -2)
    # The library draws its windows from the global generator.
    np.random.seed(seed)  # noqa: NPY002
    library = ps.WeakPDELibrary(
        ps.PolynomialLibrary(3, include_bias=False),
        derivative_order=4 if len(space) == 1 and len(axes[0]) > 20 else 2,
        spatiotemporal_grid=np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1),
        H_xt=[np.ptp(axis) * max(0.1, 4 / len(axis)) for axis in axes],
        include_bias=True,
        K=300,
    )
    columns, targets = np.asarray(library.fit_transform([u])[0]), library.convert_u_dot_integral(u)
    powers = library.function_library.powers_
    plain = [sp.prod(map(pow, sp.symbols(names), map(int, row))) for row in powers]
    marks = ["".join(map(str.__mul__, space, map(int, counts))) for counts in library.multiindices]
    slopes = [sp.Symbol(f"{name}_{mark}") for mark in marks for name in names]
    rates = [sp.Symbol(f"{name}_dot") for name in names] * (order - 1)
    symbols = [1, *plain, *slopes, *(f * slope for slope in slopes for f in plain), *rates]
    if rates:
        columns = np.c_[columns, targets]
        targets = library.convert_u_dot_integral(np.gradient(u, t, axis=-2))
    sizes = np.linalg.norm(columns, axis=0)

    def best(target):
        a, y = columns / sizes, target / np.linalg.norm(target)
        sweep = [
            ps.STLSQ(threshold, alpha=ridge).fit(a, y).coef_[0]
            for threshold in np.geomspace(1e-3, 2, 25)
            for ridge in (1e-8, 1e-4, 1e-2)
        ]
        full = a @ np.linalg.lstsq(a, y)[0]
        losses = [
            np.linalg.norm(a @ c - full) / np.linalg.norm(full) + np.mean(c != 0) for c in sweep
        ]
        chosen = sweep[int(np.argmin(losses))] / sizes * np.linalg.norm(target)
        return sp.Add(*(float(k) * term for k, term in zip(chosen, symbols, strict=True) if k))

    return rates + [best(y) for y in np.asarray(targets).T], ""


METHODS = {"symanntex": symanntex, "pysindy": pysindy}


def stored(path):
    with np.load(path.with_suffix(".npz")) as file:
        return file["t"], {"x": file["x"]}, np.atleast_3d(file["u"].astype(float))


def compare(found, truth, samples, random):
    """Whether an equation has the true terms, and whether each is also close to its values."""
    found = found.xreplace({s: sp.Symbol(s.name) for s in found.free_symbols})
    expanded = (sp.expand(respell(e), power_exp=False, log=False) for e in (found, truth))
    have, want = (sorted(sp.Add.make_args(e), key=lambda t: str(skeleton(t))) for e in expanded)
    if list(map(skeleton, have)) != list(map(skeleton, want)):
        return False, False
    symbols = sorted(truth.free_symbols, key=str)
    points = np.array(
        [random.choice(samples.get(s.name, np.linspace(-1, 1)), 600) for s in symbols]
    )
    if not is_exact(found, truth, symbols, points.T):
        return False, False
    pairs = (sp.lambdify(symbols, pair)(*points) for pair in zip(have, want, strict=True))
    return True, all(np.linalg.norm(a - b) <= CLOSE * np.linalg.norm(b) for a, b in pairs)


def judge(entry, simulation, seed, args):
    (t, space, clean), names = simulation, entry["fields"]
    random, label = generator(seed, entry["name"]), f"{entry['name']:24} seed {seed}"
    spread = clean.reshape(-1, len(names)).std(axis=0)
    u = clean + args.noise * spread * random.standard_normal(clean.shape)
    u[random.random(u.shape[:-1]) < entry.get("missing", 0)] = np.nan
    result, seconds = attempt(label, METHODS[args.method], u, t, space, names, entry["order"], seed)
    if result is None:
        return False, False, "", seconds
    samples = space | {name: clean[..., index].ravel() for index, name in enumerate(names)}
    pairs = zip(map(sp.sympify, result[0]), right_sides(entry)[1], strict=True)
    form, exact = np.all([compare(*pair, samples, random) for pair in pairs], axis=0)
    show(label, {"exact": exact, "form": form}, seconds, result[1], result[0][-len(names) :])
    return exact, form, result[1], seconds


def suite(args):
    cases = [
        (entry, stored(args.folder / entry["file"]) if "file" in entry else simulate(entry))
        for entry in entries(args.suite, args.only)
    ]
    rows = run_all(judge, ((*case, seed, args) for seed in args.seeds for case in cases), args.jobs)
    exact, form, verdicts, seconds = map(np.array, zip(*rows, strict=True))
    sure = verdicts == "determined"
    print(
        f"{args.method}, noise {args.noise}, {len(rows)} fits: exact {exact.sum()} "
        f"({exact.mean():.0%}), true terms {form.sum()}; determined {sure.sum()}, of them exact "
        f"{exact[sure].sum()} and with the true terms {form[sure].sum()}; "
        f"median {statistics.median(seconds):.2f} s"
    )


def assays(args):
    def one(path):
        t, space, u = stored(path)
        (found, verdict), seconds = attempt(
            path.stem, METHODS[args.method], u, t, space, ["u"], 1, 0
        )
        show(path.stem, {"accepted": FISHER(found)}, seconds, verdict, found)
        return FISHER(found), verdict == "determined" and not FISHER(found)

    rows = run_all(one, ((path,) for path in sorted(args.folder.glob("scratch-*.npz"))))
    print("{} assays: accepted law {}, wrong and determined {}".format(len(rows), *np.sum(rows, 0)))


def grids(args):
    """Decaying modes of u_t = 0.02 (u_xx + u_yy) - 0.3 u_x, on ever finer grids."""
    random = np.random.default_rng(args.seeds[0])
    modes = [(*random.integers(-6, 7, 2), random.uniform(0, 7)) for _ in range(12)]
    for times, places in ((43, 55), (93, 119), (200, 256)):
        t, x = np.linspace(0, 2, times), np.linspace(0, 2 * np.pi, places)
        u = np.zeros((times, places, places))
        for row, now in zip(u, t, strict=True):
            for a, b, phase in modes:
                wave = np.cos(a * (x[:, None] - 0.3 * now) + b * x + phase)
                row += np.exp(-0.02 * (a * a + b * b) * now) * wave
        u += args.noise * u.std() * random.standard_normal(u.shape)
        label, space = f"{u.size:10,} cells", {"x": x, "y": x}
        (found, verdict), seconds = attempt(label, symanntex, u, t, space, ["u"], 1, 0)
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
        show(label, {}, seconds, f"{peak:.2f} GB {verdict}", found)


def main():
    parser = options(__doc__)
    add = parser.add_argument
    add("suite", help="a suite's file, `assays` or `grids`")
    add("--folder", type=Path, default=Path(), help="holds published fields: t, x and u in .npz")
    add("--method", choices=METHODS, default="symanntex")
    add("--noise", type=float, default=0.01, help="as a share of each field's standard deviation")
    args = parser.parse_args()
    {"assays": assays, "grids": grids}.get(args.suite, suite)(args)


if __name__ == "__main__":
    sys.exit(main())
