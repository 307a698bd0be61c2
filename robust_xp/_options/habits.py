"""What other packages call our options and covariances, for an error that names ours."""

import functools
from collections.abc import Callable, Container, Iterable, Mapping
from typing import Any, ParamSpec, TypeVar

Arguments = ParamSpec("Arguments")
Value = TypeVar("Value")

_CLUSTERS = 'groups=, as in groups="firm"'
_COV = 'cov=, as in cov="sandwich" or cov="hac", or groups= for clusters'
_SAMPLE = "sample=, with a formula"
_OPTIONS = {
    **dict.fromkeys(("cluster", "clusters", "cluster_by", "cluster_entity"), _CLUSTERS),
    **dict.fromkeys(("vcov", "vce", "cov_type", "se_type", "se", "robust"), _COV),
    "cov_kwds": "groups= or lags=",
    **dict.fromkeys(("maxlags", "lag", "bandwidth"), 'cov="hac" with lags='),
    **dict.fromkeys(("use_t", "ssc", "debiased"), "small_sample=True"),
    **dict.fromkeys(("subset", "smpl"), _SAMPLE),
    **dict.fromkeys(("min_nobs", "min_periods"), "min_rows=, with a formula and window="),
    **dict.fromkeys(("rolling", "expanding"), 'window=60 or window="expanding", with a formula'),
    **dict.fromkeys(("fe", "fixef", "fixed_effects"), 'a bar, as in "y ~ x | firm", or absorb='),
    **dict.fromkeys(("split", "groupby"), "by=, with a formula"),
    **dict.fromkeys(("aweight", "aweights"), "weights="),
    **dict.fromkeys(("fweight", "fweights"), "freq_weights="),
    **dict.fromkeys(("pweight", "pweights"), "case_weights="),
    **dict.fromkeys(
        ("sample", "window", "by"), "an option of robust_xp.fit, which takes a formula"
    ),
    "maxiter": "max_iter=",
    "random_state": "seed=",
    "sample_weight": "case_weights=",
}

_JACKKNIFE = 'cov="jackknife", small_sample=True'
_COVARIANCES = {
    **dict.fromkeys(("hc0", "white", "robust", "hetero"), 'cov="sandwich", which is HC0'),
    "hc1": f'cov="sandwich", which lacks its factor n/(n - p); on few rows, {_JACKKNIFE}',
    **dict.fromkeys(("hc", "hc2", "hc3"), f"{_JACKKNIFE}, which is nearly HC3"),
    **dict.fromkeys(("crv1", "cr1", "clustered"), 'groups="firm", with small_sample=True for CR1'),
    **dict.fromkeys(("crv3", "cr3", "cr2"), f'groups="firm", {_JACKKNIFE}'),
    **dict.fromkeys(("nw", "newey", "newey-west", "newey_west", "kernel"), 'cov="hac"'),
    **dict.fromkeys(("iid", "nonrobust", "classical", "ordinary", "h1"), 'cov="type1"'),
    "h2": 'cov="type2"',
    "h3": 'cov="type3"',
}


def refuse_foreign_options(names: Iterable[str]) -> None:
    for name in filter(_OPTIONS.__contains__, names):
        raise TypeError(f"unknown option {name!r}; here that is {_OPTIONS[name]}")


def naming_our_options(function: Callable[Arguments, Value]) -> Callable[Arguments, Value]:
    @functools.wraps(function)
    def wrapped(*args: Arguments.args, **options: Arguments.kwargs) -> Value:
        refuse_foreign_options(options)
        return function(*args, **options)

    return wrapped


def refuse_foreign_covariance(cov: Any, known: Container[str]) -> None:
    """pyfixest takes a mapping, such as {"CRV1": "firm"}."""
    name = str(next(iter(cov), None) if isinstance(cov, Mapping) else cov).strip().lower()
    if name in _COVARIANCES and name not in known:
        raise ValueError(f"unknown cov {cov!r}; here that is {_COVARIANCES[name]}")
