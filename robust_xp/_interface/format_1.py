"""Open the pickles of format 1, which name the classes of release 0.1.0 and their modules.

Those modules are gone. An import hook supplies them on demand, with stand-ins that build today's
records from the old fields.
"""

import importlib.machinery
import math
import sys
import types
from collections.abc import Callable
from dataclasses import replace
from typing import Any

from robust_xp._backends import namespace_of
from robust_xp._common.cautions import Caution
from robust_xp._common.status import FitWarning, Status
from robust_xp._common.stored import class_of
from robust_xp._descent.descent import Solution
from robust_xp._inference.goodness import Statistics
from robust_xp._interface.fit import Fit
from robust_xp._preparation.basis import Basis
from robust_xp._preparation.layout import Layout
from robust_xp._results.result import Record, Result

_LOSSES = "Andrews Bisquare Cauchy Fair Hampel Huber Logistic Median Talworth Welsch"
_UNCHANGED = {
    "_backends.rows": {"Rows": "rows"},
    "_backends.storage": {"Storage": "storage"},
    "_estimators.finish": {"Stage": "stage"},
    "_estimators.plan": {"Plan": "plan", "Estimator": "estimator"},
    "_estimators.program": {"Outcome": "outcome"},
    "_estimators.record": {"Record": "record"},
    "_estimators.stages": {"Given": "given"},
    "_estimators.sums": {"Totals": "totals", "Moments": "moments"},
    "_front.formula.design": {"Encoding": "encoding"},
    "_front.formula.expressions": {"Expression": "expression", "Module": "module"},
    "_front.formula.parsing": {"Model": "model"},
    "_front.frames": {"ColumnsByName": "columns by name"},
    "_front.summary.layout": {"Report": "report"},
    "_inference.bootstrap.replicates": {"Replicates": "replicates"},
    "_inference.bootstrap.result": {"Bootstrap": "bootstrap"},
    "_inference.hypothesis_tests": {"TestResult": "test result"},
    "_kernels.losses": {name: name.lower() for name in _LOSSES.split()},
    "_labels": {"Labels": "labels"},
    "_solvers.search": {"Search": "search"},
    "_solvers.survey": {"Survey": "survey"},
}
"""Today's class of each kind takes the old fields, in their old order."""


def _stand_in(name: str, new: Callable[..., Any]) -> type:
    """A class whose instances, made from the stored arguments, are what `new` returns."""
    return type(name, (), {"__new__": lambda _, *fields: new(*fields)})


def _basis(*fields: Any) -> Basis:
    # It had flags for tied columns, and a second whitening. No row was beyond a fence.
    *units, size, y_size, _tied, aliased, whiten, _shift, hat = fields
    no_fence = namespace_of(size).full_like(size, math.inf)
    return Basis(*(*units, size, y_size, no_fence, aliased, whiten, hat))


def _renamed(today: type, convert: Callable[[dict[str, Any]], dict[str, Any]]) -> type:
    """A class whose instances become ones of `today` on being given their old attributes."""

    def set_state(self: Any, state: dict[str, Any]) -> None:
        vars(self).update(convert(state))
        object.__setattr__(self, "__class__", today)

    return type(today.__name__, (today,), {"__setstate__": set_state})


def _layout(state: dict[str, Any]) -> dict[str, Any]:
    names = {"dirty": "has_missing_rows", "wide": "has_distant_rows"}
    return {names.get(name, name): value for name, value in state.items()}


def _plan(state: dict[str, Any]) -> dict[str, Any]:
    return {"placement" if name == "storage" else name: value for name, value in state.items()}


def _fit(record: Record, arrays: tuple[Any, ...]) -> Fit:
    if record.plan.estimator.loss.needs_density:
        caution = Caution(
            "this fit was stored by release 0.1.0, whose standard errors for the median loss are "
            "far too small. Fit it again.",
            "old release",
        )
        record = replace(record, labels=replace(record.labels, cautions=(caution,)))
    return Fit(Result(record, *arrays))


def _changed() -> dict[str, dict[str, Any]]:
    return {
        "_fit": {"_rebuild": _fit},
        "_front.summary": {
            "Summary": _stand_in("Summary", lambda text: str.__new__(class_of("summary"), text))
        },
        "_inference.statistics": {
            "Statistics": _renamed(Statistics, lambda state: {"_fit": state["_fit"]._result})
        },
        "_estimators.plan": {"Plan": _renamed(class_of("plan"), _plan)},
        "_kernels.basis": {"Basis": _stand_in("Basis", _basis)},
        "_kernels.design": {"Layout": _renamed(Layout, _layout)},
        "_solvers.settle": {
            "Solution": _stand_in("Solution", lambda *fields: Solution(*fields[:5]))
        },
        "_status": {"Status": Status, "FitWarning": FitWarning},
    }


class _OldModules:
    """A finder and loader, asked only after all the others have failed."""

    def find_spec(self, name: str, path: Any = None, target: Any = None) -> Any:
        package, _, old = name.partition(".")
        if package != __name__.partition(".")[0] or not old:
            return None
        if any(f"{known}.".startswith(f"{old}.") for known in (*_UNCHANGED, *_changed())):
            return importlib.machinery.ModuleSpec(name, self, is_package=True)  # type: ignore[arg-type]
        return None

    def create_module(self, spec: Any) -> None:
        return None

    def exec_module(self, module: types.ModuleType) -> None:
        old = module.__name__.partition(".")[2]
        vars(module).update(
            {name: class_of(kind) for name, kind in _UNCHANGED.get(old, {}).items()}
        )
        vars(module).update(_changed().get(old, {}))


def install() -> None:
    sys.meta_path.append(_OldModules())
