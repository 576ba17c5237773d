"""The commands, their options and their help."""

import argparse
import sys
from collections.abc import Sequence
from typing import Any, NoReturn

from jaxuise import __version__
from jaxuise.errors import JaxuiseError

_MODEL = "a model file: .toml, .json, .npz or .mat"
_DATA = "a record: text, .xlsx, .npz, .mat, Parquet, TDMS, MDF or UFF, also compressed"


class _Parser(argparse.ArgumentParser):
    def __init__(self, **settings: Any) -> None:
        formatter = argparse.RawDescriptionHelpFormatter
        super().__init__(**settings, formatter_class=formatter, allow_abbrev=False)

    def error(self, message: str) -> NoReturn:
        raise JaxuiseError(f"{message}. See '{self.prog} --help'.")


def parse(argv: Sequence[str] | None) -> argparse.Namespace:
    parser = _Parser(
        prog="jaxuise",
        description="Estimate the state of a linear system and the unknown inputs that drive it.",
        epilog=_examples(
            "demo",
            "check car.toml",
            "fit car.toml drive.csv -o fitted.toml",
            "estimate car.toml drive.csv -o out.csv --auto --plot",
            "estimate fitted.toml drive.csv -o out.csv --plot out.png",
        )
        + "\n\nexit code: 0 success, 1 a result that is not to be trusted, 2 an error",
    )
    parser.add_argument("--version", action="version", version=f"jaxuise {__version__}")
    commands = parser.add_subparsers(dest="command", metavar="COMMAND", required=True)

    def command(name: str, summary: str, *examples: str) -> argparse.ArgumentParser:
        epilog = _examples(*(f"{name} {example}".strip() for example in examples))
        description = f"{summary[0].upper()}{summary[1:]}."
        return commands.add_parser(name, help=summary, description=description, epilog=epilog)

    _demo(command("demo", "simulate and estimate the paper's fault example", "", "--case 3"))
    check = command("check", "say whether a model can be estimated, and how well", "car.toml")
    check.add_argument("model", metavar="MODEL", help=_MODEL)
    check.add_argument("--estimator", choices=("ulise", "plise"), type=str.lower)
    _estimate(
        command(
            "estimate",
            "estimate the states and unknown inputs from a record",
            "car.toml drive.csv -o out.csv --plot out.png",
            "car.toml drive.csv -o out.csv --auto --plot",
            "car.toml drive.csv -o out.csv --estimator smooth",
            "car.mat log.xlsx -o out.csv --lag 5 --outputs distance,speed,wheel",
        )
    )
    _fit(
        command(
            "fit",
            "learn Q, R and the priors' parameters from a record",
            "car.toml drive.csv -o fitted.toml",
            "heater.toml sine.csv -o fitted.toml --Q fixed",
            "hammer.toml blow.csv -o fitted.toml --auto",
        )
    )
    argv = sys.argv[1:] if argv is None else argv
    return parser.parse_args(argv or ["--help"])


def _examples(*lines: str) -> str:
    return "examples:" + "".join(f"\n  jaxuise {line}" for line in lines)


def _whole(text: str) -> int:
    if not (text.isascii() and text.isdigit() and int(text) < 2**31):
        raise argparse.ArgumentTypeError(f"{text!r} is not a whole number from 0 to 2147483647")
    return int(text)


def _demo(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("-o", "--plot", metavar="FILE", default="jaxuise-demo.png", help="default: %(default)s")
    add("--case", type=int, choices=range(1, 7), default=1, help="the paper's H (default: 1)")
    add("--seed", type=_whole, default=0, help="of the noise (default: 0)")


def _estimate(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("-o", "--output", metavar="FILE", help="the CSV to write (default: standard output)")
    add(
        "--estimator",
        choices=("ulise", "plise", "smooth"),
        type=str.lower,
        help="two filters, and a smoother that uses the whole record (default: ulise, if it can)",
    )
    add("--lag", type=_whole, metavar="STEPS", help="smooth, looking only this far ahead")
    add(
        "--plot",
        nargs="?",
        const=True,
        metavar="FILE",
        help="save a picture: .png, .svg or .pdf (default: the output's name with .png)",
    )
    add("--all-steps", action="store_true", help="also write the steps of dropped rows")
    _fitting(parser, "first choose and fit a prior for each input that has none, and then smooth")
    _record(parser)


def _fit(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("-o", "--output", metavar="FILE", required=True, help="the model file to write")
    _fitting(parser, "also choose a prior for each input that has none")
    _record(parser)


def _fitting(parser: argparse.ArgumentParser, auto: str) -> None:
    add = parser.add_argument_group("fitting").add_argument
    add("--auto", action="store_true", help=auto)
    for name in "QR":
        add(
            f"--{name}",
            choices=("diagonal", "scale", "full", "fixed"),
            help=f"what is fitted of {name} (default: diagonal, or as --auto sees fit)",
        )


def _record(parser: argparse.ArgumentParser) -> None:
    def names(text: str) -> list[str]:
        return [name.strip() for name in text.split(",")]

    parser.add_argument("model", metavar="MODEL", help=_MODEL)
    parser.add_argument("data", metavar="DATA", help=_DATA)
    group = parser.add_argument_group("reading the record (rows and positions count from 1)")
    add = group.add_argument
    time, header = (group.add_mutually_exclusive_group().add_argument for _ in range(2))
    add("--outputs", type=names, metavar="A,B", help="the outputs' columns, by name or position")
    add("--controls", type=names, metavar="A,B", help="the known inputs' columns, likewise")
    header("--header", type=_whole, metavar="ROW", help="the row that names the columns")
    header("--no-header", dest="header", action="store_const", const=False, help="no row does")
    add(
        "--skip-rows",
        action="append",
        default=[],
        metavar="ROWS",
        help="the rows to leave out, such as 9 or 1-3,120-; 'bad' for all that are not samples",
    )
    add("--separator", metavar="SIGN", help="the sign between cells, or 'tab' or 'space'")
    add("--ragged", action="store_true", help="accept rows with too few or too many cells")
    add("--wrapped", action="store_true", help="read all numbers, line after line, as one signal")
    time("--time", metavar="COLUMN", help="the time column, or its parts: Date,Time")
    time("--no-time", dest="time", action="store_const", const=False, help="ignore times and rates")
    add("--time-unit", metavar="UNIT", help="ns, us, ms, s, min, h, d, or the seconds in a count")
    add("--date-format", metavar="PATTERN", help="such as '%%d/%%m/%%Y %%H:%%M:%%S'")
    add("--sort", action="store_true", help="put the rows in the order of their times")
    add("--decimal", choices=(".", ","), metavar="MARK", help="the decimal mark: . or ,")
    add("--missing", action="append", default=[], metavar="TEXT", help="a mark of a missing value")
    add("--hold", action="store_true", help="let a missing known input keep its last value")
    add("--sheet", metavar="NAME", help="the sheet of a workbook, or the file in a zip archive")
