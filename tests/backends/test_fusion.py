"""Fused functions on an emulated GPU, against the same functions on NumPy."""

import numpy as np
import pytest
from cuda_emulator import recording
from support import assert_close, host, on_gpu

from robust_xp._backends import backend_of, fused
from robust_xp._backends.trees import leaves
from robust_xp._maths import random
from robust_xp._maths.losses import LOSSES, row_terms, stretched

pytestmark = pytest.mark.usefixtures("gpu")
RNG = np.random.default_rng(0)


def compared(function, *arrays, rtol=1e-12, view=lambda a: a):
    """The record of `function` fused, whose results must be NumPy's in value and type."""
    on_device = [view(on_gpu(array)) for array in arrays]
    with backend_of(on_device[0]).memory.working_on(on_device[0]), recording() as record:
        found = fused(function)(*on_device)
    with np.errstate(all="ignore"):
        expected = function(*map(view, arrays))
    for ours, theirs in zip(leaves(found), leaves(expected), strict=True):
        assert (ours.dtype, ours.shape) == (theirs.dtype, theirs.shape)
        if theirs.dtype.kind == "f":
            assert_close(ours, theirs, rtol, atol=rtol)
        else:
            assert host(ours).tolist() == theirs.tolist()
    return record


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("kind", LOSSES.values())
def test_each_loss_is_one_launch(kind, dtype):
    u = np.append(RNG.normal(size=50) * 4, [0, 1e-9, -1e18, np.nan]).astype(dtype)
    loss = stretched(kind, kind.default)
    record = compared(lambda u: row_terms(loss, u, None), u, rtol=100 * np.finfo(dtype).eps)
    assert record.launches == 1


def test_arithmetic_treats_nan_infinity_and_signs_as_numpy_does():
    def work(a, b, i, j):
        bk = backend_of(a)
        xp, a, i = bk.xp, a[:, None], i[:, None]
        floats = xp.maximum(a, b), xp.minimum(a, b), xp.clip(a, -1.0, 2.0), a / b, 1 - a, a**2
        flags = a < b, a != b, a < 2, xp.isfinite(a), ~xp.isnan(a) | (b == 0)
        return (
            floats,
            flags,
            (i % j, i // j, -i, xp.abs(i), i * j + 1, xp.copysign(b, a), a * i[:1]),
        )

    values = np.array([np.nan, -np.inf, -2.5, 0, 1, np.inf])
    compared(work, values, values, np.arange(-3, 3), np.array([-2, 1, 5]))


def test_the_random_hash_wraps_around_as_on_the_host():
    compared(random.bits, np.int32([-7, 2**31 - 1])[:, None], np.arange(1000))


@pytest.mark.parametrize(
    "view", [lambda a: a, lambda a: a[::-1, 1:, ::2], lambda a: a.swapaxes(1, 2)]
)
def test_rearrangements_of_arrays_in_any_layout(view):
    def work(a):
        bk = backend_of(a)
        xp, b = bk.xp, a + 1
        order = bk.order.smallest(b[:, :, 0], 2)
        return (
            (
                b[1, ..., -1],
                b[:, None, 1:3],
                a[0],
                xp.flip(b, axis=1),
                xp.linalg.diagonal(b[:, :2, :2]),
            ),
            (xp.reshape(b, (-1, 2)), xp.reshape(xp.matrix_transpose(a), (2, -1)), b[:, :0]),
            (xp.concat([b, a[:, :0], a[:, :1], 2 * b], axis=1), xp.stack([a, b], axis=-1)[1]),
            (bk.pick(b, order), bk.pick(a[:1], order), xp.take(b, order[0], axis=1)),
            (xp.broadcast_to(b[:1], (5, *b.shape[1:])), bk.eye(3, a) + bk.arange(3, a)),
        )

    compared(work, RNG.normal(size=(2, 6, 4)), view=view)


@pytest.mark.parametrize("backwards", [False, True])
@pytest.mark.parametrize("length", [1, 7, 64, 65, 4097, 300_000])
def test_reductions_of_any_length_in_any_order_of_threads(gpu, length, backwards):
    def work(a):
        bk = backend_of(a)
        xp = bk.xp
        centred = a - (xp.sum(a, axis=-1) / length)[..., None]
        sums = xp.vecdot(centred, centred), xp.sum(a, axis=0), xp.max(a), centred
        return (
            sums,
            bk.products.column_range(xp.matrix_transpose(a)),
            xp.argmin(a[:1], axis=-1),
            xp.all(a > -3, axis=-1),
        )

    gpu.backwards, a = backwards, RNG.normal(size=(2, 3, length))
    compared(work, a, rtol=1e-10)
    a[1, 1, -1] = np.nan
    compared(work, a, rtol=1e-10)


def test_a_long_float32_sum_keeps_its_digits():
    values = np.full(3_000_000, 0.1, np.float32)
    compared(lambda a: backend_of(a).xp.sum(a, axis=-1), values, rtol=2e-6)


@pytest.mark.parametrize(
    "shapes", [(5, 7, 3), (5, 70, 3), (1, 60_000, 4), (2, 60_000, 1), (2, 0, 3)]
)
@pytest.mark.parametrize("members", [1, 2])
def test_products_of_short_long_and_very_long_rows(shapes, members):
    rows, inner, columns = shapes
    left, right = RNG.normal(size=(members, rows, inner)), RNG.normal(size=(1, columns, inner))
    compared(
        lambda a, b: (2 * a) @ backend_of(b).xp.matrix_transpose(b) + 1, left, right, rtol=1e-10
    )


def test_other_lengths_and_numbers_need_no_other_kernel():
    sources = set()
    for n, c in [(1000, 4.685), (1007, 3.5), (3000, 1.548)]:
        loss = LOSSES["bisquare"](c)
        sources |= compared(
            lambda u, loss=loss: backend_of(u).xp.sum(loss.rho(u), axis=-1), RNG.normal(size=n)
        ).sources
    assert len(sources) == 1


def test_a_function_that_must_wait_or_has_a_type_unknown_to_c_runs_as_written():
    compared(lambda a: -a if backend_of(a).maybe(a > 0) else a, RNG.normal(size=5))
    compared(lambda a: a + a, np.int16([1, 2]))


def test_reading_a_value_is_refused():
    with pytest.raises(TypeError, match="cannot read values"):
        compared(lambda a: a if a[0] > 0 else -a, np.ones(2))
