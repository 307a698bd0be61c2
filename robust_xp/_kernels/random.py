"""Counter-based random numbers: a draw depends on the seed and its own position alone.

That makes draws equal on every backend and for every chunk size. The arithmetic is on int32,
the one integer type whose products wrap alike in every library.
"""

import enum

from .._backends import Array, backend_of


class Stream(enum.IntEnum):
    SAMPLE = 1
    SHUFFLE = 2
    SUBSAMPLE = 3
    PIVOT = 4
    PRIORITY = 5
    REPLICATE = 6
    LEVEL = 7
    PROBE = 8


def _mix(x: Array) -> Array:
    # The constants of Wellons's lowbias32; the masks make the shifts logical.
    x = (x ^ ((x >> 16) & 0xFFFF)) * 0x7FEB352D
    x = (x ^ ((x >> 15) & 0x1FFFF)) * (0x846CA68B - 2**32)
    return x ^ ((x >> 16) & 0xFFFF)


def subkey(key: Array, stream: Stream, draw: Array | None = None) -> Array:
    """One word for each `draw` of a stream, from the two words of a seed."""
    word = _mix(_mix(key[:1] + int(stream) * 0x0632BE5B) ^ key[1:])
    if draw is None:
        return word
    xp = backend_of(key).xp
    return _mix(word + _mix(xp.astype(draw, xp.int32)))


def bits(word: Array, position: Array) -> Array:
    """31 random bits for each position, under a word from `subkey`."""
    xp = backend_of(word).xp
    return _mix(word ^ _mix(xp.astype(position, xp.int32) + 0x3C6EF372)) & 0x7FFFFFFF


def below(word: Array, position: Array, limit: Array | int) -> Array:
    """Random integers in [0, limit)."""
    bk = backend_of(word)
    return bk.xp.astype(bits(word, position), bk.index_dtype) % limit


def uniform(word: Array, position: Array, like: Array) -> Array:
    """Random numbers in (0, 1)."""
    xp = backend_of(word).xp
    return (xp.astype(bits(word, position) >> 8, like.dtype) + 0.5) * 2.0**-23
