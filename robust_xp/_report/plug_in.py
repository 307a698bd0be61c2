"""What `maketables.ETable` asks of a fit, through the attributes of its plug-in format."""

from typing import Any

import pandas as pd

from robust_xp._backends import to_host
from robust_xp._formula.encoding import Encoding
from robust_xp._inference import goodness
from robust_xp._inference.intervals import confidence_intervals, p_values, z_values
from robust_xp._report.latex import keep_as_text
from robust_xp._report.layout import printable
from robust_xp._report.summary import STATISTICS
from robust_xp._report.wording import describe
from robust_xp._results.result import (
    Result,
    coefficients,
    for_small_statistics,
    joint_df,
    standard_errors,
)

# r2 and adj_r2 keep maketables' labels, since least squares may share their rows.
STATISTIC_LABELS = {"method": "Estimator", "scale": "Scale"} | {
    key: label for key, label in STATISTICS.items() if key not in ("r2", "adj_r2")
}
# maketables takes labels from a table's first model alone, and otherwise prints the key. So the
# default keys that it does not know are their own labels.
DEFAULT_STATISTICS = {"N": "N", "r2": "r2", "Scale": "scale", "Estimator": "method"}


def response(fit: Result) -> str:
    """Every table asks for this, so it is the place to prepare for LaTeX."""
    name = printable(fit.labels.response or "y")
    keep_as_text([name, *_texts(fit), *absorbed(fit).split("+")])
    return name


def _texts(fit: Result) -> list[str]:
    """The user's texts in the coefficients' names, into which maketables takes those apart."""
    texts = list(fit.names)
    if isinstance(encoding := fit.labels.encode, Encoding):
        texts += encoding.model.factors
    return list(map(printable, texts))


def absorbed(fit: Result) -> str:
    # A plus sign would part one factor in two.
    return "+".join(printable(own.text).replace("+", " plus ") for own in fit.labels.absorbed)


def _own_columns(fit: Result) -> list[str]:
    """The names that are neither an interaction nor a level."""
    if isinstance(encoding := fit.labels.encode, Encoding):
        factors = encoding.model.factors
        bases = factors.keys() - encoding.levels.keys()
        return [
            *(text for text, factor in factors.items() if factor.code is None),
            *(name for name in fit.names if name.rpartition("[")[0] in bases),
        ]

    def is_term(name: str) -> bool:
        return "[T." in name or (":" in name and set(name.split(":")) <= set(fit.names))

    return [name for name in fit.names if not is_term(name)]


def stand_ins(fit: Result) -> dict[str, str]:
    """For the columns that maketables would misread, names that it leaves whole.

    It would print `debt:equity` as an interaction, and `price [USD]` as a level.
    """
    found = {}
    for name in map(printable, _own_columns(fit)):
        whole = f"({name})" if ":" in name else f"{name} " if name.endswith("]") else name
        if whole != name:
            found[whole] = name
    return found


def _row_names(fit: Result) -> list[str]:
    names = list(map(printable, fit.names))
    for whole, name in stand_ins(fit).items():
        for at, own in enumerate(names):
            marked = f":{own}:".replace(f":{name}:", f":{whole}:")
            names[at] = marked.replace(f":{name}[", f":{whole}[")[1:-1]
    return names


def coefficient_table(fit: Result) -> pd.DataFrame:
    fit = for_small_statistics(fit)
    with fit.on_device():
        columns = {"b": coefficients, "se": standard_errors, "t": z_values, "p": p_values}
        found = {name: to_host(of(fit)) for name, of in columns.items()}
        for percent in (95, 90):
            ends = to_host(confidence_intervals(fit, percent / 100))
            found |= {f"ci{percent}l": ends[:, 0], f"ci{percent}u": ends[:, 1]}
    table = pd.DataFrame(found, pd.Index(_row_names(fit), name="Coefficient"), dtype=float)
    table.loc[to_host(fit.outcome.basis.aliased)] = float("nan")  # Its zero is no estimate.
    return table


def statistic(fit: Result, key: str) -> Any:
    """A Python number or text; None for what the fit does not have."""
    key = DEFAULT_STATISTICS.get(key, key)
    if key == "method":
        return fit.method.upper() + ", raw" * (not fit.plan.estimator.equations[-1].exist)
    with fit.on_device():
        if key == "se_type":
            return describe(fit).get("Covariance")
        if key in goodness.NAMES:
            value = getattr(goodness.Statistics(fit), key)
        elif key == "df_resid":
            value = joint_df(fit, ~fit.outcome.basis.aliased)
        else:
            known = {"N": fit.outcome.survey.n_obs, "n_clusters": fit.outcome.errors.clusters}
            value = (known | {"scale": fit.stage.scale}).get(key)
    return None if value is None else to_host(value).item()
