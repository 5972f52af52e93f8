"""Compare equations by their terms alone, with every constant left out."""

import numpy as np
import sympy as sp
from scipy.optimize import least_squares

POWER = sp.Symbol("p")  # any exponent that is not a multiple of a half
WORDS = "Symbol Integer sin cos exp log sqrt sign Abs"
NAMES = {name: getattr(sp, name) for name in WORDS.split()}


def skeleton(node):
    if node.is_number:
        return sp.S.One
    if node.is_Symbol:
        return sp.Symbol(node.name)
    if node.is_Pow and node.exp.is_number:
        base = (
            node.base.args[0]
            if isinstance(node.base, sp.Abs) and float(node.exp) % 1
            else node.base
        )
        return skeleton(base) ** (sp.nsimplify(node.exp) if float(2 * node.exp) % 1 == 0 else POWER)
    parts = map(skeleton, node.args)
    return sp.Add(*set(parts)) if node.is_Add else node.func(*parts)


def respell(expression):
    """Spell log(K/|x|) as log K - log x, and 1/(1 + K/c) as c/(c + K)."""
    plain = expression.doit().replace(
        sp.log, lambda z: sp.expand_log(sp.log(z.replace(sp.Abs, lambda w: w)), force=True)
    )
    return plain.replace(
        lambda z: z.is_Pow and z.exp == -1 and z.base.is_Add, lambda z: 1 / sp.together(z.base)
    )


def shapes(expression):
    """The skeleton of each term, as a list, since two terms may share one."""
    expanded = sp.expand(respell(expression), power_exp=False, log=False)
    return [skeleton(term) for term in sp.Add.make_args(expanded) if term != 0]


def size(found):
    return sum(len(shapes(expression)) for expression in found)


def terms(*equations):
    """A test for equations written as "needed, terms | optional, terms"."""

    def read(text):
        return {sp.parse_expr(part, global_dict=NAMES) for part in text.split(",") if part.strip()}

    def matches(expression, text):
        needed, optional = map(read, text.partition("|")[::2])
        have = shapes(expression)
        return len(have) == len(set(have)) and needed <= set(have) <= needed | optional

    return lambda found: len(found) == len(equations) and all(map(matches, found, equations))


def either(*laws):
    return lambda found: any(law(found) for law in laws)


def matrix(found, names, at=0.0):
    """The Jacobian in the named states, where every variable has the value `at`."""
    symbols = {symbol.name: symbol for expression in found for symbol in expression.free_symbols}
    slopes = sp.Matrix([e.doit() for e in found]).jacobian(
        [symbols.get(name, sp.Symbol(name)) for name in names]
    )
    return np.array(slopes.subs(dict.fromkeys(symbols.values(), at)), float)


def two_compartments(*names):
    """Linear, with two decaying exponentials, and the second state acting on the first."""

    def matches(found):
        if len(found) != 2 or not all(
            shape.is_Symbol for expression in found for shape in shapes(expression)
        ):
            return False
        slopes = matrix(found, names)
        rates = np.linalg.eigvals(slopes)
        return bool(slopes[0, 1] and np.isreal(rates).all() and rates.real.max() < 0)

    return matches


def curve(law, usual, factor=3, **ranges):
    """A test for a formula in any spelling: `law` draws it, with constants near the usual ones."""
    variables, constants = sp.symbols(list(ranges)), sp.symbols(list(usual))
    drawn = sp.lambdify(
        [*variables, *constants], sp.parse_expr(law, {s.name: s for s in variables + constants})
    )
    points = [
        np.r_[span, np.random.default_rng(i).uniform(*span, 60)]
        for i, span in enumerate(ranges.values())
    ]
    sizes = np.array(list(usual.values()), float)

    def matches(found):
        plain = found[0].doit().subs({s: sp.Symbol(s.name) for s in found[0].free_symbols})
        with np.errstate(all="ignore"):
            values = sp.lambdify(variables, plain)(*points) + 0 * points[0]
            if not np.isfinite(values).all() or not 1e-30 < np.abs(values).max() < 1e30:
                return False

            def misses(shares):
                return (drawn(*points, *shares * sizes) - values) / (
                    np.abs(values) + 1e-6 * np.abs(values).max()
                )

            fit = least_squares(
                misses,
                np.ones(len(sizes)),
                bounds=(1 / np.array(factor), factor),
                xtol=1e-15,
                ftol=1e-15,
                gtol=1e-15,
            )
        return bool(np.abs(fit.fun).max() < 1e-7)

    return matches


def with_background(law):
    """The same law, with a constant allowed in each equation."""
    return lambda found: law(
        [sp.expand(e.doit()).as_independent(*e.free_symbols, as_Add=True)[1] for e in found]
    )
