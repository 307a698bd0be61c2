"""Time fit_mm, with standard errors, beside lmrob on the public regressions."""

import itertools
import warnings
from typing import NamedTuple

import numpy as np

import robust_xp as rxp

from . import peers, real_models
from .harness import arguments, best_time, duration, publish, table

EDGES = [0, 100, 300, 1000, 5000, np.inf]
SIZES = ["under 100 rows", "100 to 300", "300 to 1,000", "1,000 to 5,000", "more"]
TURN = 12
"""The two take turns after so many models, since the machine's speed drifts."""
REPEATS = 3
SLOW = 0.02


class Race(NamedTuple):
    name: str
    n: int
    ours: float
    theirs: float
    difference: float
    """Of the coefficients, in standard errors; NaN where the optima differ."""


def races(names: list[str]) -> list[Race]:
    problems = [real_models.model(name) for name in names]
    found = []
    for name, (X, y), peer in zip(
        names, problems, peers.each_in_r("lmrob", problems, REPEATS), strict=True
    ):
        if np.isnan(peer.scale):  # lmrob stopped with an error, which is no time for a fit.
            continue
        seconds, fit = best_time(lambda X=X, y=y: rxp.fit_mm(X, y), REPEATS)
        same = fit.scale > 0 and np.isclose(fit.scale, peer.scale, rtol=1e-6, atol=0)
        gap = np.max(np.abs(fit.coef - peer.coef) / fit.stderr) if same else np.nan
        found.append(Race(name, len(y), seconds, peer.seconds, gap))
    return found


def line(label: str, group: list[Race]) -> list[object]:
    ours, theirs = np.exp(np.log([(race.ours, race.theirs) for race in group]).mean(axis=0))
    times = duration(theirs), duration(ours), f"**{theirs / ours:.2f}×**"
    return [label, len(group), *times, sum(race.ours > race.theirs for race in group)]


def main() -> None:
    parser = arguments(__doc__)
    parser.add_argument("--every", type=int, default=1, help="take one model in so many")
    options = parser.parse_args()
    warnings.simplefilter("ignore", rxp.FitWarning)
    names = [model.name for model in real_models.listed()][:: options.every]
    found = [race for at in range(0, len(names), TURN) for race in races(names[at : at + TURN])]
    rows = [
        line(label, [race for race in found if low <= race.n < high])
        for label, (low, high) in zip(SIZES, itertools.pairwise(EDGES), strict=True)
    ]
    slow = [race for race in found if race.theirs > SLOW]
    rows += [line("all", found), line(f"`lmrob.fit` takes over {1000 * SLOW:.0f} ms", slow)]
    for race in slow:
        if race.ours > race.theirs:
            print(f"{race.name}: {duration(race.ours)} against {duration(race.theirs)}")
    gaps = np.array([race.difference for race in found])
    header = ["real models", "number", "`lmrob.fit`", "`fit_mm`", "speed", "slower in"]
    compared = (
        f"Left out are {len(names) - len(found)} models on which `lmrob.fit` stops with an error. "
        f"Both reach the same scale in {np.isfinite(gaps).sum()} models, and in "
        f"{np.sum(gaps < 0.01)} of those the coefficients agree to 0.01 standard errors."
    )
    publish("real-speed", f"{table(header, rows)}\n\n{compared}", options.write)


if __name__ == "__main__":
    main()
