"""What other packages write gets an error that says what to write here."""

import re

import pytest

import robust_xp as rxp

data = d = rxp.datasets.load("salinity").rename(columns={"salinity": "y", "discharge": "x"})


@pytest.mark.parametrize(
    ("formula", "advice"),
    [
        ("y ~ x(-1)", "write lag(x)"),
        ("y ~ log(y(-2)) + x(1)", "write lag(y, 2). For x(1) write lag(x, -1)"),
        ("y ~ x(0 to -4)", "write x + ... + lag(x, 4)"),
        ("dlog(y) ~ x", "write diff(log(x))"),
        ("y ~ d(x)", "write diff(x)"),
        ("y c x", "leave out c"),
        ("y ~ x + ar(1)", 'cov="hac"'),
        ("y ~ L2.x + D.x", "write lag(x, 2). For D.x write diff(x)"),
        ("y ~ i.trend#c.x", "write C(trend)"),
        ("y ~ l(x, 1)", "lag(x, 1, by=firm)"),
    ],
)
def test_formulas(formula, advice):
    with pytest.raises(ValueError, match=re.escape(advice)):
        rxp.fit(formula, data)


def test_a_name_of_the_users_own_is_no_habit():
    def dlog(x):
        return x - 1

    assert rxp.fit("y ~ dlog(x) + L.x", data.assign(**{"L.x": data.lag})).names[2] == "L.x"


@pytest.mark.parametrize(
    ("options", "advice"),
    [
        ({"cluster": "trend"}, "groups="),
        ({"vcov": "hetero"}, 'cov="sandwich"'),
        ({"subset": data.x > 0}, "sample="),
        ({"cov": "HC1"}, 'cov="sandwich"'),
        ({"cov": "HC3"}, 'cov="jackknife"'),
        ({"cov": {"CRV1": "trend"}}, "groups="),
        ({"cov": "newey-west"}, 'cov="hac"'),
    ],
)
def test_options(options, advice):
    for call, given in (rxp.fit, ("y ~ x", data)), (rxp.fit_m, (data.x, data.y)):
        with pytest.raises((TypeError, ValueError), match=f"here that is .*{advice}"):
            call(*given, **options)
