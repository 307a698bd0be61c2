"""`robust-xp fit`."""

import glob
from argparse import Namespace
from dataclasses import replace
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from robust_xp._backends import double_precision, from_host
from robust_xp._command import output
from robust_xp._command.arguments import UsageError
from robust_xp._common.extras import require
from robust_xp._common.labels import Labelled
from robust_xp._covariance.catalogue import COVARIANCES
from robust_xp._files import FileOptions, read_table
from robust_xp._formula.column_names import column_names
from robust_xp._interface.bootstrapping import bootstrap
from robust_xp._interface.catalogue import METHODS, choose_estimator
from robust_xp._interface.fit import Fit
from robust_xp._interface.formula import Selection, fit_table
from robust_xp._interface.sources import copied
from robust_xp._tables.table import Table, Use
from robust_xp._tables.working_copy import WorkingCopy

_GROUPED_SCHEMES = ("cluster", "wild")
_STREAMED_FROM_BYTES = 2**25
"""Read whole, a shorter file takes a few hundred megabytes at most."""


def run(arguments: Namespace) -> int:
    options = _estimator_options(arguments)
    resampling = _bootstrap_options(arguments)
    if arguments.by and (
        arguments.plot
        or arguments.strata
        or (arguments.bootstrap_scheme in _GROUPED_SCHEMES and arguments.groups)
    ):
        raise UsageError(
            "with --by there is no --plot, and the bootstrap takes no --strata or --groups"
        )
    if arguments.no_rows and not arguments.json:
        raise UsageError("--no-rows needs --json")
    figure = None if arguments.plot is None else _blank_figure(Path(arguments.plot))
    with double_precision(arguments.backend):
        fit, groups_and_strata = _fit(arguments, options)
        draws = None if resampling is None else bootstrap(fit, **(resampling | groups_and_strata))
        if arguments.json:
            text = output.as_json(fit, draws, with_rows=not arguments.no_rows)
        else:
            text = output.as_text(fit, draws)
        if figure is not None:
            from robust_xp.plot import diagnostics  # It loads matplotlib.

            diagnostics(fit, figure=figure).savefig(arguments.plot, dpi=150)
    print(text)
    return 0


def _file_options(arguments: Namespace) -> FileOptions:
    names = column_names(arguments.formula)
    strata = [arguments.strata] if arguments.strata else []
    return FileOptions(
        encoding=arguments.encoding,
        separator=arguments.separator,
        decimal=arguments.decimal,
        missing=arguments.na,
        sheet=arguments.sheet,
        labels=arguments.labels,
        date_order=arguments.date_order,
        label_columns=(*names.labels, *(arguments.groups or ()), *strata, *(arguments.by or ())),
        keep_totals=arguments.keep_totals,
    )


def _is_read_whole(arguments: Namespace) -> bool:
    """One file that is short, a pipe or a workbook needs no working copy, and so no Arrow."""
    name, *others = arguments.files
    path = Path(name)
    if others or path.is_dir() or (not path.exists() and glob.escape(name) != name):
        return False
    is_long = path.is_file() and path.stat().st_size >= _STREAMED_FROM_BYTES
    return not is_long or arguments.sheet is not None or find_spec("pyarrow") is None


def _for_the_command(table: Any, arguments: Namespace) -> Table:
    """With its rows named as those of any file. Some options need them all in memory."""
    if not isinstance(table, WorkingCopy):
        return table
    rows = pd.RangeIndex(1, table.n_rows + 1)
    if arguments.labels is not None:
        rows = pd.Index(table.copied[table.position(arguments.labels)].read(slice(0, table.n_rows)))
    refits = arguments.bootstrap is not None and arguments.bootstrap_method != "fast"
    table = replace(table, rows=rows)
    return table.cached() if refits or arguments.backend != "numpy" else table


