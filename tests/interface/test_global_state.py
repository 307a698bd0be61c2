"""No call leaves a change to the process behind, or makes one that other threads see."""

import sys
import warnings
from concurrent.futures import ThreadPoolExecutor
from traceback import extract_stack

import numpy as np
import pandas as pd
import pytest

import robust_xp as rxp
from robust_xp._common.quiet import quietly
from robust_xp._common.table_lock import TABLE_LOCK

RNG = np.random.default_rng(0)
TABLE = pd.DataFrame(
    {"x": RNG.uniform(1, 2, 200), "g": np.arange(200) % 3, "y": RNG.normal(size=200)}
)
TABLE["name"] = np.array(list("abcd"))[np.arange(200) % 4]
FORMULAS = [
    "y ~ log(x) + C(g)",
    "y ~ bs(x, df=4) + name",
    "y ~ lag(x) | g",
    "y ~ I(x - x.mean()):name",
]


def test_formula_fits_in_threads_leave_the_filters_alone():
    def job(number):
        fit = rxp.fit(FORMULAS[number % 4], TABLE, method="m", loss="huber", cov="weighted")
        return fit.predict(TABLE)[-1], fit.wald_test(list(fit.names[-1:])).pvalue

    expected, before, interval = (
        list(map(job, range(4))),
        list(warnings.filters),
        sys.getswitchinterval(),
    )
    sys.setswitchinterval(1e-5)
    try:
        with ThreadPoolExecutor(8) as pool:
            assert list(pool.map(job, range(96))) == expected * 24
    finally:
        sys.setswitchinterval(interval)
    assert warnings.filters == before


def test_a_formulas_code_runs_under_the_users_filters():
    seen = []

    def watched(x):
        seen.append(list(warnings.filters))
        return x

    rxp.fit("y ~ watched(x)", TABLE)
    assert len(seen) > 1 and all(filters == warnings.filters for filters in seen)


def test_quietly_is_for_its_own_thread():
    before = list(warnings.filters)
    with quietly(), ThreadPoolExecutor(1) as pool:
        warnings.warn("ignored", RuntimeWarning, stacklevel=1)
        with pytest.raises(RuntimeWarning):  # The tests make errors of warnings.
            pool.submit(warnings.warn, "not ignored", RuntimeWarning).result()
    assert warnings.filters == before


@pytest.mark.filterwarnings("ignore::robust_xp.FitWarning")
@pytest.mark.parametrize("options", [{}, {"by": "name"}, {"groups": "g"}, {"cov": "hac"}])
def test_pandas_sets_its_filters_only_while_other_fits_wait(options, monkeypatch):
    table = TABLE.astype({"x": "float32"})

    def job():
        fit = rxp.fit("y ~ log(x) + C(g)", table, **options)
        return fit.predict(TABLE), fit.summary(), fit.params, fit.to_frame()

    def is_free():
        return TABLE_LOCK.acquire(blocking=False) and not TABLE_LOCK.release()

    def watched(self):
        if pool.submit(is_free).result():
            unguarded.append([frame for frame in extract_stack() if "robust_xp" in frame.filename])
        return enter(self)

    job()  # Imports set filters too.
    unguarded, enter = [], warnings.catch_warnings.__enter__
    with ThreadPoolExecutor(1) as pool, monkeypatch.context() as patch:
        patch.setattr(warnings.catch_warnings, "__enter__", watched)
        job()
    assert not unguarded
