"""Order statistics by bisection on the bit pattern, which beats XLA's sort and needs only sums."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import lax

from robust_xp._backends.array import LibraryArray
from robust_xp._backends.jax.tracing import fori_loop
from robust_xp._backends.parts.order import Order

_LONG = 1024
"""From so many values, it pays not to store the terms of a sum."""
_ROUGH_BITS = 19
"""Of a float32: the sign, the exponent and three decimal digits."""


def _masses_below(ordered: LibraryArray, trial: LibraryArray, mass: LibraryArray) -> LibraryArray:
    """(..., R), from (..., m) keys and their masses, and (..., R) trial keys."""
    if ordered.shape[-1] < _LONG:
        masses = jnp.where(ordered[..., None, :] < trial[..., None], mass[..., None, :], 0)
        return jnp.sum(masses, axis=-1, dtype=mass.dtype)
    # XLA writes out the terms of a lone sum, but not of two or more that are taken together.
    ranks = trial.shape[-1]
    terms = [
        jnp.where(ordered < trial[..., j % ranks, None], mass, 0) for j in range(max(ranks, 2))
    ]
    zeros, axis = [jnp.zeros((), mass.dtype)] * len(terms), terms[0].ndim - 1
    sums = lax.reduce(terms, zeros, lambda a, b: [x + y for x, y in zip(a, b, strict=True)], [axis])
    return jnp.stack(sums[:ranks], axis=-1)


def select(
    values: LibraryArray,
    ranks: LibraryArray,
    counts: LibraryArray | None,
    across: Callable[[LibraryArray], LibraryArray] = lambda mass: mass,
    bits: int | None = None,
) -> LibraryArray:
    """`across` adds up the masses of other devices' rows. With fewer `bits`, it is rounded up."""
    width = 8 * values.dtype.itemsize
    unsigned, bits = jnp.dtype(f"uint{width}"), bits or width
    top = jnp.asarray(1 << (width - 1), unsigned)
    pattern = lax.bitcast_convert_type(lax.stop_gradient(values), unsigned)
    ordered = jnp.where(pattern >= top, ~pattern, pattern | top)
    mass = jnp.ones(1, jnp.int32) if counts is None else lax.stop_gradient(counts)

    def narrow(step: LibraryArray, found: LibraryArray) -> LibraryArray:
        trial = found | (top >> step.astype(unsigned))
        return jnp.where(across(_masses_below(ordered, trial, mass)) < ranks, trial, found)

    shape = jnp.broadcast_shapes((*ordered.shape[:-1], 1), ranks.shape, (*mass.shape[:-1], 1))
    found = fori_loop(bits, narrow, jnp.zeros(shape, unsigned)) | ((1 << (width - bits)) - 1)
    return lax.bitcast_convert_type(jnp.where(found >= top, found ^ top, ~found), values.dtype)


class JaxOrder(Order):
    def smallest(self, values: LibraryArray, count: int) -> LibraryArray:
        # One operation, and on a GPU no whole sort.
        return lax.top_k(-values, min(count, values.shape[-1]))[1].astype(self.bk.index_dtype)

    def select(
        self, values: LibraryArray, ranks: LibraryArray, counts: LibraryArray | None = None
    ) -> LibraryArray:
        return select(values, ranks, counts)

    def select_roughly(
        self, values: LibraryArray, ranks: LibraryArray, counts: LibraryArray | None = None
    ) -> LibraryArray:
        single = jnp.finfo(jnp.float32)
        found = select(
            jnp.minimum(values, single.max).astype(jnp.float32),
            ranks,
            None if counts is None else counts.astype(jnp.float32),
            bits=_ROUGH_BITS,
        )
        # The cast may have rounded down.
        return found.astype(values.dtype) * (1 + 2 * single.eps.item())
