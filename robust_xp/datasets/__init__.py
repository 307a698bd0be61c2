"""Classic data sets of robust regression, as R and its robustbase package distribute them.

Examples:
    >>> import robust_xp as rxp
    >>> rxp.datasets.load("hbk").shape
    (75, 4)
"""

from importlib import resources

import pandas as pd

__all__ = ["load"]

_NAMES = ("hbk", "salinity", "stackloss")


def load(name: str) -> pd.DataFrame:
    """Return a data set as a new pandas frame, with the response in the first column.

    The values are those of R and its robustbase package. The index counts from 0, and the
    literature counts the same rows from 1.

    - "salinity": 28 measurements in Pamlico Sound, North Carolina: `salinity`, its `lag` of two
      weeks, the `trend` (fortnights since the start of spring) and the river `discharge`. Ruppert
      and Carroll (1980).
    - "stackloss": 21 days of a plant that oxidises ammonia: `stack_loss`, `air_flow`, `water_temp`
      and `acid_conc`. Brownlee (1960).
    - "hbk": 75 artificial rows of `y`, `x1`, `x2` and `x3`. The first ten are bad leverage points
      and the next four good ones. Hawkins, Bradu and Kass (1984).

    Examples:
        >>> import robust_xp as rxp
        >>> rxp.datasets.load("stackloss").head(2)
           stack_loss  air_flow  water_temp  acid_conc
        0          42        80          27         89
        1          37        80          27         88
    """
    key = str(name).lower()
    if key not in _NAMES:
        raise ValueError(f"unknown data set {name!r}; the known ones are {', '.join(_NAMES)}")
    with resources.files(__name__).joinpath(f"{key}.csv").open("rb") as file:
        return pd.read_csv(file)
