"""What `robust-xp fit` prints: the summary, or strict JSON under the names of `Fit`."""

import json
from typing import Any

import numpy as np
import pandas as pd

from robust_xp._backends import to_host
from robust_xp._command.wording import as_flags
from robust_xp._common.labels import label_text
from robust_xp._common.status import Status
from robust_xp._interface.fit import Fit
from robust_xp._report.frames import product
from robust_xp._report.layout import aligned, number
from robust_xp._report.summary import STATISTICS, member_text

_ESTIMATES = ("coef", "scale", "cov", "stderr", "zvalues", "pvalues", "aliased")
_OUTCOME = ("n_obs", "n_dropped", "df", "converged", "n_iter")
_PER_ROW = ("fitted", "residuals", "robust_weights")


def as_text(fit: Fit, draws: Any) -> str:
    summary = as_flags(fit._summary(in_full=True))
    if draws is None:
        return summary
    names = list(fit.names)
    if fit.members is not None:
        names = [member_text(*key) for key in product([fit.members, pd.Index(fit.names)])]
    bounds = to_host(draws.conf_int()).reshape(-1, 2).T
    columns = to_host(fit.coef).ravel(), to_host(draws.stderr).ravel(), *bounds
    table = [["", "Coefficient", "Std. error", "[0.025", "0.975]"]]
    table += [[name, *map(number, row)] for name, *row in zip(names, *columns, strict=True)]
    converged = to_host(draws.converged)
    heading = f"Bootstrap: {converged.shape[-1]:,} replicates, percentile intervals"
    heading += f"; {draws._described()}"
    if not converged.all():
        heading += f"; {(~converged).sum():,} did not converge"
    return "\n".join([summary, "", heading, *aligned(table)])


def as_json(fit: Fit, draws: Any, with_rows: bool) -> str:
    record = {"method": fit.method, "names": list(fit.names), **_estimates(fit)}
    if fit.members is not None:
        record |= {"by": list(fit.members.names), "members": _labels(fit.members)}
    if effects := fit.effects:
        record["effects"] = {
            name: {"levels": _labels(own.index), "values": _plain(own.to_numpy())}
            for name, own in effects.items()
        }
    record["cautions"] = [as_flags(caution) for caution in fit.cautions]
    record["conf_int"] = _plain(fit.conf_int())
    record["stats"] = {name: _plain(getattr(fit.stats, name)) for name in STATISTICS}
    for name in ("s_fit", "raw_fit"):
        if (stage := getattr(fit, name)) is not None:
            record[name] = _estimates(stage)
    if draws is not None:
        record["bootstrap"] = {
            "replicates": draws.coef.shape[-2],
            "scheme": draws.scheme,
            "n_converged": _plain(to_host(draws.converged).sum(axis=-1)),
            "stderr": _plain(draws.stderr),
            "cov": _plain(draws.cov),
            "conf_int": _plain(draws.conf_int()),
        }
    if with_rows:
        record["rows"] = _labels(fit._source.labels.rows)
        record |= {name: _plain(getattr(fit, name)) for name in _PER_ROW}
        record["outliers"] = _plain(fit.outliers())
    # One key a line: readable, without a line for each of a million numbers.
    lines = [f'  "{key}": {json.dumps(value, allow_nan=False)}' for key, value in record.items()]
    return "{\n" + ",\n".join(lines) + "\n}"


def _estimates(fit: Fit) -> dict[str, Any]:
    too_large = ("cov",) if fit._groups is not None and fit._groups.is_sparse else ()
    record = {
        name: None if name in too_large else _plain(getattr(fit, name))
        for name in (*_ESTIMATES, *_OUTCOME)
    }
    names = np.array([status.name for status in Status])
    return record | {"status": names[to_host(fit.status)].tolist()}


def _labels(index: Any) -> list[Any]:
    """Whole numbers as they are, a list for each entry of several keys, and all else as text."""
    if index.nlevels > 1:
        keys = (_labels(index.get_level_values(j)) for j in range(index.nlevels))
        return list(map(list, zip(*keys, strict=True)))
    if index.dtype.kind in "iu" and not index.hasnans:
        return index.tolist()
    return list(map(label_text, index))


def _plain(array: Any) -> Any:
    """Nested lists, with null for NaN and the infinities, which JSON lacks."""
    if array is None:
        return None
    values = to_host(array)
    return np.ma.masked_array(values, ~np.isfinite(values)).tolist()
