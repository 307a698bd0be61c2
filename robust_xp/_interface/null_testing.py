"""`Fit.bootstrap_test` for one result: check what it is given, and run the study."""

from typing import Any, NamedTuple

from robust_xp._backends import Array, to_host
from robust_xp._backends.host import settled_seed
from robust_xp._bootstrap.null_test import Hypothesis, NullTest
from robust_xp._bootstrap.study import Shared, member_numbers, run_study
from robust_xp._bootstrap.unit_scores import drawing_way
from robust_xp._common import options
from robust_xp._common.cautions import warn, warn_of_members
from robust_xp._inference.hypotheses import TestResult, restrictions_of, tested
from robust_xp._options.inputs import seed_key
from robust_xp._options.replicates import MOST_REPLICATES
from robust_xp._results.result import Result, independent_units, unchanged_rows

_FEWEST_EFFECTIVE_UNITS = 3.5
"""Three rows or clusters all draw the same sign in a quarter of the replicates."""
_MOST_CROSSED = 2**26
"""Elements of the table that takes each multiplier to each cluster, with two ways of clustering."""


class TestOptions(NamedTuple):
    replicates: int
    shared: bool
    seed: Any
    progress: bool | None

    @classmethod
    def checked(cls, replicates: Any, shared: Any, seed: Any, progress: Any) -> "TestOptions":
        return cls(
            replicates=options.whole("replicates", replicates, 2, MOST_REPLICATES),
            shared=options.flag("shared", shared),
            seed=settled_seed(seed),
            progress=None if progress is None else options.flag("progress", progress),
        )


def _refuse_fit(fit: Result) -> None:
    plan, equations = fit.plan, fit.plan.estimator.equations[-1]
    if equations.has_earlier_weights or not equations.exist:
        raise ValueError(
            f"bootstrap_test is not offered for {fit.method.upper()}, whose choice of rows a "
            "linear step cannot follow; use an MM fit, or the intervals of its bootstrap"
        )
    if plan.covariance.allows_serial_correlation:
        raise ValueError(
            f'bootstrap_test draws for rows or clusters, and so would lose what cov="'
            f'{plan.covariance.name}" allows for; fit with stretches of time as clusters, as in '
            'cov="jackknife", groups=8 * np.arange(n) // n'
        )
    if fit.data.counts is not None and not (plan.layout.case_weights or plan.covariance.groupings):
        raise ValueError(
            "without groups, bootstrap_test cannot tell apart the copies that freq_weights stand "
            "for; repeat the rows instead"
        )


def _refuse_many_clusters(groupings: tuple[int, ...], restrictions: int) -> None:
    drawing = drawing_way(groupings)
    if groupings[1:] and groupings[drawing] * sum(groupings) * restrictions > _MOST_CROSSED:
        raise ValueError(
            f"bootstrap_test would take too much memory for {groupings[0]:,} by {groupings[1]:,} "
            "clusters; with so many, use wald_test"
        )


def _warn_of_few_units(fit: Result, rows: Array | None, involved: Array, tested: Array) -> None:
    """`rows` is the effective number of those, where there are no clusters."""
    xp, clusters = fit.backend.xp, fit.outcome.errors.effective_clusters
    if rows is not None:
        count, unit, advice = rows, "rows, as a rare dummy does", 'cov="weighted"'
    elif clusters is not None:
        count = xp.min(xp.where(involved, clusters, xp.inf), axis=-1)
        unit, advice = "clusters, as when few are treated", 'small_sample="effective"'
    else:
        return
    warn_of_members(
        to_host((count < _FEWEST_EFFECTIVE_UNITS) & tested),
        lambda among: (
            f"bootstrap_test can hardly reject{among}: the restrictions rest on very few {unit}, "
            f"and their signs have too few patterns. Use wald_test, with {advice}."
        ),
    )


def bootstrap_test(
    fit: Result, R: Any, value: Any, chosen: TestOptions, members: Any = None
) -> TestResult:
    """`members` are the numbers of the batch's fits among all groups."""
    _refuse_fit(fit)
    bk, restrictions = fit.backend, restrictions_of(fit, R, value)
    xp, (*batch, q) = bk.xp, restrictions.distance.shape
    if tuple(batch) != fit.batch:
        raise ValueError(
            f"value must be the same for all fits or have their shape {fit.batch}, with the "
            f"restrictions along a last axis; test several values one by one"
        )
    _refuse_many_clusters(fit.plan.covariance.groupings, q)
    if fit.plan.estimator.equations[-1].solves_scale:
        warn(
            "bootstrap_test of an S fit rejects a true hypothesis too often, unless there are "
            "thousands of rows; test an MM fit"
        )
    wald = tested(fit, restrictions)
    own = Hypothesis(
        contrasts=restrictions.contrasts,
        distance=restrictions.distance / fit.stage.solution.scale,
        n_units=independent_units(fit.outcome),
        jackknifed=fit.stage.jackknifed,
        number=None if chosen.shared else member_numbers(fit, members),
    )
    shared = Shared(
        key=seed_key(chosen.seed, fit.seed),
        seed=fit.seed,
        numbers=bk.arange(chosen.replicates, fit.seed),
        absorbed=fit.absorbed_columns,
    )
    study = NullTest(plan=fit.plan)
    found = run_study(study, fit, unchanged_rows(fit), own, shared, chosen.progress)
    pvalue = xp.where(xp.isnan(wald.pvalue), xp.nan, found.pvalue)
    if not bk.is_traced(pvalue):
        _warn_of_few_units(fit, found.effective_rows, restrictions.involved, ~xp.isnan(pvalue))
    return wald._replace(pvalue=bk.memory.frozen(pvalue))
