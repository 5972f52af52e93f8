"""The options. Nothing here imports the library, so `--help` and mistakes answer at once."""

import argparse
import math
import os
import re
from importlib.metadata import version
from typing import Any, NoReturn

EXAMPLES = """\
examples:
  symanntex fit examples/pond.csv --report pond.html --save pond.json
  symanntex validate pond.json another-pond.csv
  symanntex forecast pond.json examples/pond.csv --ahead 20 --output future.csv
  symanntex simulate pond.json --start 20 5 --until 60 --output run.csv
  symanntex export pond.json --to latex
"""
EXPORTS = ("text", "latex", "python", "c", "matlab", "sbml", "keras", "savedmodel")
_TEXTS: dict[str, Any] = {"nargs": "+", "action": "extend"}
_NAMES: dict[str, Any] = _TEXTS | {"metavar": "NAME"}
_NAMES_OR_NONE: dict[str, Any] = _NAMES | {"nargs": "*"}
_ROLES = {
    "states": "the states (default: every other column that varies)",
    "inputs": "columns that drive the system, or none (default: auto, which takes those that sit "
    "at levels or are constant within each run)",
    "targets": "columns to explain by the states, in place of derivatives",
}


class _Parser(argparse.ArgumentParser):
    def __init__(self, **options: Any) -> None:
        # An abbreviation that works today would break when an option is added.
        super().__init__(allow_abbrev=False, **options)
        # Before Python 3.14, argparse takes -1e-3 for an option.
        self._negative_number_matcher = re.compile(r"^-\.?\d")

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"error: {message}. See '{self.prog} --help'.\n")


def build_parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="symanntex",
        description="Turn measurements into differential equations.",
        epilog=EXAMPLES,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("--version", action="version", version=version("symanntex-keras"))
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for name, purpose, add_options in (
        ("fit", "find the equations behind a table", _fit_options),
        ("validate", "say how far a saved fit misses another table", _validate_options),
        ("forecast", "continue a table's runs under a saved fit, as CSV", _forecast_options),
        ("simulate", "run saved equations, and write the run as CSV", _simulate_options),
        ("export", "write saved equations in another form", _export_options),
    ):
        add_options(commands.add_parser(name, help=purpose, description=f"{purpose}."))
    return parser


def _table_options(parser: argparse.ArgumentParser, *, saved: bool) -> None:
    """For a saved fit, its own columns are looked for."""
    if saved:
        parser.add_argument("equations", metavar="FIT", help="a file from fit --save")
    parser.add_argument(
        "files", nargs="+", metavar="FILE", help="text, .xlsx, .mat, .npy, .npz or Parquet"
    )

    add = parser.add_argument_group("columns, by name or by position from 1").add_argument
    add("--time", metavar="NAME", help="the time column (default: find it)")
    add("--step", type=_positive, help="the time between rows, if there is no time column")
    for role, meaning in _ROLES.items():
        own = f"the columns that are the fit's {role}, in its order (default: by their names)"
        count = _NAMES_OR_NONE if role == "inputs" or (saved and role == "states") else _NAMES
        add(f"--{role}", **count, help=own if saved else meaning)
    add(
        "--space",
        nargs="*",
        metavar="NAME|PLACE",
        help="read fields: the columns or arrays of places, or each sensor's place; alone, x and y "
        "or the numbers in the headings",
    )
    add("--run", action="append", metavar="NAME", help="the runs' labels, or several: site,plot")
    add("--long", metavar="NAME", help="the column that names each row's state in a long table")
    add(
        "--replicates",
        **_NAMES_OR_NONE,
        help="columns that are runs of one state, or none (default: find them)",
    )
    add(
        "--sigma",
        **_pairs("STATE=COLUMN", count="*"),
        help="the columns of error bars, or none (default: find them)",
    )
    add(
        "--limit",
        nargs="+",
        action="extend",
        type=_limit,
        metavar="[STATE=]VALUE",
        help="the limit that cells such as BLQ are below (default: leave them out)",
    )

    add = parser.add_argument_group("rows").add_argument
    add("--where", **_pairs("COLUMN=VALUE"), help="keep only the rows that have these values")
    add("--from", dest="since", metavar="TIME", help="the first time to keep: a number or a date")
    add("--until", metavar="TIME", help="the last time to keep")


