"""`deviance_test` and `compare`."""

from typing import TYPE_CHECKING

from robust_xp._inference.comparison import criteria, deviance_statistic
from robust_xp._inference.hypotheses import TestResult
from robust_xp._interface.fit import Fit
from robust_xp._results.result import refuse_absorbed

if TYPE_CHECKING:
    import pandas as pd


def deviance_test(full: Fit, reduced: Fit) -> TestResult:
    """Test that the columns which `reduced` lacks have no effect: a robust likelihood ratio.

    Both losses are summed at the full model's scale, at which the reduced fit descends first. The
    models must be nested, and fitted to the same rows by the same M, MM or SMDM estimator.

    Examples:
        >>> import robust_xp as rxp
        >>> data = rxp.datasets.load("salinity")
        >>> full = rxp.fit("salinity ~ lag + trend + discharge", data)
        >>> reduced = rxp.fit("salinity ~ lag + discharge", data)
        >>> round(rxp.deviance_test(full, reduced).pvalue, 2)
        0.16
    """
    if not (isinstance(full, Fit) and isinstance(reduced, Fit)):
        raise TypeError("full and reduced must be fits, as fit_m and fit_mm return")
    for fit in (full, reduced):
        refuse_absorbed(fit._result, "deviance_test", "use wald_test")
    return deviance_statistic(full._result, reduced._result)


def compare(*fits: Fit) -> "pd.DataFrame":
    """Criteria for choosing among M, MM or SMDM fits of the same rows. The smallest is the best.

    All are scored at one scale, that of the model with the most coefficients. The models need
    not be nested.

    Returns:
        A row for each fit, in order, with the robust final prediction error `rfpe`, and `aicr`
            and `bicr`. For batches, the index starts with the place in the batch.

    Examples:
        >>> import robust_xp as rxp
        >>> data = rxp.datasets.load("salinity")
        >>> full = rxp.fit("salinity ~ lag + trend + discharge", data)
        >>> reduced = rxp.fit("salinity ~ lag + discharge", data)
        >>> rxp.compare(full, reduced)["aicr"].round(2).tolist()
        [35.62, 35.95]
    """
    import pandas as pd

    from robust_xp._report.frames import product

    if not fits or not all(isinstance(fit, Fit) for fit in fits):
        raise TypeError("compare takes fits as separate arguments: compare(fit, other, ...)")
    for fit in fits:
        refuse_absorbed(fit._result, "compare", "use wald_test")
    found = criteria([fit._result for fit in fits])
    members, order = fits[0]._index(), pd.RangeIndex(len(fits), name="fit")
    index = order if members is None else product([members, order])
    return pd.DataFrame({name: values.ravel() for name, values in found._asdict().items()}, index)
