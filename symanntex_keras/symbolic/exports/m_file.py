"""Equations as a function file that MATLAB and Octave both run."""

from typing import TYPE_CHECKING

import sympy as sp

from symanntex_keras.symbolic.drive import RightSides
from symanntex_keras.symbolic.exports import notation

if TYPE_CHECKING:
    from symanntex_keras.symbolic.equations import Equations

_KEYWORDS = """break case catch char classdef continue do else elseif end for function global if
imag NaN nargin native2unicode otherwise parfor persistent pi return spmd sqrt switch try uint8
until while zeros"""
_TEMPLATE = """\
function {results} = {name}({arguments})
% Equations from symanntex-keras. Save this file as {name}.m.
%   out = {name}({arguments}) is a column of the {meaning} at the time t and the states x.
%   info = {name}() lists the names in order, with any units.
{notes}if nargin == 0
{info}    return
end
out = zeros({outputs}, 1);
{body}% Where the equations are not real, they have no value.
out(imag(out) ~= 0) = NaN;
{impulses}end
"""
_KINDS = (
    "%   u holds the inputs. Between rows a held one keeps its last value, and an impulse is 0.\n"
)
_DELAYED = "%   delayed(i) is the variable info.delayed{i} at the time t - info.lags(i).\n"
_IMPULSES = "%   The second result is the states just after the impulses among the inputs.\n"


def to_matlab(equations: "Equations", sides: RightSides, name: str) -> str:
    """Write the file. A name enters it only as a word with a prefix, or in a string literal."""
    notation.check_function_name(name, [*_KEYWORDS.split(), *_MatlabPrinter.functions.values()])
    printer, inputs, delays = _MatlabPrinter(sides), bool(equations.inputs), bool(sides.delayed)
    info = {
        key: f"{{{', '.join(map(_string, texts))}}}"
        for key, texts in notation.labels(equations, sides).items()
    }
    info |= {"lags": str([past.lag for past in sides.delayed])} if delays else {}
    outputs = {f"out({place}) =": expr for place, expr in enumerate(sides.expressions, 1)}
    cells = {state: f"x({place})" for place, state in enumerate(sides.states, 1)}
    impulses = "".join(
        printer.statements({f"{cells[s]} = {cells[s]} +": jump for s, jump in jumps.items()})
        for jumps in notation.impulse_jumps(equations, sides).values()
    )
    return _TEMPLATE.format(
        results="[out, x]" if impulses else "out",
        name=name,
        arguments="t, x" + ", u" * inputs + ", delayed" * delays,
        meaning=notation.meaning(equations),
        notes=_KINDS * inputs + _DELAYED * delays + _IMPULSES * bool(impulses),
        info="".join(f"    out.{key} = {value};\n" for key, value in info.items()),
        outputs=len(outputs),
        body=printer.statements(outputs),
        impulses=impulses,
    )


def _string(text: str) -> str:
    """Text beyond ASCII goes as bytes, since the two programs read files in different encodings."""
    if text.isascii() and text.isprintable():
        return "'" + text.replace("'", "''") + "'"
    encoded = list(text.encode("utf-8", errors="backslashreplace"))
    return f"native2unicode(uint8({encoded}), 'UTF-8')"


class _MatlabPrinter(notation.SourcePrinter):
    language = "MATLAB"
    functions = notation.COMMON_FUNCTIONS | {sp.Abs: "abs", sp.Max: "max", sp.Min: "min"}

    def statements(self, assignments: dict[str, sp.Expr]) -> str:
        reads = self.reads(assignments.values())
        lines = [f"{word} = {array}({place + 1});\n" for word, array, place in reads]
        return "".join(lines + [f"{left} {self.sum(e)};\n" for left, e in assignments.items()])