def _fit_options(parser: argparse.ArgumentParser) -> None:
    _table_options(parser, saved=False)
    add = parser.add_argument_group("the model").add_argument
    add("--order", type=int, choices=(1, 2), default=1, help="2 finds x'' from positions alone")
    add("--discrete", action="store_true", help="find a map, x[k+1] = F(x[k])")
    add("--time-dependent", action="store_true", help="let t appear on the right")
    add("--input-kinds", **_pairs("INPUT=KIND"), help="held, impulse or smooth (default: find out)")
    add("--hidden", **_NAMES, help="states that were not measured: their names, or how many")
    add("--delays", action="store_true", help="let a state or an input act after a fitted time")
    add(
        "--varying",
        **_NAMES_OR_NONE,
        help="constants that differ by run, or none (default: find out)",
    )
    add(
        "--known",
        **_TEXTS,
        metavar="EQUATION",
        type=_equation_or_file,
        help='such as "v = -c*v + ...": other symbols are fitted, and ... searches for more; '
        "or a file from --save, whose numbers are fitted again",
    )
    add(
        "--observed",
        **_TEXTS,
        metavar="EQUATION",
        type=_equation,
        help='columns that are functions of the states, such as "y = a + b"',
    )
    add(
        "--starts",
        **_pairs("STATE=VALUE", count="*"),
        help="first values that are known, or none (default: 0 for what a dosing table doses)",
    )
    add(
        "--noise",
        **_TEXTS,
        metavar="[COLUMN=]KIND",
        help="constant, proportional, lognormal or counts (default: find out, but never counts)",
    )
    add("--bounds", **_pairs("NAME=LOW:HIGH"), help="the range of a named constant, such as k=0:")
    add("--conserved", nargs="+", action="extend", metavar="SUM", help='such as "S + I + R"')
    add(
        "--units",
        **_pairs("NAME=UNIT", count="*"),
        help="make the search use the file's units, and these",
    )
    add("--operators", **_NAMES_OR_NONE, help="the functions to allow, such as sin exp, or none")
    add("--max-time", type=_positive, metavar="SECONDS", help="then give the best so far")
    add("--seed", type=_seed, default=0, help="seeds the search (default: 0)")

    add = parser.add_argument_group("the laws that compete").add_argument
    add("--topic", help="the field whose laws are likelier, such as growth, chemistry or mechanics")
    add(
        "--laws",
        **_TEXTS,
        metavar="LAW",
        help='your own, such as "mine: x = v; v = -k*x" or "mine: saved.json"; or a library file',
    )
    add("--no-search", dest="search", action="store_false", help="compare those laws alone")
    add("--choose", metavar="LAW", help="adopt another law of the report, by its number or name")

    add = parser.add_argument_group("results").add_argument
    add("--save", metavar="FILE", help="save the fit as JSON, for simulate, export and Python")
    add("--plot", metavar="FILE", help="draw a summary as .png, .pdf or .svg")
    add("--report", metavar="FILE", help="write one HTML page with everything, to send to others")
    add("--denoised", metavar="FILE", help="write the states without noise as CSV, hidden ones too")
    add("--forecast", metavar="FILE", help="write each run's future as CSV, with a band")
    add("--ahead", type=_positive, metavar="TIME", help="how far (default: half the run's length)")
    add("--interval", **_TEXTS, metavar="EXPRESSION", help='in the constants, such as "log(2)/k"')
    add(
        "--level",
        type=_share,
        default=0.95,
        help="that of --interval and of --forecast's band (default: 0.95)",
    )
    add("--json", action="store_true", help="print JSON in place of the report")
    _reading_options(parser)


def _validate_options(parser: argparse.ArgumentParser) -> None:
    _table_options(parser, saved=True)
    add = parser.add_argument_group("results").add_argument
    add("--plot", metavar="FILE", help="draw the data and the simulation as .png, .pdf or .svg")
    add("--json", action="store_true", help="print each column's error as JSON")
    _reading_options(parser)


def _forecast_options(parser: argparse.ArgumentParser) -> None:
    _table_options(parser, saved=True)
    add = parser.add_argument_group("results").add_argument
    add("--ahead", type=_positive, metavar="TIME", help="how far (default: half the run's length)")
    add(
        "--level",
        type=_share,
        default=0.95,
        help="the chance that the band holds the truth (default: 0.95)",
    )
    add("--output", metavar="FILE", help="the CSV to write (default: standard output)")
    add("--plot", metavar="FILE", help="draw one run's forecast as .png, .pdf or .svg")
    _reading_options(parser)


