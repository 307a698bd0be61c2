"""Simultaneous bands in the plots of coefficients."""

import pickle

import matplotlib.pyplot as plt
import numpy as np
import pytest
from support import assert_close

import robust_xp as rxp

plt.switch_backend("agg")


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


@pytest.fixture(scope="module")
def fit():
    rng, (unit, period) = np.random.default_rng(0), np.divmod(np.arange(480), 6)
    data = {"unit": unit, "t": period - 3, "treated": unit < 40, "x": rng.normal(size=480)}
    data["y"] = data["treated"] * (period >= 3) + rng.normal(size=480)
    return rxp.fit("y ~ x + i(t, treated, ref=-1) | unit + t", data, method="m", loss="huber")


@pytest.mark.parametrize("kind", ["percentile", "studentized"])
def test_a_band_is_that_of_the_coefficients_shown(fit, kind):
    draws = rxp.bootstrap(fit, replicates=300, method="fast", studentize=True)
    periods = [at for at, name in enumerate(fit.names) if name != "x"]
    expected = draws.map(lambda b: b[..., periods]).conf_int(0.9, kind, simultaneous=True)
    how = {"level": 0.9, "kind": kind, "simultaneous": True}

    ax = rxp.plot.events(draws, **how)
    assert_close(np.array(ax.collections[0].get_segments())[..., 1], expected, 1e-6)
    assert "90% simultaneous band" in ax.get_ylabel()
    (ax,) = rxp.plot.coefficients(draws, names=[fit.names[at] for at in periods], **how).axes
    assert_close(np.array(ax.collections[0].get_segments())[..., 0], expected, 1e-6)


def test_a_stored_run_takes_its_periods_from_a_fit_beside_it(fit):
    draws = rxp.bootstrap(fit, replicates=100, method="fast")
    ax = rxp.plot.events([fit, pickle.loads(pickle.dumps(draws))], simultaneous=True)
    assert [text.get_text() for text in ax.get_legend().get_texts()] == [
        "M (pointwise)",
        "Bootstrap",
    ]
    in_percent = rxp.plot.events(draws.map(lambda b: 100 * b, draws.names), simultaneous=True)
    found, expected = (
        np.array(own.get_segments())[..., 1]
        for own in (in_percent.collections[0], ax.collections[1])
    )
    assert_close(found, 100 * expected)


@pytest.mark.parametrize("name", ["events", "coefficients"])
def test_a_band_needs_a_bootstrap(fit, name):
    with pytest.raises(TypeError, match=r"plot robust_xp.bootstrap\(fit\)"):
        getattr(rxp.plot, name)(fit, simultaneous=True)
