"""What studentizing and `bootstrap_test` cost, beside the plain bootstrap and wildboottest."""

import functools
from typing import Any

import numpy as np

import robust_xp as rxp

from .harness import best_time, contaminated, duration, publish_parts, table

SETS, REPLICATES = 1000, 499
PEER_REPLICATES = 9999
PEER_SIZES = [(1000, 5, 20), (10_000, 10, 50), (100_000, 10, 50), (100_000, 10, 500)]


def cost() -> str:
    stack = [contaminated(100, 3, seed) for seed in range(SETS)]
    X, y = (np.stack(part) for part in zip(*stack, strict=True))
    rows = []
    for cov, groups in [
        *((cov, None) for cov in ("type1", "weighted", "sandwich", "jackknife")),
        *((cov, np.arange(100) // 5) for cov in ("cluster", "jackknife")),
    ]:
        fit = rxp.fit_mm(X, y, cov=cov, groups=groups)
        fast = functools.partial(rxp.bootstrap, fit, replicates=REPLICATES, method="fast")
        plain, studentized, test = (
            best_time(work, 2)[0]
            for work in (
                fast,
                functools.partial(fast, studentize=True),
                functools.partial(fit.bootstrap_test, "x1 = 1", replicates=REPLICATES),
            )
        )
        name = cov + ", 20 clusters" * (groups is not None)
        rows.append([name, duration(plain), f"{studentized / plain:.1f}", f"{test / plain:.1f}"])
    return table(
        ["`cov`", "plain", "studentized, times that", "`bootstrap_test`, times that"], rows
    )


def in_wildboottest(Z: np.ndarray, y: np.ndarray, groups: np.ndarray) -> float:
    """The p value of the last coefficient."""
    from wildboottest.wildboottest import WildboottestCL

    test = WildboottestCL(
        X=Z, Y=y, cluster=groups, R=np.eye(Z.shape[1])[-1], B=PEER_REPLICATES, seed=0
    )
    test.get_scores(bootstrap_type="11", impose_null=True, adj=True, cluster_adj=True)
    test.get_weights(weights_type="rademacher")
    for step in (test.get_numer, test.get_denom, test.get_tboot, test.get_vcov, test.get_tstat):
        step()
    test.get_pvalue(pval_type="two-tailed")
    return float(test.pvalue)


def in_ours(estimator: Any, X: np.ndarray, y: np.ndarray, **options: Any) -> float:
    fit = estimator(X, y, **options)
    return float(fit.bootstrap_test(fit.names[-1], replicates=PEER_REPLICATES).pvalue)


def peer() -> str:
    rows = []
    for n, k, count in PEER_SIZES:
        rng, groups = np.random.default_rng(n), np.arange(n) * count // n
        values = rng.normal(size=(n, k + 1)) + rng.normal(size=(count, k + 1))[groups]
        X, y = values[:, 1:], values[:, 0]
        work = functools.partial(in_wildboottest, np.c_[np.ones(n), X], y, groups)
        theirs, expected = best_time(work, 3)
        tested = functools.partial(in_ours, X=X, y=y, groups=groups)
        ours, found = best_time(functools.partial(tested, rxp.fit_m, loss="huber", tuning=1e6), 3)
        robust, _ = best_time(functools.partial(tested, rxp.fit_mm), 3)
        if abs(found - expected) > 4 * (0.5 / PEER_REPLICATES) ** 0.5:
            raise SystemExit(f"at {n:,}×{k}, p is {found:.4f} against {expected:.4f}")
        times = (f"{duration(own)} (**{theirs / own:.2g}×**)" for own in (ours, robust))
        rows.append([f"{n:,}×{k}", count, duration(theirs), *times, f"{expected:.3f}, {found:.3f}"])
    header = ["n×k", "clusters", "wildboottest", "least squares", "`fit_mm`", "its p, and ours"]
    return table(header, rows)


if __name__ == "__main__":
    publish_parts(__doc__, "null-test", {"cost": cost, "peer": peer})
