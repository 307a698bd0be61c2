"""What a pickle holds: `robust_xp._restore(FORMAT, state)`, and no other name of the package.

The state is a dict of plain values, whose "kind" says what it is (`kinds.py`). That of a fit has:

    options       the method and the covariance, each by name with its options; the other options
    data          X, y, weights, clusters, the columns of absorbed factors, the seed, any start
    labels        the names of columns and rows, and the encoding of new rows by a formula
    estimates     for each stage: coefficients, scale, status, covariance and fitted values
    findings      what the fit found out about itself, from which its cautions are worded
    data_summary  the counts of the rows and the ranges of the columns
    coordinates   the centring, scaling and whitening under which it was solved
    effects       those of absorbed factors, or None
    in_place_of_rows  what a summary needs, if the rows were on disk (`rows_on_disk.py`); or None

Each part has a function `..._state` that writes it and one `..._from` that builds today's records.
When a record changes, change those two and leave the keys alone. A change of the keys, or of what
they mean, needs a new `FORMAT` and a step in `migrations`.

What follows from the options is not stored. Arrays are stored as they are, in their own library,
and opening computes nothing from them, so a stored fit gives exactly what it gave.
"""

from typing import Any

from robust_xp._common.stored import State
from robust_xp._storage.kinds import KINDS
from robust_xp._storage.migrations import format_1, upgraded

FORMAT = 8


def reduced(kind: str, value: object) -> tuple[Any, ...]:
    return _restore, (FORMAT, {"kind": kind, **KINDS[kind].write(value)})


def _restore(version: int, state: State) -> Any:
    if version > FORMAT:
        raise ValueError(
            f"this was stored in format {version}, by a later release of robust_xp than this one, "
            f"which reads up to format {FORMAT}; upgrade the package"
        )
    state = upgraded(version, state, _restore)
    return KINDS[state["kind"]].read(state)


# Pickles find it in the package itself, wherever this file is.
_restore.__module__ = "robust_xp"
format_1.install(_restore)
