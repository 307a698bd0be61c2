"""Choose the row source for a set of arrays."""

from robust_xp._backends import Array, backend_of
from robust_xp._backends.placement import Placement
from robust_xp._rows.source import ArrayRows, Rows, RowSource, StreamedRows


def open_rows(
    rows: Rows, placement: Placement, length: Array | None = None, *, stack: int = 1
) -> RowSource:
    """`length` is the number of rows that are data, where JAX has padded them. For `stack`, see
    `ArrayRows`."""
    name = backend_of(rows.y).name
    if name == "dask":
        from robust_xp._rows.dask_rows import DaskRows

        return DaskRows(rows)
    if name == "jax":
        from robust_xp._rows.jax_rows import JaxRows, ShardRows

        source = (
            JaxRows(rows) if placement.row_axes is None else ShardRows(rows, placement.row_axes)
        )
        source.length = length
        return source
    kind = StreamedRows if placement.streams else ArrayRows
    return kind(rows, streams=placement.streams, stack=stack)
