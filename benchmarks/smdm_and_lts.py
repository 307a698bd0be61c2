"""SMDM and least trimmed squares: beside R, and beside MM in simulations."""

import itertools
from collections import Counter
from collections.abc import Callable
from typing import Any

import numpy as np

import robust_xp as rxp

from . import peers
from .harness import best_time, contaminated, duration, publish_parts, table

RIVALS: dict[str, tuple[Callable[..., rxp.Fit], str]] = {
    "KS2014": (rxp.fit_smdm, "`fit_smdm`"),
    "ltsReg": (rxp.fit_lts, "`fit_lts`"),
}
DATA_SETS, TURN = 5, 12
SIZES = {"under 100 rows": 100, "100 to 1,000": 1000, "more": np.inf}
MOST_WORK = 3e6
"""Models with a greater n·k² take KS2014 minutes."""


def trimmed_sum(X: np.ndarray, y: np.ndarray, coef: np.ndarray) -> float:
    """With a trifle added, so that two exact fits are equal."""
    n, p = len(y), len(coef)
    squares = np.sort((y - coef[0] - X @ coef[1:]) ** 2)
    return squares[: (n + p + 1) // 2].sum() + 1e-20 * n * y.var()


def gap(rival: str, fit: Any, peer: peers.PeerFit, X: np.ndarray, y: np.ndarray) -> float:
    """SMDM: of the coefficients, in standard errors. LTS: our objective over R's."""
    if rival == "ltsReg":
        return trimmed_sum(X, y, fit.raw_fit.coef) / trimmed_sum(X, y, peer.more)
    return np.max(np.abs(fit.coef - peer.coef) / fit.stderr) if fit.scale > 0 else np.nan


def speed() -> str:
    rows = []
    for (rival, (estimator, name)), n in itertools.product(RIVALS.items(), (10_000, 100_000)):
        found = []
        # The steps that LTS takes depend on the data, and KS2014 takes long.
        for seed in range(DATA_SETS if rival == "ltsReg" else 1):
            X, y = contaminated(n, 20, seed)
            peer = peers.in_r(rival, X, y, 3 if rival == "ltsReg" else 1, threads=(1,))
            seconds, fit = best_time(lambda X=X, y=y, work=estimator: work(X, y), 5)
            found.append((peer.seconds, seconds, gap(rival, fit, peer, X, y)))
        theirs, ours, gaps = np.transpose(found)
        ratio, answer = theirs / ours, f"within {gaps.max():.0e} standard errors"
        speed = f"**{np.median(ratio):.1f}×**"
        if rival == "ltsReg":
            speed += f" ({ratio.min():.1f} to {ratio.max():.1f})"
            answer = f"objective {gaps.min():.3f} to {gaps.max():.3f} of R's"
        times = duration(np.median(theirs)), duration(np.median(ours))
        rows.append([name, f"{n:,} × 20", *times, speed, answer])
    return table(["", "size", "R", "ours", "speed", "answer"], rows)


def _races(rival: str) -> tuple[np.ndarray, Counter]:
    """n, R's time, ours and the gap, for each model that R fits; and what became of the others."""
    from . import real_models

    names = [m.name for m in real_models.listed() if m.n * (m.p - 1) ** 2 < MOST_WORK]
    found, others = [], Counter(listed=len(names))
    for at in range(0, len(names), TURN):
        problems = [real_models.model(name) for name in names[at : at + TURN]]
        repeats = 2 if rival == "ltsReg" else 1
        for (X, y), peer in zip(problems, peers.each_in_r(rival, problems, repeats), strict=True):
            try:
                seconds, fit = best_time(lambda X=X, y=y: RIVALS[rival][0](X, y), repeats)
            except ValueError:
                others["refused"] += 1
                continue
            others["stopped"] += not fit.converged
            if np.isfinite(peer.coef).all():
                found.append((len(y), peer.seconds, seconds, gap(rival, fit, peer, X, y)))
            else:
                others["failed"] += 1
    return np.array(found), others


def real() -> str:
    rows, notes = [], []
    for rival, (_, name) in RIVALS.items():
        found, others = _races(rival)
        for label, (low, high) in zip(SIZES, itertools.pairwise([0, *SIZES.values()]), strict=True):
            times = found[(low <= found[:, 0]) & (found[:, 0] < high), 1:3]
            theirs, ours = np.exp(np.log(times).mean(axis=0))
            speed = f"**{theirs / ours:.1f}×**"
            rows.append([name, label, len(times), duration(theirs), duration(ours), speed])
        gaps = found[:, 3]
        answers = f"the coefficients agree to 0.02 standard errors in {np.sum(gaps < 0.02)}"
        if rival == "ltsReg":
            answers = (
                f"our objective is the smaller in {np.sum(gaps < 1 - 1e-8)} (by over 1% in "
                f"{np.sum(gaps < 0.99)}) and the larger in {np.sum(gaps > 1 + 1e-8)} (by "
                f"{gaps.max() - 1:.1%} at most)"
            )
        notes.append(
            f"- {name}: of {others['listed']} models it refuses {others['refused']} and fails to "
            f"converge on {others['stopped']}. R gives no fit of {others['failed']} more. Of the "
            f"other {len(gaps)}, {answers}."
        )
    header = ["", "real models", "number", "R", "ours", "speed"]
    return "\n".join([table(header, rows), "", *notes])


def _normal_data(fits: int, n: int, p: int) -> tuple[np.ndarray, np.ndarray]:
    """All coefficients are zero, which by equivariance stands for any."""
    rng = np.random.default_rng([n, p])
    return rng.standard_normal((fits, n, p - 1)), rng.standard_normal((fits, n))


def _covered(bounds: np.ndarray) -> str:
    return f"{np.mean((bounds[..., 0] <= 0) & (bounds[..., 1] >= 0)):.1%}"


def coverage() -> str:
    rows = []
    for n, p in ((30, 10), (30, 4), (100, 10), (100, 4), (1000, 4)):
        X, y = _normal_data(2000, n, p)
        design = np.concatenate([np.ones_like(X[..., :1]), X], axis=-1)
        plain = np.mean((np.linalg.pinv(design) @ y[..., None]) ** 2)
        cells = []
        for estimator in (rxp.fit_mm, rxp.fit_smdm, rxp.fit_lts):
            fit = estimator(X, y)
            cells += [f"{plain / np.mean(fit.coef**2):.0%}", _covered(fit.conf_int())]
        draws = rxp.bootstrap(rxp.fit_lts(X[:300], y[:300]), replicates=400)
        rows.append([n, p, *cells, _covered(draws.conf_int())])
    header = [
        f"{name}: {kind}" for name in ("MM", "SMDM", "LTS") for kind in ("efficiency", "cover")
    ]
    return table(["rows", "coefficients", *header, "LTS: bootstrap's cover"], rows)


def bias() -> str:
    estimators = {
        "`fit_mm`": rxp.fit_mm,
        "`fit_mm(efficiency=0.85)`": lambda X, y: rxp.fit_mm(X, y, efficiency=0.85),
        '`fit_mm(loss="optimal")`': lambda X, y: rxp.fit_mm(X, y, loss="optimal"),
        "`fit_smdm`": rxp.fit_smdm,
        '`fit_smdm(loss="bisquare")`': lambda X, y: rxp.fit_smdm(X, y, loss="bisquare"),
        "`fit_lts`": rxp.fit_lts,
    }
    sizes = (100, 5), (50, 10)
    worst = np.zeros((len(estimators), len(sizes)))
    for (column, (n, p)), slope in itertools.product(enumerate(sizes), np.arange(0.5, 4.1, 0.25)):
        X, y = _normal_data(200, n, p)
        bad = n // 10
        X[:, :bad], y[:, :bad] = 0.01 * X[:, :bad] + 5 * np.eye(p - 1)[0], 5 * slope
        errors = [np.sum(work(X, y).coef ** 2, axis=-1).mean() for work in estimators.values()]
        worst[:, column] = np.maximum(worst[:, column], errors)
    rows = [[name, *(f"{e:.2f}" for e in own)] for name, own in zip(estimators, worst, strict=True)]
    return table(["", *(f"{n} rows, {p} coefficients" for n, p in sizes)], rows)


def main() -> None:
    parts = {"speed": speed, "real": real, "coverage": coverage, "bias": bias}
    publish_parts(__doc__, "smdm-lts", parts)


if __name__ == "__main__":
    main()
