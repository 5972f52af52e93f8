"""Whether a formula has exactly the true form, however it is spelled."""

import numpy as np
import sympy as sp
from scipy.optimize import least_squares

MATCH = 1e-6  # relative RMS error that only the true form can reach on clean values
VANISHED = 1e-3  # a constant that shrinks this much in the refit was needless
LONGEST = 150  # operations


def loosened(expression):
    """Put a symbol for each coefficient and fractional exponent, and give their values too."""
    starts, exponents = {}, []

    def constant(value):
        symbol = sp.Dummy(real=True)
        starts[symbol] = float(value)
        return symbol

    def total(node):
        return sp.Add(*map(term, sp.Add.make_args(node)))

    def term(node):
        number, rest = node.as_independent(*node.free_symbols, as_Add=False)
        if not node.free_symbols:
            return constant(node)
        return constant(number) * sp.Mul(*map(factor, sp.Mul.make_args(rest)))

    def factor(node):
        if node.is_Symbol:
            return node
        if node.is_Add:
            return total(node)
        if not node.is_Pow:
            return node.func(*map(total, node.args))
        base, power = node.args
        if power.free_symbols:
            return sp.exp(total(power * sp.log(base)))
        base = term(base) if base.is_Mul else factor(base)
        if float(2 * power) % 1 == 0:
            return base ** sp.nsimplify(power)
        exponents.append(constant(power))
        return base ** exponents[-1]

    return total(expression), starts, exponents


def has_kink(expression):
    """An abs or a sign that does more than keep a root or a logarithm real."""
    guards = [p.base for p in expression.atoms(sp.Pow) if not p.exp.is_number or float(p.exp) % 1]
    guards += [call.args[0] for call in expression.atoms(sp.log)]
    return any(not any(g.has(kink) for g in guards) for kink in expression.atoms(sp.Abs, sp.sign))


def is_exact(found, truth, symbols, points, relative=False):
    """Refit the constants on clean values: the error must vanish, and no constant with it.

    A fitted exponent such as 2.03 does not pass for 2, nor 0.48 for a square root.
    With `relative`, each point counts by its own size.
    """
    if found == 0 or truth == 0:
        return found == truth
    if sp.count_ops(found) > LONGEST or (has_kink(found) and not truth.has(sp.Abs, sp.sign)):
        return False
    form, starts, exponents = loosened(found)
    first = np.array(list(starts.values()))
    function = sp.lambdify([*symbols, *starts], form, ["scipy", "numpy"])
    with np.errstate(all="ignore"):
        want = sp.lambdify(symbols, truth, ["scipy", "numpy"])(*points.T) + 0 * points[:, 0]
        size = np.where(np.isfinite(want), np.abs(want), np.inf)
        kept = size <= np.quantile(size[np.isfinite(size)], 0.95)  # away from poles
        points, want = points[kept], want[kept]
        scale = np.abs(want) * np.sqrt(len(want)) if relative else np.linalg.norm(want)

        def errors(shares):
            have = np.real(function(*points.T, *(first * shares)))
            return np.nan_to_num((have - want) / scale, nan=1, posinf=1, neginf=1)

        tight = dict.fromkeys(("xtol", "ftol", "gtol"), 1e-14)
        fit = least_squares(errors, np.ones(len(first)), method="lm", max_nfev=3000, **tight)
    values = dict(zip(starts, first * fit.x, strict=True))
    shares = np.abs(fit.x)
    return bool(
        np.linalg.norm(fit.fun) < MATCH
        and shares.min() > VANISHED * max(shares.max(), 1)
        and all(abs(2 * values[power] - round(2 * values[power])) > 1e-4 for power in exponents)
    )
