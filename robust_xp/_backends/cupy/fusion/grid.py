"""How many threads share a sum, and which elements neighbouring threads take.

A GPU is busy only if each of its multiprocessors has a block of threads, and its memory is fast
only if neighbouring threads read neighbouring numbers.
"""

Shape = tuple[int, ...]

THREADS = 128
"""In a block."""
_BUSY_THREADS = 108 * THREADS
"""A block for each multiprocessor of an A100."""
MANY_ROWS = 2**14
"""A longer axis has work for all those threads. On shorter ones, launches take most of the time."""
FAN_IN = 64
"""A thread adds up so many terms at most. Longer sums take a launch for each power of this."""
_MOST_THREADS_TO_SPARE, _FEWEST_PARTS = 2**20, 16
"""Sums of more terms in all have threads enough, and split only so that reads are contiguous."""
_THREADS_OF_A_ROW = 8
"""Memory is read 32 bytes at a time, which is so many numbers in float32."""


def parts_of_sum(length: int, sums: int, *, of_parts: bool) -> int:
    """The threads for each of so many `sums` of `length` terms, which may be parts themselves."""
    needed = -(-length // FAN_IN)
    if length > MANY_ROWS:
        return max(needed, -(-_BUSY_THREADS // sums))
    if of_parts:
        # These are only read, so up to four times as many a thread are worth a launch saved.
        needed = min(needed, FAN_IN)
    return max(needed, FAN_IN if length * sums <= _MOST_THREADS_TO_SPARE else _FEWEST_PARTS)


def parts_of_row(length: int) -> int:
    """The threads that read one of many rows side by side."""
    return max(-(-length // FAN_IN), min(length, _THREADS_OF_A_ROW))


def densest_axis(shape: Shape, strides: Shape) -> int | None:
    """The axis with the shortest step through memory, counted from the end."""
    axes = [axis for axis in range(-len(shape), 0) if shape[axis] > 1 and strides[axis]]
    return min(axes, key=lambda axis: abs(strides[axis]), default=None)


def ending_with(axis: int | None, ndim: int) -> Shape:
    """All axes in order, but with that one last."""
    return tuple(sorted(range(ndim), key=lambda j: axis is not None and j == axis % ndim))


def strides_for(shape: Shape, order: Shape) -> Shape:
    """Of an array without gaps, whose axes lie in that order from the slowest to the fastest."""
    strides, step = [0] * len(shape), 1
    for axis in reversed(order):
        strides[axis], step = step, step * shape[axis]
    return tuple(strides)
