"""`bk.programs`: how a whole fit is run. JAX compiles it, and may spread it over devices.

A program is a function of a hashable plan and of arrays. Here it is simply called.
"""

from collections.abc import Callable
from typing import Any

from robust_xp._backends.array import Array
from robust_xp._backends.control_flow import State
from robust_xp._backends.core import Part
from robust_xp._backends.placement import Placement


class Programs(Part):
    compiles = False
    """Whether programs are traced, so that no value can be seen while they are built."""

    @property
    def compiles_whole(self) -> bool:
        """Whether a program is being traced that holds every rare branch, whatever the data."""
        return False

    def compiled(self, program: Callable[..., Any]) -> Callable[..., Any]:
        """`program(plan, *arrays)`, compiled for each `plan` where the library can."""
        return program

    def traced_once(self, function: Callable[..., Any], *arguments: Any) -> tuple[Any, Any]:
        """`function` for use in a loop, and what stands for its result before the first turn."""
        return function, None

    def held(self, array: Array) -> Array:
        """`array`, which a compiler is to compute once and not again for each of its uses."""
        return array

    # Engines: JAX arrays can be fitted by XLA or by NumPy.

    def engine_for(self, engine: str | None, *trees: Any) -> str | None:
        """The engine that runs a program on these arrays; None where the library has no choice."""
        return None

    def on_numpy(self, program: Callable[..., Any], setting: Any, *arrays: Any) -> Any:
        """For the engine "numpy": `program(setting, mapped, *arrays)`, on the host."""
        raise NotImplementedError

    def shows_progress(self, engine: str | None, *trees: Any) -> bool:
        """Whether a program on these arrays runs in Python, and before the call returns."""
        return True

    # Padding, so that nearby numbers of rows share a compiled program

    def waits_to_compile(self, *trees: Any) -> bool:
        """Whether work on these is compiled by itself for each new shape, while the user waits."""
        return False

    def padded_length(self, n: int, members: int) -> int:
        return n

    def with_rows(self, tree: State, n: int, axis: int) -> State:
        """Cut to `n` entries along an axis, or extended by copies of the last."""
        raise NotImplementedError

    # Several devices

    def spread(
        self,
        placement: Placement,
        work: Callable[..., Any],
        rows: Any,
        per_member: Any,
        shared: Any,
    ) -> tuple[Any, Any]:
        """`work(rows, per_member, shared)`, each device of a mesh taking its rows or members.

        It returns two trees: arrays (B, ...), and arrays (B, n) with an entry for each row.
        """
        return work(rows, per_member, shared)

    def spread_replicates(
        self, placement: Placement, work: Callable[[Array], Any], replicates: Array
    ) -> Any:
        """`work(replicates)`, each device taking some, if every device has all the data."""
        return work(replicates)

    def under_vmap(self, placement: Placement, work: Callable[..., Any], *arrays: Any) -> Any:
        """`work(placement, *arrays)` without a derivative, in a form that `vmap` can spread."""
        return work(placement, *arrays)
