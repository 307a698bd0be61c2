"""How a fit ended."""

import enum


class Status(enum.IntEnum):
    """The values of `Fit.status`.

    Examples:
        >>> import robust_xp as rxp
        >>> fit = rxp.fit("salinity ~ lag + discharge", rxp.datasets.load("salinity"))
        >>> rxp.Status(int(fit.status)).name
        'CONVERGED'
    """

    CONVERGED = 0
    """The estimating equations hold to the tolerance."""
    EXACT_FIT = 1
    """So many rows lie on one plane that the scale is zero."""
    MAX_ITER = 2
    """The iteration limit came first; the estimates are the last iterate."""
    INVALID = 3
    """The data do not allow a fit; the estimates are NaN."""


class FitWarning(UserWarning):
    """A fit was returned, but something about it needs attention. `Fit.cautions` keeps the text.

    Examples:
        >>> import robust_xp as rxp
        >>> import warnings
        >>> data = rxp.datasets.load("salinity")
        >>> with warnings.catch_warnings(action="ignore", category=rxp.FitWarning):
        ...     fit = rxp.fit("salinity ~ lag + I(2 * lag)", data)
        >>> fit.cautions[0].kind, fit.cautions[0].split(":")[0]
        ('aliased column', 'aliased column I(2 * lag)')
    """


class NoFit(ValueError):
    """The values allow no fit. Groups that fail for the same `cause` share one caution."""

    cause = ""


def no_fit_error(cause: str, message: str) -> NoFit:
    error = NoFit(message)
    error.cause = cause
    return error
