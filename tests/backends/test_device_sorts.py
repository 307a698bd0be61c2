"""NaN sorts last on CuPy, whatever its sign, though a radix sort would put some first."""

import contextlib

import numpy as np
import pytest
from support import host, on_gpu

from robust_xp._backends import backend_of, fused
from robust_xp._search.candidates import Candidates, best

pytestmark = pytest.mark.usefixtures("gpu")
VALUES = np.array([2.0, -np.nan, 0.0, np.inf, -0.0, np.nan, -np.inf, -np.nan, -1.0])


def test_the_emulator_sorts_a_flat_array_by_its_bits_and_a_stack_by_comparisons():
    values = on_gpu(VALUES, 0)
    assert values.argsort().tolist() == [1, 7, 6, 8, 2, 4, 0, 3, 5]
    assert values[None].argsort().tolist() == [[6, 8, 2, 4, 0, 3, 1, 5, 7]]
    values.sort()
    assert np.flatnonzero(np.isnan(host(values))).tolist() == [0, 1, 8]


def orders(values, ranks, counts):
    bk = backend_of(values)
    selected = bk.order.select(values, ranks), bk.order.select(values, 2 * ranks, counts)
    return bk.xp.sort(values), bk.xp.argsort(values), bk.order.smallest(values, 3), *selected


@pytest.mark.parametrize("dtype", ["f8", "f4"])
@pytest.mark.parametrize("leading", [(), (1, 1), (2,)])
@pytest.mark.parametrize("way", ["fused", "in a call", "alone"])
def test_every_order_is_numpys(dtype, leading, way):
    values = np.tile(VALUES.astype(dtype), (*leading, 1))
    arrays = values, np.tile(np.array([1, 6, 7], dtype), (*leading, 1)), np.full_like(values, 2)
    given = [on_gpu(array, 0) for array in arrays]
    alone = way == "alone"
    with contextlib.nullcontext() if alone else backend_of(given[0]).memory.working_on(given[0]):
        found = (fused(orders) if way == "fused" else orders)(*given)
    order, ordered = values.argsort(kind="stable"), np.sort(values)
    expected = ordered, order, order[..., :3], *[ordered[..., [0, 5, 6]]] * 2
    for ours, theirs in zip(found, expected, strict=True):
        np.testing.assert_array_equal(host(ours), theirs)
    assert host(given[0]).tobytes() == values.tobytes()


def test_a_failed_candidate_does_not_win():
    candidates = Candidates(on_gpu(np.zeros((1, 3, 1))), on_gpu([[2.0, 1.0, -np.nan]]))
    with backend_of(candidates.scale).memory.working_on(candidates.scale):
        assert best(candidates, 1).scale.tolist() == [[1.0]]
