"""The kinds of thing that users store, each with the functions that write and read its state."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

from robust_xp._common.stored import State
from robust_xp._groups.inference import GroupStatistics
from robust_xp._inference.goodness import Statistics
from robust_xp._inference.hypotheses import TestResult
from robust_xp._interface.fit import Fit, GroupedFit
from robust_xp._interface.predictor import LinearPredictor
from robust_xp._storage.bootstraps import bootstrap_from, bootstrap_state
from robust_xp._storage.cautions import caution_from, caution_state
from robust_xp._storage.fits import groups_from, groups_state, result_from, result_state
from robust_xp._storage.labels import encoding_from, encoding_state
from robust_xp._storage.optional import optional

if TYPE_CHECKING:
    from robust_xp._report.summary import Summary


def _predictor_state(predictor: LinearPredictor) -> State:
    return {
        "coef": predictor.coef,
        "intercept": predictor._intercept,
        "encoding": optional(encoding_state, predictor._encode),
    }


def _predictor_from(state: State) -> LinearPredictor:
    return LinearPredictor(
        coef=state["coef"],
        _intercept=state["intercept"],
        _encode=optional(encoding_from, state["encoding"]),
    )


def _test_state(test: TestResult) -> State:
    return {"statistic": test.statistic, "df": test.df, "pvalue": test.pvalue}


def _test_from(state: State) -> TestResult:
    return TestResult(statistic=state["statistic"], df=state["df"], pvalue=state["pvalue"])


def _summary_state(summary: Summary) -> State:
    report = summary._report
    return {
        "title": report.title,
        "settings": report.settings,
        "table": report.table,
        "statistics": report.statistics,
        "remarks": report.remarks,
        "frame": summary._frame,
    }


def _summary_from(state: State) -> Summary:
    from robust_xp._report.layout import Report  # These load pandas.
    from robust_xp._report.summary import Summary

    report = Report(
        title=state["title"],
        settings=state["settings"],
        table=state["table"],
        statistics=state["statistics"],
        remarks=state["remarks"],
    )
    return Summary(_report=report, _frame=state["frame"])


class StoredKind(NamedTuple):
    write: Callable[[Any], State]
    read: Callable[[State], object]


KINDS = {
    "fit": StoredKind(
        write=lambda fit: result_state(fit._result), read=lambda state: Fit(result_from(state))
    ),
    "statistics": StoredKind(
        write=lambda stats: result_state(stats._fit),
        read=lambda state: Statistics(result_from(state)),
    ),
    "grouped fit": StoredKind(
        write=lambda fit: groups_state(fit._groups),
        read=lambda state: GroupedFit(groups_from(state)),
    ),
    "group statistics": StoredKind(
        write=lambda stats: groups_state(stats._groups),
        read=lambda state: GroupStatistics(groups_from(state)),
    ),
    "predictor": StoredKind(write=_predictor_state, read=_predictor_from),
    "test result": StoredKind(write=_test_state, read=_test_from),
    "bootstrap": StoredKind(write=bootstrap_state, read=bootstrap_from),
    "summary": StoredKind(write=_summary_state, read=_summary_from),
    "caution": StoredKind(write=caution_state, read=caution_from),
}
