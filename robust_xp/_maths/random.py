"""Counter-based random numbers: a draw is a hash of the seed and of its own position.

1. `streams` turns the seed into a *key*: one 32-bit *word* for each use of random numbers.
2. `word_of` takes a use's word from the key; `words_of` derives one for each replicate.
3. `bits` or `quick_bits` hashes a word with positions, such as row numbers.
4. `below` or `uniform` turns the bits into integers or fractions.

So draws are equal on every backend and for every chunk size. The arithmetic is on int32, the one
integer type whose products wrap alike in every library.
"""

import enum

from robust_xp._backends import Array, backend_of, fused, namespace_of


class Stream(enum.IntEnum):
    """The uses of random numbers. Renumbering them would change every seeded result."""

    SAMPLE = 1
    SHUFFLE = 2
    SUBSAMPLE = 3
    PIVOT = 4
    PRIORITY = 5
    REPLICATE = 6
    LEVEL = 7
    PROBE = 8
    PERTURBATION = 9


_GOLDEN = 0x9E3779B9 - 2**32
"""An odd multiplier that spreads neighbouring positions over all the bits."""


def _mix(x: Array) -> Array:
    """Wellons's hash lowbias32. The masks make the shifts of signed integers logical ones."""
    x = (x ^ ((x >> 16) & 0xFFFF)) * 0x7FEB352D
    x = (x ^ ((x >> 15) & 0x1FFFF)) * (0x846CA68B - 2**32)
    return x ^ ((x >> 16) & 0xFFFF)


def _as_int32(position: Array) -> Array:
    xp = namespace_of(position)
    return position if position.dtype == xp.int32 else xp.astype(position, xp.int32)


@fused
def streams(seed: Array) -> Array:
    """A key, which is a word for each `Stream`, from the two words of a seed."""
    bk = backend_of(seed)
    numbers = bk.arange(len(Stream) + 1, seed, bk.xp.int32)
    return _mix(_mix(seed[:1] + numbers * 0x0632BE5B) ^ seed[1:])


def word_of(key: Array, stream: Stream) -> Array:
    return key[stream : stream + 1]


@fused
def words_of(key: Array, stream: Stream, draw: Array) -> Array:
    """A word for each `draw`, such as a replicate, that takes a whole stream of its own."""
    return _mix(word_of(key, stream) + _mix(_as_int32(draw)))


@fused
def own_words(words: Array, members: Array) -> Array:
    """From (1, T, 1) words, (B, T, 1) other ones for the members of these (B,) numbers."""
    return _mix(words ^ _mix(_as_int32(members) + _GOLDEN)[:, None, None])


@fused
def bits(word: Array, position: Array) -> Array:
    """31 random bits for each position."""
    return _mix(word ^ _mix(_as_int32(position) + 0x3C6EF372)) & 0x7FFFFFFF


@fused
def quick_bits(word: Array, position: Array) -> Array:
    """As `bits` at half the work, where there is one word and so no two streams to keep apart."""
    return _mix(word + _as_int32(position) * _GOLDEN) & 0x7FFFFFFF


def below(bits: Array, limit: Array | int) -> Array:
    """Integers in [0, limit), from random bits."""
    bk = backend_of(bits)
    return bk.xp.astype(bits, bk.index_dtype) % limit


def uniform(bits: Array, like: Array) -> Array:
    """Numbers in (0, 1), from the top 23 random bits, which float32 holds exactly."""
    return (namespace_of(bits).astype(bits >> 8, like.dtype) + 0.5) * 2.0**-23


def uniform_table(key: Array, stream: Stream, rows: Array, columns: int, like: Array) -> Array:
    """Uniform numbers, `columns` for each of the numbered `rows`."""
    position = rows[:, None] * columns + backend_of(key).arange(columns, key)
    return uniform(quick_bits(word_of(key, stream), position), like)