def _fit(arguments: Namespace, options: dict[str, Any]) -> tuple[Fit, dict[str, Any]]:
    """The fit, and the groups and strata for the bootstrap."""
    for_bootstrap = {}
    formula, file_options = arguments.formula, _file_options(arguments)

    def noting_strata(table: Table) -> Table:
        for_bootstrap["strata"] = (
            arguments.strata and table.column(arguments.strata, Use.LABELS).array
        )
        return table

    def to_backend(value: Any) -> Any:
        if isinstance(value, tuple) and all(isinstance(part, np.ndarray) for part in value):
            return tuple(map(to_backend, value))
        return from_host(value, arguments.backend) if isinstance(value, np.ndarray) else value

    def estimator(X: Labelled, y: Any, **options: Any) -> Fit:
        options = {name: to_backend(value) for name, value in options.items()}
        if arguments.bootstrap_scheme in _GROUPED_SCHEMES:
            for_bootstrap["groups"] = options["groups"]
            default = "cluster" if X.labels.absorb else None
            kind = COVARIANCES.get(str(arguments.cov or default).lower())
            if kind is None or not kind.takes_groups:
                del options["groups"]
        chosen = choose_estimator(arguments.method, options)
        return chosen(
            Labelled(values=to_backend(X.values), labels=X.labels), to_backend(y), **options
        )

    rows = Selection(by=arguments.by, sample=arguments.sample)
    if _is_read_whole(arguments):
        path, names = arguments.files[0], column_names(formula).used
        # In one expression, so that no variable here keeps the columns in memory during the fit.
        return fit_table(
            formula,
            noting_strata(read_table(path, names, file_options)),
            estimator,
            options,
            {},
            rows,
            labels=arguments.labels,
        ), for_bootstrap
    with copied(
        formula,
        arguments.files,
        estimator,
        options,
        {},
        by=arguments.by,
        sample=arguments.sample,
        spool=arguments.spool,
        file_options=file_options,
    ) as table:
        table = noting_strata(_for_the_command(table, arguments))
        fit = fit_table(formula, table, estimator, options, {}, rows, labels=arguments.labels)
    return fit, for_bootstrap


def _estimator_options(arguments: Namespace) -> dict[str, Any]:
    known = {name for method in METHODS.values() for name in method.options}
    given = {k: v for k, v in vars(arguments).items() if k in known and v is not None}
    if "seed" not in METHODS[arguments.method].options and arguments.bootstrap is not None:
        given.pop("seed", None)  # It draws no subsamples, so the seed is for the bootstrap alone.
    for name in given:
        if name not in METHODS[arguments.method].options:
            owners = " or ".join(method for method in METHODS if name in METHODS[method].options)
            raise UsageError(f"--{name.replace('_', '-')} needs --method {owners}")
    return given


def _bootstrap_options(arguments: Namespace) -> dict[str, Any] | None:
    chosen = {
        "method": arguments.bootstrap_method,
        "scheme": arguments.bootstrap_scheme,
        "block": arguments.block,
        "strata": arguments.strata,
    }
    given = {name: value for name, value in chosen.items() if value is not None}
    if arguments.bootstrap is None:
        if given:
            raise UsageError("the bootstrap's options need --bootstrap N")
        return None
    if arguments.bootstrap_scheme == "cluster" and not (
        arguments.groups or "|" in arguments.formula
    ):
        raise UsageError("--bootstrap-scheme cluster needs --groups COLUMN")
    return given | {"replicates": arguments.bootstrap, "seed": arguments.seed or 0}


def _blank_figure(path: Path) -> Any:
    """Made before the fit, so that a bad path is refused without waiting for a long fit."""
    figure = require("matplotlib.figure", "plot", "--plot").Figure((10, 7.5), layout="constrained")
    require("sklearn", "plot", "--plot")
    if path.suffix[1:].lower() not in figure.canvas.get_supported_filetypes():
        raise UsageError(f"--plot needs a name that ends in .png, .pdf or .svg, not {path.name!r}")
    if not path.parent.is_dir():
        raise ValueError(f"cannot write {path}: there is no folder {path.parent}")
    return figure
