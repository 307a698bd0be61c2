"""The commands and their options."""

import argparse
import re
from collections.abc import Sequence
from importlib.metadata import version
from typing import NoReturn

from robust_xp._covariance.catalogue import COVARIANCES
from robust_xp._interface.catalogue import METHODS

_SEPARATOR_NAMES = {"tab": "\t", "\\t": "\t", "space": " ", "comma": ",", "semicolon": ";"}
_DECIMAL_NAMES = {"point": ".", "comma": ",", ".": ".", ",": ","}
_EFFECTIVE = "--small-sample=effective"
"""A flag of its own, since an optional value would take the word after a plain --small-sample."""


class UsageError(ValueError):
    """The command line itself is wrong."""


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise UsageError(f"{message} (see {self.prog} --help)")


def parse(words: Sequence[str]) -> argparse.Namespace:
    joined: list[str] = []
    for word in words:
        if joined and f"{joined[-1]}={word}" == _EFFECTIVE:
            joined[-1] = _EFFECTIVE
        else:
            joined.append(word)
    return make_parser().parse_args(joined)


def make_parser() -> argparse.ArgumentParser:
    parser = _Parser(prog="robust-xp", description="Robust linear regression.")
    parser.add_argument("--version", action="version", version=f"robust-xp {version('robust-xp')}")
    commands = parser.add_subparsers(dest="command", required=True)
    fit = commands.add_parser(
        "fit",
        help="fit a formula to the table in a file",
        description="Fit a robust regression to the table in a file. A formula runs Python code, "
        "so it must come from someone you trust.",
        epilog='example: robust-xp fit sales.csv "log(sales) ~ price + region" --cov sandwich',
        allow_abbrev=False,
    )
    commands.add_parser("demo", help="compare least squares, M, S and MM on the salinity data")
    commands.add_parser("check", help="test the array libraries and devices of this machine")

    fit.add_argument(
        "files",
        metavar="FILE",
        nargs="+",
        help="CSV, TSV, Excel, Parquet, Stata, SPSS or SAS; - for stdin; or several Parquet or CSV "
        "files, as a folder, a glob or a list",
    )
    fit.add_argument(
        "formula",
        metavar="FORMULA",
        type=_formula,
        help='such as "y ~ x1 + x2", or "y ~ x | firm + year" to absorb effects',
    )
    _add_estimator(fit)
    _add_inference(fit)
    _add_output(fit)
    _add_file(fit)
    return parser


def _add_estimator(fit: argparse.ArgumentParser) -> None:
    add = fit.add_argument_group("estimator").add_argument
    add("--method", type=str.lower, choices=list(METHODS), default="mm", help="default: mm")
    add("--by", action="append", metavar="COLUMN", help="fit each group alone; may be repeated")
    sample = 'the rows to fit, after lags: "year >= 1990", or FIRST:LAST of the rows\' names'
    add("--sample", type=_sample, metavar="ROWS", help=sample)
    add("--loss", metavar="NAME", help="M, MM: bisquare (default), huber, ...; SMDM: lqq")
    add("--tuning", type=_tuning, metavar="C", help="the loss's constant; for hampel, A,B,C")
    add("--scale", type=_scale, help="M: madzero (default), madmed, huber, or a number to hold")
    add("--hmat", action="store_true", default=None, help="M: down-weight high leverage")
    add("--start", type=_numbers, metavar="B0,B1,...", help="starting coefficients; not for LTS")
    add("--efficiency", type=float, metavar="E", help="MM, SMDM: at the normal (default: 0.95)")
    add("--breakdown", type=float, metavar="B", help="S, MM, SMDM (default: 0.5)")
    add("--keep", type=float, metavar="SHARE", help="LTS: of the rows to sum (default: 0.5)")
    add("--s-tuning", type=float, metavar="C", help="MM: the constant of the S stage")
    add("--trials", type=int, metavar="N", help="all but M: subsamples to draw")
    add("--subsample", type=int, metavar="N", help="all but M: rows in each subsample")
    add("--refine", type=int, metavar="N", help="all but M: steps from each subsample")
    add("--compare", type=int, metavar="N", help="all but M: candidates to finish")
    add("--seed", type=int, metavar="N", help="of the subsamples and the bootstrap (default: 0)")
    add("--weights", metavar="COLUMN", help="precisions")
    add("--freq-weights", metavar="COLUMN", help="counts of each row")
    add("--case-weights", metavar="COLUMN", help="survey weights, which multiply each row's loss")
    add("--missing", type=str.lower, choices=["drop", "raise"], help="default: drop")
    add("--tol", type=float, help="relative tolerance of convergence")
    add("--max-iter", type=int, metavar="N", help="iteration limit")
    backends = ["numpy", "jax", "cupy", "torch"]
    add("--backend", type=str.lower, choices=backends, default="numpy", help="default: numpy")


