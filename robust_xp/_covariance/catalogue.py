"""Every covariance, by the name that the option `cov` has for it."""

from robust_xp._covariance.clustered import Clustered
from robust_xp._covariance.covariance import Covariance
from robust_xp._covariance.design_adaptive import DesignAdaptive
from robust_xp._covariance.hac import Hac
from robust_xp._covariance.huber import KeptRows, Type2, Type3, Weighted
from robust_xp._covariance.jackknife import Jackknife
from robust_xp._covariance.sandwich import Sandwich
from robust_xp._covariance.type1 import Type1

COVARIANCES: dict[str, type[Covariance]] = {
    kind.name: kind
    for kind in (
        Type1,
        Type2,
        Type3,
        Weighted,
        Sandwich,
        Clustered,
        Jackknife,
        Hac,
        DesignAdaptive,
        KeptRows,
    )
}
