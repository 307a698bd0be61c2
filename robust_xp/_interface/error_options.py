"""The options that choose a fit's standard errors."""

from typing import Any, NamedTuple

from robust_xp._backends import Array, backend_of
from robust_xp._common import options
from robust_xp._common.labels import SHUFFLED
from robust_xp._estimators.settings import CLUSTERED, COVARIANCES, OWN_COVARIANCES
from robust_xp._interface.inputs import Inputs, cluster_codes
from robust_xp._rows.arguments import with_rank
from robust_xp._rows.source import Rows


class Errors(NamedTuple):
    """As the user gave them."""

    cov: Any
    groups: Any
    lags: Any
    small_sample: Any


def default_lags(n: int) -> int:
    """Newey and West's rule."""
    return min(int(4 * (n / 100) ** (2 / 9)), n - 1)


def covariance_options(
    errors: Errors, method: str, inputs: Inputs, counted: bool, absorbs: bool
) -> tuple[str, int | None]:
    cov = options.choice("cov", errors.cov, (*COVARIANCES, *OWN_COVARIANCES))
    if cov in OWN_COVARIANCES and cov != method:
        raise ValueError(f'cov="{cov}" is for method="{cov}" alone; the nearest is cov="weighted"')
    if absorbs and isinstance(errors.cov, options.Default):
        cov = "cluster"
    for name, value, owners in (
        ("groups", inputs.groups, CLUSTERED),
        ("lags", errors.lags, ("hac",)),
    ):
        if value is not None and cov not in owners:
            listed = " or ".join(f'"{owner}"' for owner in owners)
            raise ValueError(f'{name} is for cov={listed}, but cov is "{cov}"; pass cov={listed}')
    if cov in CLUSTERED and inputs.groups is None and not absorbs:
        raise ValueError(f'cov="{cov}" needs groups, one label for each row')
    if cov == "hac" and inputs.labels.shuffled:
        raise ValueError(f'cov="hac" needs the rows in order, but {SHUFFLED}')
    if cov != "hac":
        return cov, None
    n = inputs.data.y.shape[-1]
    if errors.lags is None:
        return cov, default_lags(n)
    lags = options.whole("lags", errors.lags, 0)
    if lags >= n and not counted:
        raise ValueError(f"lags must be fewer than the {n} rows; got {lags}")
    return cov, lags


def without_unlabelled(data: Rows, codes: Array, like: Array) -> Rows:
    """A row whose code is −1 is missing, through its y."""
    xp = backend_of(data.y).xp
    return data._replace(y=xp.where(codes < 0, float("nan"), xp.astype(data.y, like.dtype)))


def with_clusters(
    data: Rows, groups: tuple[Any, ...], drop: bool, like: Array
) -> tuple[Rows, int, tuple[int, ...]]:
    """The rows with their codes, and the bounds `clusters` and `crossed` of a `Plan`."""
    bk, ways, bounds = backend_of(data.y), [], []
    for labels in groups:
        codes, bound = cluster_codes(labels, data.y, drop=drop)
        if drop and bk.maybe(codes < 0):
            data, codes = without_unlabelled(data, codes, like), bk.at_least(codes, 0)
        ways.append(codes)
        bounds.append(bound)
    if len(ways) == 1:
        return data._replace(extra=ways[0]), bounds[0], ()
    first, second = (bk.xp.reshape(codes, (-1,)) for codes in ways)
    cells, bound = bk.crossed_codes(first, second, bounds[1])
    codes = with_rank(bk.xp.stack([first, second, cells], axis=-1), data.y.ndim - 1, 2)
    return data._replace(extra=codes), bounds[0], (bounds[1], bound)
