"""The older formats. Each file takes a state of its own format to a later one.

They go from plain values to plain values and know none of today's records, so they never change.
"""

from collections.abc import Callable

from robust_xp._common.stored import State
from robust_xp._storage.migrations.format_2 import to_format_3
from robust_xp._storage.migrations.format_3 import to_format_4
from robust_xp._storage.migrations.format_4 import to_format_5
from robust_xp._storage.migrations.format_5 import to_format_6
from robust_xp._storage.migrations.format_6 import to_format_7
from robust_xp._storage.migrations.format_7 import to_format_8


def upgraded(version: int, state: State, restore: Callable[[int, State], object]) -> State:
    """The state in today's format. Format 1 has no state, and arrives here as format 3.

    `restore` is for a stored object inside another, as when a formula calls an earlier fit.
    """
    if version <= 2:
        state = to_format_3(state)
    if version <= 3:
        state = to_format_4(state, restore)
    if version <= 4:
        state = to_format_5(state)
    if version <= 5:
        state = to_format_6(state)
    if version <= 6:
        state = to_format_7(state)
    if version <= 7:
        state = to_format_8(state)
    return state
