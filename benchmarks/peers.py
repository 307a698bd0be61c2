"""The packages that we are measured against."""

import os
import shutil
import subprocess
import tempfile
from pathlib import Path
from typing import NamedTuple

import numpy as np

from .harness import best_time

INSTALL = "apt-get install r-cran-robustbase r-cran-mass libopenblas0-pthread"


class PeerFit(NamedTuple):
    seconds: float
    scale: np.ndarray
    coef: np.ndarray
    more: np.ndarray | None = None
    """KS2014's standard errors, or ltsReg's raw coefficients."""


def _rscript(*arguments: object, threads: int = 1) -> str:
    if shutil.which("Rscript") is None:
        raise SystemExit(f"This benchmark needs R. On Debian or Ubuntu: {INSTALL}")
    run = subprocess.run(
        ["Rscript", *map(str, arguments)],
        env=os.environ | {"OPENBLAS_NUM_THREADS": str(threads)},
        capture_output=True,
        text=True,
    )
    if run.returncode:
        raise SystemExit(f"R failed: {run.stderr.strip()}\nIts packages come from: {INSTALL}")
    return run.stdout


def r_versions() -> str:
    code = (
        'cat(format(getRversion()), format(packageVersion("robustbase")), extSoftVersion()["BLAS"])'
    )
    version, robustbase, blas = _rscript("-e", code).split()
    library = "OpenBLAS" if "openblas" in blas else Path(blas).name
    return f"R {version} with {library}, robustbase {robustbase}"


def each_in_r(
    peer: str, problems: list[tuple[np.ndarray, np.ndarray]], repeats: int, threads: int = 1
) -> list[PeerFit]:
    """One of the fits of peers.R on each (X, y), with the least of its times."""
    with tempfile.TemporaryDirectory() as folder:
        data, output = Path(folder, "data"), Path(folder, "results")
        with data.open("wb") as file:
            for X, y in problems:
                np.concatenate([[len(y), X.shape[1] + 1], y, X.T.ravel()]).tofile(file)
        script = Path(__file__).with_suffix(".R")
        _rscript(script, peer, data, len(problems), repeats, output, threads=threads)
        ends = np.cumsum([2 * X.shape[1] + 4 for X, _ in problems])
        results = np.split(np.fromfile(output), ends[:-1])
    return [PeerFit(result[0], result[1], *np.split(result[2:], 2)) for result in results]


def in_r(
    peer: str, X: np.ndarray, y: np.ndarray, repeats: int = 1, threads: tuple[int, ...] = (1, 2)
) -> PeerFit:
    """A loop over any leading axis, at the peer's best number of BLAS threads."""
    n, k = X.shape[-2:]
    problems = list(zip(X.reshape(-1, n, k), y.reshape(-1, n), strict=True))
    runs = [zip(*each_in_r(peer, problems, repeats, count), strict=True) for count in threads]
    seconds, scale, *vectors = min(map(list, runs), key=lambda run: sum(run[0]))
    shape = y.shape[:-1]
    coef, more = (np.reshape(values, (*shape, k + 1)) for values in vectors)
    return PeerFit(sum(seconds), np.reshape(scale, shape), coef, more)


def in_statsmodels(X: np.ndarray, y: np.ndarray, repeats: int) -> PeerFit:
    import statsmodels.api as sm
    from threadpoolctl import threadpool_limits

    design = sm.add_constant(X)

    def fit() -> tuple:
        model = sm.RLM(y, design, M=sm.robust.norms.TukeyBiweight())
        result = model.fit(conv="coefs", tol=1e-8, maxiter=500)
        return result.scale, result.params, result.bse

    runs = []
    for count in (1, 2):
        with threadpool_limits(count):
            runs.append(best_time(fit, repeats))
    seconds, (scale, coef, _) = min(runs, key=lambda run: run[0])
    return PeerFit(seconds, scale, coef)