def _simulate_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("equations", metavar="EQUATIONS", help="a file from fit --save")
    first = parser.add_mutually_exclusive_group(required=True).add_argument
    first("--start", nargs="+", type=_finite, metavar="VALUE", help="the first state")
    first("--field", metavar="FILE", help="in space, a table of the places and the first fields")
    add(
        "--boundary",
        nargs="+",
        metavar="END",
        help="periodic, no-flux, fixed, open or a value; one for each end; or x=periodic y=0,1",
    )
    add("--from", type=_finite, dest="begin", metavar="TIME", help="the first time (default: 0)")
    add("--until", type=_finite, metavar="TIME", help="the last time")
    add("--step", type=_positive, help="the time between rows (default: 1,000 steps; 1 for a map)")
    add("--inputs", metavar="FILE", help="a table of the inputs, whose times the run takes")
    add("--set", **_pairs("INPUT=VALUE"), help="keep an input or a covariate at one value")
    add("--every", type=_positive, metavar="DT", help="add rows between and after that table's")
    add("--time", metavar="NAME", help="that table's time column (default: find it)")
    add("--output", metavar="FILE", help="the CSV to write (default: standard output)")
    _reading_options(parser)


def _export_options(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("equations", metavar="EQUATIONS", help="a file from fit --save")
    parser.add_argument(
        "--to",
        nargs="+",
        required=True,
        action=_Destination,
        metavar=("FORM", "PATH"),
        help=f"one of {', '.join(EXPORTS)}, and where to write it (default: standard output)",
    )
    add = parser.add_argument_group("the run that an SBML file holds").add_argument
    add("--start", nargs="+", type=_finite, metavar="VALUE", help="the first state (default: 0)")
    add("--inputs", metavar="FILE", help="a table of the inputs (default: they are 0)")
    add("--time", metavar="NAME", help="that table's time column (default: find it)")
    add("--step", type=_positive, help="the time between its rows, if it has no time column")
    _reading_options(parser)


def _reading_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("only for a table that is ambiguous").add_argument
    add("--decimal", choices=(".", ","), metavar="MARK", help='the decimal mark, "." or ","')
    add("--dates", choices=("dmy", "mdy"), help="whether the day or the month comes first")
    add("--encoding", metavar="NAME", help="the code page, such as cp1251")
    add("--sheet", metavar="NAME", help="the sheet of a workbook, or an array of a .mat or .npz")


class _Destination(argparse.Action):
    def __call__(self, parser: Any, options: Any, values: Any, flag: Any = None) -> None:
        form, *paths = values
        if form not in EXPORTS or len(paths) > 1:
            parser.error(f"--to takes one of {', '.join(EXPORTS)}, and then at most one path")
        if form == "savedmodel" and not paths:
            parser.error("--to savedmodel needs a folder to write, such as served/")
        if form == "keras" and not "".join(paths).endswith(".keras"):
            parser.error("--to keras needs a path that ends in .keras")
        options.to, options.output = form, paths[0] if paths else None


def _pairs(form: str, count: str = "+") -> dict[str, Any]:
    """The settings of an option that takes several of NAME=VALUE, each split at its last `=`."""

    def pair(text: str) -> tuple[str, str]:
        name, _, value = map(str.strip, text.rpartition("="))
        if not name or not value:
            raise argparse.ArgumentTypeError(f"expected {form}, not {text!r}")
        return name, value

    return {"nargs": count, "action": "extend", "type": pair, "metavar": form}


def _finite(text: str) -> float:
    try:
        if math.isfinite(value := float(text)):
            return value
    except ValueError:
        pass
    raise argparse.ArgumentTypeError(f"expected a number such as 0.5, not {text!r}")


def _positive(text: str) -> float:
    if (value := _finite(text)) <= 0:
        raise argparse.ArgumentTypeError(f"expected a number above 0, not {text}")
    return value


def _share(text: str) -> float:
    if not 0 < (value := _finite(text)) < 1:
        raise argparse.ArgumentTypeError(f"expected a share such as 0.95, not {text}")
    return value


def _limit(text: str) -> tuple[str, float]:
    name, _, value = text.rpartition("=")
    return name.strip(), _finite(value)


def _seed(text: str) -> int:
    if not (text.isdecimal() and int(text) < 2**32):
        raise argparse.ArgumentTypeError(f"expected a whole number below 2^32, not {text!r}")
    return int(text)


def _equation(text: str) -> str:
    if "=" not in text:
        raise argparse.ArgumentTypeError(f'expected "STATE = EXPRESSION", not {text!r}')
    return text


def _equation_or_file(text: str) -> str:
    if "=" not in text and not os.path.isfile(text):
        raise argparse.ArgumentTypeError(
            f'expected "STATE = EXPRESSION" or a saved file, but {text!r} is neither'
        )
    return text
