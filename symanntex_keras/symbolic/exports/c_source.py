"""Equations as C99 that needs only math.h. It also compiles as C++."""

from collections.abc import Iterable
from typing import TYPE_CHECKING

import sympy as sp

from symanntex_keras.symbolic.drive import RightSides
from symanntex_keras.symbolic.exports import notation

if TYPE_CHECKING:
    from symanntex_keras.symbolic.equations import Equations

_KEYWORDS = """auto break case char const continue default do double else enum extern float for goto
if inline int long main pow register restrict return short signed sizeof sqrt static struct switch
typedef union unsigned void volatile while"""
_HEAD = """\
/* Equations from symanntex-keras. Compile with: cc -c FILE, and link with -lm. */

#include <math.h>

"""
_SIGN = "static double sign(double value) { return (value > 0) - (value < 0); }\n\n"
_FUNCTION = """\
/* Write the {meaning} to out, given the time t, the states x and the inputs u.
   The lists above give their order. If there are no inputs, u may be a null pointer.{notes} */
void {name}(double t, const double *x, const double *u{delayed}, double *out)
{{
{body}}}
"""
_KINDS = "\n   Between its rows, a held input keeps its last value, and an impulse is 0."
_DELAYED = "\n   delayed[i] is the variable {0}_delayed[i] at the time t - {0}_lags[i]."
_IMPULSES = """
/* Let the impulses among the inputs arrive, which changes the states x. */
void {name}_impulses(double t, double *x, const double *u{delayed})
{{
{body}}}
"""


def to_c(equations: "Equations", sides: RightSides, name: str) -> str:
    """Write the source. A name enters it only as a word with a prefix, or in a string literal."""
    notation.check_function_name(name, [*_KEYWORDS.split(), *_CPrinter.functions.values()])
    printer, delays = _CPrinter(sides), bool(sides.delayed)
    common = {"name": name, "delayed": ", const double *delayed" * delays}
    unused = "    (void)t, (void)x, (void)u" + ", (void)delayed" * delays + ";\n"
    outputs = {f"out[{place}] =": expr for place, expr in enumerate(sides.expressions)}
    code = _FUNCTION.format(
        meaning=notation.meaning(equations),
        notes=_KINDS * bool(equations.inputs) + _DELAYED.format(name) * delays,
        body=unused + _indented(printer.statements(outputs)),
        **common,
    )
    blocks = []
    for jumps in filter(None, notation.impulse_jumps(equations, sides).values()):
        changes = {f"x[{sides.states.index(state)}] +=": jump for state, jump in jumps.items()}
        blocks += ["{", *(f"    {line}" for line in printer.statements(changes)), "}"]
    if blocks:
        code += _IMPULSES.format(body=unused + _indented(blocks), **common)
    signed = any(expr.has(sp.sign) for expr in sides.expressions)
    return f"{_HEAD}{_lists(equations, sides, name)}\n{_SIGN * signed}{code}"


def _lists(equations: "Equations", sides: RightSides, name: str) -> str:
    counts = {"states": len(sides.states), "inputs": len(sides.input_kinds)}
    counts |= {"delayed": len(sides.delayed), "outputs": len(sides.expressions)}
    sizes = ", ".join(f"{name}_n_{key} = {count}" for key, count in counts.items())
    lines = [f"enum {{ {sizes} }};"]
    for key, texts in notation.labels(equations, sides).items():
        lines.append(f"const char *const {name}_{key}[] = {{{', '.join(map(_string, texts))}}};")
    if sides.delayed:
        lags = ", ".join(repr(past.lag) for past in sides.delayed)
        lines.append(f"const double {name}_lags[] = {{{lags}}};")
    return "".join(f"{line}\n" for line in lines)


def _indented(lines: Iterable[str]) -> str:
    return "".join(f"    {line}\n" for line in lines)


def _string(text: str) -> str:
    """A literal of the text's UTF-8. Two question marks could start a trigraph."""
    letters = (
        chr(byte) if 32 <= byte < 127 and byte not in b'"\\?' else f"\\{byte:03o}"
        for byte in text.encode("utf-8", errors="backslashreplace")
    )
    return f'"{"".join(letters)}"'


class _CPrinter(notation.SourcePrinter):
    language = "C"
    functions = notation.COMMON_FUNCTIONS | {sp.Abs: "fabs", sp.Max: "fmax", sp.Min: "fmin"}

    def statements(self, assignments: dict[str, sp.Expr]) -> list[str]:
        """Every variable is read before any is written, so the output may be the input."""
        reads = self.reads(assignments.values())
        lines = [f"const double {word} = {array}[{place}];" for word, array, place in reads]
        return lines + [f"{left} {self.sum(expr)};" for left, expr in assignments.items()]

    def number(self, value: sp.Expr) -> str:
        if value.is_Rational and value.q != 1:
            return f"{float(value.p)!r}/{float(value.q)!r}"
        return repr(float(value))

    def power(self, expr: sp.Pow) -> str:
        return f"pow({self.sum(expr.base, inner=True)}, {self.sum(expr.exp, inner=True)})"