def _add_inference(fit: argparse.ArgumentParser) -> None:
    add = fit.add_argument_group("standard errors").add_argument
    kinds = ", ".join(name for name, kind in COVARIANCES.items() if kind.only_for is None)
    add("--cov", metavar="TYPE", help=f"{kinds} (default: type1; SMDM and LTS have their own)")
    clusters = "clusters, for the errors and the bootstrap; twice for two ways"
    add("--groups", action="append", metavar="COLUMN", help=clusters)
    add(
        "--small-sample",
        action=argparse.BooleanOptionalAction,
        help="Student's t, F and CR1 (SMDM's default)",
    )
    add(
        _EFFECTIVE,
        dest="small_sample",
        action="store_const",
        const="effective",
        help="the same, with each coefficient's own degrees of freedom",
    )
    add("--lags", type=int, metavar="N", help="for --cov hac")
    add("--bootstrap", type=int, metavar="N", help="add intervals from N replicates")
    add("--bootstrap-method", type=str.lower, choices=["refit", "fast"], help="default: refit")
    schemes = ["pairs", "residual", "wild", "cluster", "block"]
    usual = "default: the fit's clusters, blocks after --cov hac, and else pairs"
    add("--bootstrap-scheme", type=str.lower, choices=schemes, help=usual)
    add("--strata", metavar="COLUMN", help="resample within the levels of this column")
    add("--block", type=int, metavar="N", help="rows in a block of the block bootstrap")


def _add_output(fit: argparse.ArgumentParser) -> None:
    add = fit.add_argument_group("output").add_argument
    add("--json", action="store_true", help="print JSON in place of the summary")
    add("--no-rows", action="store_true", help="leave the entries for each row out of the JSON")
    add("--plot", metavar="FILE", help="save the diagnostic plots as .png, .pdf or .svg")
    add("--labels", metavar="COLUMN", help="name rows by this column, not by counting from 1")


def _add_file(fit: argparse.ArgumentParser) -> None:
    add = fit.add_argument_group("reading the file (found out unless given)").add_argument
    add("--encoding", metavar="NAME", help="such as utf-8, cp1251 or shift_jis")
    add("--separator", type=_separator, metavar="CHAR", help="one character, tab, or space")
    add("--decimal", type=_decimal, metavar="MARK", help="point or comma")
    add("--na", action="append", metavar="TEXT", help="a missing value, in place of the usual ones")
    add("--date-order", type=str.lower, choices=["dmy", "mdy"], help="of dates like 01/02/2024")
    add("--keep-totals", action="store_true", help="fit rows that are the sums of others, too")
    add("--sheet", metavar="NAME", help="of an Excel workbook")
    add("--spool", metavar="FOLDER", help="for the working copy of large data (default: temporary)")


def _formula(text: str) -> str:
    """In an ASCII locale, the letters of other alphabets arrive as raw bytes."""
    return text.encode("utf-8", "surrogateescape").decode("utf-8", "replace")


def _sample(text: str) -> str | slice:
    """A query, or a range of the rows' names."""
    if ends := re.fullmatch(r"([^:<>=]*):([^:<>=]*)", text):
        return slice(*(end.strip() or None for end in ends.groups()))
    return _formula(text)


def _numbers(text: str) -> tuple[float, ...]:
    try:
        return tuple(float(part) for part in text.split(","))
    except ValueError:
        raise argparse.ArgumentTypeError(f"expected numbers, not {text!r}") from None


def _tuning(text: str) -> float | tuple[float, ...]:
    numbers = _numbers(text)
    return numbers[0] if len(numbers) == 1 else numbers


def _scale(text: str) -> str | float:
    try:
        return float(text)
    except ValueError:
        return text


def _separator(text: str) -> str:
    separator = _SEPARATOR_NAMES.get(text.lower(), text)
    if len(separator) != 1 or separator in '"\r\n':
        raise argparse.ArgumentTypeError(f"expected one character, tab or space, not {text!r}")
    return separator


def _decimal(text: str) -> str:
    if text.lower() not in _DECIMAL_NAMES:
        raise argparse.ArgumentTypeError(f"expected point or comma, not {text!r}")
    return _DECIMAL_NAMES[text.lower()]
