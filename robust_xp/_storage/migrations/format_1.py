"""From format 1 to format 3.

A pickle of format 1 has no state of its own: it names the classes of release 0.1.0 and their
modules, which are gone. An import hook supplies them on demand. The stand-in for an inner class
only keeps its fields. The stand-in for a class that users held writes them as a state of format 3,
and has that restored.

The hook is asked last, so no module of today may have the name of one that is listed here.
"""

import importlib.abc
import importlib.machinery
import math
import sys
from collections.abc import Callable
from types import ModuleType
from typing import Any, ClassVar

from robust_xp._backends import namespace_of
from robust_xp._common.status import FitWarning, Status
from robust_xp._common.stored import State

Restore = Callable[[int, State], Any]


class _StandIn:
    """An inner record. Pickle gives a named tuple its fields as arguments, and others as `vars`."""

    KIND: ClassVar[str]
    """Its kind in format 3."""
    TUPLE_FIELDS: ClassVar[list[str]]

    def __new__(cls, *values: object) -> "_StandIn":
        record = super().__new__(cls)
        vars(record).update(zip(cls.TUPLE_FIELDS, values, strict=True))
        return record


def _stand_in(kind: str, tuple_fields: str = "") -> type:
    return type(kind, (_StandIn,), {"KIND": kind, "TUPLE_FIELDS": tuple_fields.split()})


_LOSSES = "Andrews Bisquare Cauchy Fair Hampel Huber Logistic Median Talworth Welsch"
_INNER_CLASSES = {
    "_backends.rows.Rows": _stand_in("rows", "X y weights counts extra"),
    "_backends.storage.Storage": _stand_in("storage"),
    "_estimators.finish.Stage": _stand_in(
        "stage", "coef scale status n_iter solution centred_coef cov stderr shape totals fitted"
    ),
    "_estimators.plan.Estimator": _stand_in("estimator"),
    "_estimators.plan.Plan": _stand_in("plan"),
    "_estimators.program.Outcome": _stand_in(
        "outcome", "stages basis survey constant distortion clusters optima damping"
    ),
    "_estimators.record.Record": _stand_in("record"),
    "_estimators.stages.Given": _stand_in("given", "start scale"),
    "_estimators.sums.Moments": _stand_in("moments", "cc cf cu ff fu uu"),
    "_estimators.sums.Totals": _stand_in(
        "totals", "rho psi_squared slope slope_squared weight moments"
    ),
    "_front.formula.design.Encoding": _stand_in("encoding"),
    "_front.formula.expressions.Expression": _stand_in("expression"),
    "_front.formula.expressions.Module": _stand_in("module"),
    "_front.formula.parsing.Model": _stand_in("model"),
    "_front.frames.ColumnsByName": _stand_in("columns by name"),
    "_front.summary.layout.Report": _stand_in("report"),
    "_inference.bootstrap.replicates.Replicates": _stand_in("replicates", "coef scale converged"),
    "_kernels.basis.Basis": _stand_in(
        "basis",
        "centre spread anchored y_centre y_unit weight_unit size y_size tied aliased whiten shift "
        "hat",
    ),
    "_kernels.design.Layout": _stand_in("layout"),
    **{f"_kernels.losses.{name}": _stand_in(name.lower()) for name in _LOSSES.split()},
    "_labels.Labels": _stand_in("labels"),
    "_solvers.search.Search": _stand_in("search"),
    "_solvers.settle.Solution": _stand_in("solution", "coef scale exact stopped n_iter unused"),
    "_solvers.survey.Survey": _stand_in(
        "survey", "mass n_obs n_rows n_missing low high top_weight first_missing first_bad_weight"
    ),
}

_MEDIAN_LIKE_UP_TO = 0.25
"""Huber's loss with so small a constant had the same wrong errors as the median loss."""
_MEDIAN_CAUTION = (
    "this fit was stored by release 0.1.0, whose standard errors for the median loss are far too "
    "small. Fit it again."
)


def _state(kind: str, /, **fields: object) -> State:
    return {"kind": kind, "fields": {name: _plain(own) for name, own in fields.items()}}


def _plain(value: Any) -> Any:
    if type(value) in (tuple, list):
        return type(value)(map(_plain, value))
    if type(value) is dict:
        return {"kind": "mapping", "fields": {key: _plain(own) for key, own in value.items()}}
    return _state(value.KIND, **vars(value)) if isinstance(value, _StandIn) else value


def _fit_state(record: Any, arrays: tuple[Any, ...]) -> State:
    outcome, data, key, given = arrays
    size = outcome.basis.size
    outcome.basis.fence = namespace_of(size).full_like(size, math.inf)  # No row was beyond one.
    result = _state("result", record=record, outcome=outcome, data=data, key=key, given=given)
    loss = record.plan.estimator.loss
    if loss.KIND in ("huber", "median") and loss.c <= _MEDIAN_LIKE_UP_TO:
        caution = {"text": _MEDIAN_CAUTION, "kind": "old release", "subject": ()}
        labels = result["fields"]["record"]["fields"]["labels"]
        labels["fields"]["cautions"] = ({"kind": "caution", "fields": caution},)
    return {"kind": "fit", "fields": {"result": result}}


def _becoming(build: Callable[[State], object], base: type = object) -> type:
    """A class whose instances, on being given their old attributes, become what `build` returns.

    Pickle has made the instance by then and will keep it, so it must change in place.
    """

    def set_state(self: object, attributes: State) -> None:
        today = build({name.lstrip("_"): own for name, own in attributes.items()})
        vars(self).update(vars(today))
        self.__class__ = type(today)

    return type("StoredByUsers", (base,), {"__setstate__": set_state})


def _public_classes(restore: Restore) -> dict[str, object]:
    def test_result(_: type, statistic: object, df: object, pvalue: object) -> object:
        return restore(3, _state("test result", statistic=statistic, df=df, pvalue=pvalue))

    return {
        "_fit._rebuild": lambda record, arrays: restore(3, _fit_state(record, arrays)),
        "_front.summary.Summary": _becoming(lambda old: restore(3, _state("summary", **old)), str),
        "_inference.bootstrap.result.Bootstrap": _becoming(
            lambda old: restore(3, _state("bootstrap", **old))
        ),
        "_inference.hypothesis_tests.TestResult": type("TestResult", (), {"__new__": test_result}),
        "_inference.statistics.Statistics": _becoming(lambda old: old["fit"].stats),
        "_status.FitWarning": FitWarning,
        "_status.Status": Status,
    }


class _OldModules(importlib.abc.MetaPathFinder, importlib.abc.Loader):
    def __init__(self, classes: dict[str, object]) -> None:
        self.classes = {f"robust_xp.{path}": own for path, own in classes.items()}

    def find_spec(
        self, name: str, path: object = None, target: object = None
    ) -> importlib.machinery.ModuleSpec | None:
        if name.startswith("robust_xp.") and any(
            old.startswith(f"{name}.") for old in self.classes
        ):
            return importlib.machinery.ModuleSpec(name, self, is_package=True)
        return None

    def exec_module(self, module: ModuleType) -> None:
        for path, own in self.classes.items():
            home, _, name = path.rpartition(".")
            if home == module.__name__:
                setattr(module, name, own)


def install(restore: Restore) -> None:
    sys.meta_path.append(_OldModules(_INNER_CLASSES | _public_classes(restore)))
