"""Each backend's `xp` means what the standard says, and all of a backend pickles by name."""

import pickle

import array_api_strict
import numpy as np
import pytest
from support import assert_close, host

from robust_xp._backends import backend_of

VALUES = np.array([[2.0, -1.0, 2.0], [0.5, 3.0, -1.0], [2.0, 0.0, 7.0]])
CALLS = [
    lambda xp, a: xp.vecdot(a, a[0, :]),
    lambda xp, a: xp.vecdot(a, a, axis=-2),
    lambda xp, a: xp.clip(a, 0.0, 2.0),
    lambda xp, a: xp.clip(a, min=0.0),
    lambda xp, a: xp.clip(a, max=a[0, :]),
    lambda xp, a: xp.maximum(a, 1.0) + xp.maximum(0.0, a),
    lambda xp, a: xp.minimum(a, 1.0) + xp.minimum(a[0, :], a),
    lambda xp, a: xp.sum(a, axis=-1, keepdims=True) + xp.sum(a),
    lambda xp, a: xp.sum(a, axis=0, dtype=xp.float32),
    lambda xp, a: xp.matmul(a[None, ...], xp.matrix_transpose(a)),
    lambda xp, a: xp.matmul(a, a[0, :]),
    lambda xp, a: xp.sort(a, axis=0, descending=True),
    lambda xp, a: xp.argsort(a),
    lambda xp, a: xp.argsort(a, axis=0, descending=True),
    lambda xp, a: xp.cumulative_sum(a, axis=0),
    lambda xp, a: xp.linalg.diagonal(a),
    lambda xp, a: xp.linalg.diagonal(a, offset=1),
]


def test_replaced_functions_keep_the_standards_meaning(xp):
    given = xp.asarray(VALUES)
    bk = backend_of(given)
    for call in CALLS:
        expected = np.from_dlpack(call(array_api_strict, array_api_strict.asarray(VALUES)))
        with bk.memory.working_on(given):
            found = host(call(bk.xp, given))
        assert (found.shape, found.dtype) == (expected.shape, expected.dtype)
        assert_close(found, expected)


def test_a_backend_its_namespace_and_its_parts_pickle_by_name(xp):
    bk = backend_of(xp.asarray(VALUES))
    for piece in (bk, bk.xp, bk.linalg, bk.segments, bk.memory):
        assert len(stored := pickle.dumps(piece)) < 200
        assert pickle.loads(stored) is piece


@pytest.mark.parametrize("flags", [[True, True, True], [False, False, False], [True, False, True]])
def test_choose_takes_each_member_from_one_tree(xp, flags):
    yes, no = xp.asarray(VALUES), xp.asarray(-VALUES)
    bk = backend_of(yes)
    with bk.memory.working_on(yes):
        matrix, vector = bk.choose(xp.asarray(flags), (yes, yes[:, 0]), (no, no[:, 0]))
    expected = np.where(np.array(flags)[:, None], VALUES, -VALUES)
    assert_close(matrix, expected)
    assert_close(vector, expected[:, 0])
