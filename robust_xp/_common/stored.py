"""What a pickle holds: a versioned state of plain values that names no class of the package.

A record is stored as its kind and its fields by name. A class may therefore move or gain a field
with a default, as long as `KINDS` follows it. Any other change needs a new `FORMAT`.
"""

import dataclasses
import importlib
from typing import Any

from robust_xp._common.format_2 import to_format_3

FORMAT = 3

_LOSSES = "Andrews Bisquare Cauchy Fair Hampel Huber Logistic Lqq Median Optimal Talworth Welsch"
KINDS = {
    "result": "_results.result.Result",
    "record": "_results.result.Record",
    "plan": "_estimators.settings.Plan",
    "estimator": "_estimators.settings.Estimator",
    "given": "_estimators.settings.Given",
    "search": "_search.fast_s.Search",
    "layout": "_preparation.layout.Layout",
    "storage": "_backends.placement.Placement",
    **{name.lower(): f"_maths.losses.{name}" for name in _LOSSES.split()},
    "rows": "_rows.source.Rows",
    "outcome": "_fitting.run.Outcome",
    "stage": "_fitting.estimates.Stage",
    "solution": "_descent.descent.Solution",
    "totals": "_covariance.last_pass.Totals",
    "moments": "_covariance.last_pass.Moments",
    "aliasing": "_fitting.findings.Aliasing",
    "broken levels": "_fitting.findings.BrokenLevels",
    "blind spots": "_covariance.influence.LostVariance",
    "two ways": "_fitting.run.TwoWays",
    "absorbed": "_panel.run.Absorbed",
    "predictor": "_panel.effects.Predictor",
    "linear": "_panel.effects.Linear",
    "absorbed factor": "_common.labels.AbsorbedFactor",
    "basis": "_preparation.basis.Basis",
    "survey": "_preparation.survey.Survey",
    "caution": "_common.cautions.Caution",
    "labels": "_common.labels.Labels",
    "coded factor": "_common.labels.CodedFactor",
    "columns by name": "_tables.by_name.ColumnsByName",
    "encoding": "_formula.encoding.Encoding",
    "model": "_formula.parsing.Model",
    "expression": "_formula.expressions.Expression",
    "module": "_formula.expressions.Module",
    "fit": "_interface.fit.Fit",
    "linear predictor": "_interface.predictor.LinearPredictor",
    "grouped fit": "_interface.grouped_fit.GroupedFit",
    "group statistics": "_interface.grouped_fit.GroupStatistics",
    "groups": "_interface.groups.Groups",
    "pack": "_interface.groups.Pack",
    "statistics": "_inference.goodness.Statistics",
    "test result": "_inference.hypotheses.TestResult",
    "bootstrap": "_interface.draws.Bootstrap",
    "replicates": "_bootstrap.replicates.Replicates",
    "summary": "_report.summary.Summary",
    "report": "_report.layout.Report",
}
_PACKAGE = __name__.partition(".")[0]
_KIND_OF = {f"{_PACKAGE}.{path}": kind for kind, path in KINDS.items()}


def class_of(kind: str) -> Any:
    module, _, name = KINDS[kind].rpartition(".")
    return getattr(importlib.import_module(f"{_PACKAGE}.{module}"), name)


def _stored_fields(cls: Any) -> list[str]:
    return getattr(cls, "_fields", None) or [
        field.name for field in dataclasses.fields(cls) if field.metadata.get("stored", True)
    ]


def _plain(value: Any) -> Any:
    cls = type(value)
    if cls in (tuple, list):
        return cls(map(_plain, value))
    if cls is dict:
        return {"kind": "mapping", "fields": {key: _plain(item) for key, item in value.items()}}
    if (kind := _KIND_OF.get(f"{cls.__module__}.{cls.__qualname__}")) is None:
        return value
    fields = {name.lstrip("_"): _plain(getattr(value, name)) for name in _stored_fields(cls)}
    return {"kind": kind, "fields": fields}


def _built(value: Any) -> Any:
    if type(value) in (tuple, list):
        return type(value)(map(_built, value))
    if type(value) is not dict:
        return value
    fields = {name: _built(item) for name, item in value["fields"].items()}
    return fields if value["kind"] == "mapping" else build(value["kind"], fields)


_RENAMED = {
    "plan": {"storage": "placement"},
    "survey": {"mass": "total_count"},
    "basis": {"anchored": "starts_with_constant"},
    "stage": {"shape": "unit_cov"},
    "outcome": {
        "blind_spots": "hidden_variance",
        "distortion": "type1_error_ratio",
        "coded": "set_aside",
        "interim": "mm_solution",
    },
}


def build(kind: str, fields: dict[str, Any]) -> Any:
    fields = {_RENAMED.get(kind, {}).get(name, name): own for name, own in fields.items()}
    cls = class_of(kind)
    names = _stored_fields(cls)
    return cls(**{name: fields[name.lstrip("_")] for name in names if name.lstrip("_") in fields})


def _restore(version: int, state: Any) -> Any:
    if version > FORMAT:
        raise ValueError(
            f"this was stored in format {version}, by a later release of robust_xp than this one, "
            f"which reads up to format {FORMAT}; upgrade the package"
        )
    return _built(to_format_3(state) if version < 3 else state)


# Pickles find it in the package itself, wherever this file is.
_restore.__module__ = _PACKAGE


def reduced(value: Any) -> tuple[Any, ...]:
    """The `__reduce__` of everything that users store."""
    return _restore, (FORMAT, _plain(value))
