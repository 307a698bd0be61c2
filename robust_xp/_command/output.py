"""What `robust-xp fit` prints: the summary, or strict JSON under the names of `Fit`."""

import json
from typing import Any

import numpy as np

from robust_xp._backends import to_host
from robust_xp._command.wording import as_flags
from robust_xp._common.status import Status
from robust_xp._interface.fit import Fit
from robust_xp._report.layout import aligned, number
from robust_xp._report.outliers import row_names
from robust_xp._report.summary import STATISTICS

_ESTIMATES = ("coef", "scale", "cov", "stderr", "zvalues", "pvalues", "aliased")
_OUTCOME = ("n_obs", "n_dropped", "df", "converged", "n_iter")
_PER_ROW = ("fitted", "residuals", "robust_weights")


def as_text(fit: Fit, draws: Any) -> str:
    summary = as_flags(fit.summary())
    if draws is None:
        return summary
    columns = to_host(fit.coef), to_host(draws.stderr), *to_host(draws.conf_int()).T
    table = [["", "Coefficient", "Std. error", "[0.025", "0.975]"]]
    table += [[name, *map(number, row)] for name, *row in zip(fit.names, *columns, strict=True)]
    converged = to_host(draws.converged)
    heading = f"Bootstrap: {converged.size:,} replicates, percentile intervals"
    if not converged.all():
        heading += f"; {(~converged).sum():,} did not converge"
    return "\n".join([summary, "", heading, *aligned(table)])


def as_json(fit: Fit, draws: Any) -> str:
    record = {"method": fit.method, "names": list(fit.names), **_estimates(fit)}
    record["cautions"] = [as_flags(caution) for caution in fit.cautions]
    record["conf_int"] = _plain(fit.conf_int())
    record["stats"] = {name: _plain(getattr(fit.stats, name)) for name in STATISTICS}
    if fit.s_fit is not None:
        record["s_fit"] = _estimates(fit.s_fit)
    if draws is not None:
        record["bootstrap"] = {
            "replicates": draws.coef.shape[0],
            "n_converged": int(to_host(draws.converged).sum()),
            "stderr": _plain(draws.stderr),
            "cov": _plain(draws.cov),
            "conf_int": _plain(draws.conf_int()),
        }
    record["rows"] = _rows(fit)
    record |= {name: _plain(getattr(fit, name)) for name in _PER_ROW}
    record["outliers"] = _plain(fit.outliers())
    # One key a line: readable, without a line for each of a million numbers.
    lines = [f'  "{key}": {json.dumps(value, allow_nan=False)}' for key, value in record.items()]
    return "{\n" + ",\n".join(lines) + "\n}"


def _estimates(fit: Fit) -> dict[str, Any]:
    record = {name: _plain(getattr(fit, name)) for name in (*_ESTIMATES, *_OUTCOME)}
    return record | {"status": Status(int(to_host(fit.status))).name}


def _rows(fit: Fit) -> list[Any]:
    rows = fit._result.labels.rows
    if rows.dtype.kind in "iu" and not rows.hasnans:
        return rows.tolist()
    return row_names(fit._result, np.arange(len(rows)))


def _plain(array: Any) -> Any:
    """Nested lists, with null for NaN and the infinities, which JSON lacks."""
    if array is None:
        return None
    values = to_host(array)
    return np.ma.masked_array(values, ~np.isfinite(values)).tolist()
