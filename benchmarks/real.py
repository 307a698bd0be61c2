"""The optimum on public regressions: against lmrob's, and under recodings of the same model."""

import warnings
from collections import Counter, defaultdict

import numpy as np

import robust_xp as rxp

from . import real_models
from .harness import arguments, publish, table


def main() -> None:
    parser = arguments(__doc__)
    parser.add_argument("--seed", type=int, default=0, help="of the fits and of the recodings")
    options = parser.parse_args()
    warnings.simplefilter("ignore", rxp.FitWarning)
    counts: dict[str, Counter] = defaultdict(Counter)
    models = real_models.listed()
    for name, _, _, lmrob_scale in models:
        X, y = real_models.model(name)
        codings = {"as given": X, **real_models.recodings(X, options.seed)}
        fits = {coding: rxp.fit_mm(Z, y, seed=options.seed) for coding, Z in codings.items()}
        for coding, fit in fits.items():
            found = {
                "above": fit.scale > 1.01 * lmrob_scale,
                "below": fit.scale < 0.99 * lmrob_scale,
                "lost": fit.aliased.any(),
                "stopped": not fit.converged,
                "same": np.isclose(fit.scale, fits["as given"].scale, rtol=0.01, atol=0),
            }
            counts[coding].update(key for key, flag in found.items() if flag)
            if found["above"] or found["lost"] or found["stopped"] or not found["same"]:
                print(f"{name}, {coding}: scale {fit.scale:.6g}, lmrob's {lmrob_scale:.6g}")
    header = [f"of {len(models)} models", "scale over 1% above lmrob's", "over 1% below"]
    header += ["a column lost", "not converged", "the scale as given, within 1%"]
    keys = "above", "below", "lost", "stopped", "same"
    rows = [[coding, *(count[key] for key in keys)] for coding, count in counts.items()]
    publish("real", table(header, rows), options.write)


if __name__ == "__main__":
    main()
