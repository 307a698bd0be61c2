"""How a fit ended."""

import contextlib
import enum
import inspect
import os
import warnings
from collections.abc import Iterator
from contextvars import ContextVar
from typing import Any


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
        >>> fit.cautions[0].split(":")[0]
        'aliased column I(2 * lag)'
    """


_PACKAGE = os.path.dirname(os.path.dirname(__file__)) + os.sep
_collected: ContextVar[list[str] | None] = ContextVar("cautions", default=None)


def among(members: Any) -> str:
    """From a flag on the host for each member, the words that say how many of a batch are meant."""
    return f" in {members.sum():,} of {members.size:,} fits" if members.ndim else ""


@contextlib.contextmanager
def collecting() -> Iterator[list[str]]:
    """Inside it, `warn` adds to a list. Unlike a filter of warnings, this is one thread's own."""
    found: list[str] = []
    token = _collected.set(found)
    try:
        yield found
    finally:
        _collected.reset(token)


def warn(message: str) -> None:
    """Warn at the caller's own line, however deep in the package this is."""
    if (collected := _collected.get()) is not None:
        collected.append(message)
        return
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, FitWarning, stacklevel=level)
