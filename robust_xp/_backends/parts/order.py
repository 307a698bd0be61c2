"""`bk.order`: order statistics along the last axis, for which a library may not need a sort."""

from robust_xp._backends.array import Array
from robust_xp._backends.core import Part


class Order(Part):
    def smallest(self, values: Array, count: int) -> Array:
        """Positions of the `count` smallest values, smallest first, and ties in their order."""
        return self.xp.argsort(values)[..., : min(count, values.shape[-1])]

    def select(self, values: Array, ranks: Array, counts: Array | None = None) -> Array:
        """For each of (..., R) ranks, the least of (..., m) values with that much mass up to it.

        Ranks count from one. A value has the mass of its count, or one.
        """
        xp, index_dtype = self.xp, self.bk.index_dtype
        if counts is None:
            ordered = xp.sort(values, stable=False)
            place = xp.astype(-xp.floor(-ranks), index_dtype) - 1
        else:
            values, counts = xp.broadcast_arrays(values, counts)
            order = xp.argsort(values, stable=False)
            ordered = xp.take_along_axis(values, order, axis=-1)
            mass = xp.cumulative_sum(xp.take_along_axis(counts, order, axis=-1), axis=-1)
            short = mass[..., None, :] < ranks[..., None]
            place = xp.sum(xp.astype(short, index_dtype), axis=-1)
        place = xp.clip(place, 0, values.shape[-1] - 1)
        place = xp.broadcast_to(place, (*ordered.shape[:-1], place.shape[-1]))
        return xp.take_along_axis(ordered, place, axis=-1)

    def select_roughly(self, values: Array, ranks: Array, counts: Array | None = None) -> Array:
        """As `select` of values that are not negative, or up to a thousandth more."""
        return self.select(values, ranks, counts)
