"""How much the fits of the public regressions depend on the seed, and whether they say so."""

import warnings
from typing import NamedTuple

import numpy as np

import robust_xp as rxp

from . import real_models
from .harness import arguments, publish, table

SEEDS = range(4)
THOROUGH_TRIALS = 20_000
CLEAN_SHAPES = [(30, 2), (100, 5), (1000, 10)]
CLEAN_SETS = 300


class Seeded(NamedTuple):
    n_misses: int
    n_cautioned: int
    is_sensitive: bool


def has_rival(fit: rxp.Fit) -> bool:
    return any(caution.kind == "rival optimum" for caution in fit.cautions)


def over_seeds(model: real_models.Listed) -> Seeded:
    X, y = real_models.model(model.name)
    fits = [rxp.fit_mm(X, y, seed=seed) for seed in SEEDS]
    scales, coef = np.array([fit.scale for fit in fits]), np.array([fit.coef for fit in fits])
    thorough = rxp.fit_s(X, y, trials=THOROUGH_TRIALS, compare=16, seed=len(SEEDS))
    least = np.nanmin([*scales, thorough.scale, model.lmrob_scale])
    errors = np.max([fit.stderr for fit in fits], axis=0)
    return Seeded(
        n_misses=int(np.sum((scales > 1.01 * least) & (least > 0))),
        n_cautioned=sum(map(has_rival, fits)),
        is_sensitive=bool(np.any((np.ptp(coef, axis=0) > errors) & (errors > 0))),
    )


def line(label: str, models: list[Seeded]) -> list[str]:
    fits = len(SEEDS) * len(models)
    misses, cautioned, _ = np.sum(models, axis=0)
    ever = sum(model.n_cautioned > 0 for model in models)
    shares = (f"{count} ({count / fits:.1%})" for count in (misses, cautioned))
    return [label, f"{len(models)}", *shares, f"{ever}"]


def cautioned_when_clean() -> str:
    rng, count = np.random.default_rng(0), 0
    for n, k in CLEAN_SHAPES:
        for _ in range(CLEAN_SETS):
            count += has_rival(rxp.fit_mm(rng.normal(size=(n, k)), rng.normal(size=n)))
    shapes = ", ".join(f"{n:,}×{k}" for n, k in CLEAN_SHAPES)
    return f"Of {CLEAN_SETS} normal data sets each of {shapes}, {count} get the caution."


def main() -> None:
    write = arguments(__doc__).parse_args().write
    warnings.simplefilter("ignore", rxp.FitWarning)
    found = [over_seeds(model) for model in real_models.listed()]
    rows = [
        line("all", found),
        line("sensitive to the seed", [model for model in found if model.is_sensitive]),
        line("the others", [model for model in found if not model.is_sensitive]),
    ]
    header = ["models", "number", "fits that miss", 'fits with "rival optimum"']
    header += ["models with it for some seed"]
    publish("seeds", f"{table(header, rows)}\n\n{cautioned_when_clean()}", write)


if __name__ == "__main__":
    main()
