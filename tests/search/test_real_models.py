"""Public regressions that nobody tuned. benchmarks/real.py runs them all."""

import numpy as np
import pandas as pd
import pytest
from formulaic import model_matrix
from support import assert_close

import robust_xp as rxp
from benchmarks import real_models

pytestmark = pytest.mark.filterwarnings("ignore:local breakdown")

LISTED = {model.name: model for model in real_models.listed()}
QUICK = [name for name, model in LISTED.items() if model.n <= 1000 and model.p <= 25]
CHOSEN = [
    *np.random.default_rng(0).choice(QUICK, 30, replace=False).tolist(),
    "AER/OECDGas",  # Levels with several optima each
    "Stat2Data/Clothing",  # Subsamples too ill-conditioned for float32
    "wooldridge/rdtelec",  # One row far from the rest in two columns
    "KMsurv/lung",  # An exact fit, with just the allowed number of rows off its plane
]


@pytest.mark.parametrize("name", CHOSEN)
def test_every_coding_reaches_lmrobs_scale_or_a_smaller_one(name):
    X, y = real_models.model(name)
    assert X.shape == (LISTED[name].n, LISTED[name].p - 1)
    fit = rxp.fit_mm(X, y)
    assert fit.converged
    assert not fit.scale > 1.01 * LISTED[name].lmrob_scale
    for recoded in real_models.recodings(X).values():
        other = rxp.fit_mm(recoded, y)
        assert not other.aliased.any()
        assert_close(other.scale, fit.scale, 0.01)


@pytest.mark.parametrize("method", ["m", "mm"])
def test_diamonds_with_polynomial_contrasts(method):
    data = real_models.public_table("ggplot2/diamonds")
    y, fits = np.log(data.price.to_numpy(float)), []
    for coding in ("contr.treatment", "contr.poly"):
        terms = " + ".join(f"C({name}, {coding})" for name in ("cut", "color", "clarity"))
        X = pd.DataFrame(model_matrix(f"np.log(carat) + {terms}", data)).to_numpy()[:, 1:]
        fits.append(getattr(rxp, f"fit_{method}")(X, y))
    assert not fits[1].aliased.any()
    assert_close(fits[1].fitted, fits[0].fitted, 1e-6)
