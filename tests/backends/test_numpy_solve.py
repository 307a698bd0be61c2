"""Each of NumPy's ways to solve a stack, against a plain solve of every member."""

import numpy as np
import pytest
from support import assert_close

from robust_xp._backends import NUMPY

SHAPES = [(1, 3), (4, 1), (4, 3), (60, 3), (300, 3), (5, 30), (70, 30), (3, 70)]


def problems(count, p, dtype):
    rng = np.random.default_rng(p)
    A = rng.normal(size=(count, p, 3 * p))
    return (A @ A.mT).astype(dtype), rng.normal(size=(count, p, 1)).astype(dtype)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize(("count", "p"), SHAPES)
def test_the_ridge_is_a_share_of_the_largest_diagonal_entry(count, p, dtype):
    stack, right = problems(count, p, dtype)
    before = stack.copy(), right.copy()
    rise = 0.1 * stack.max(axis=(1, 2), keepdims=True) + 0.1**4
    solution = NUMPY.linalg.solve_ridged(stack, right, 0.1, trusted=False)
    assert solution.dtype == dtype
    expected = np.linalg.solve(stack + rise * np.eye(p), right)
    assert_close(solution, expected, 0, atol=300 * np.finfo(dtype).eps)
    assert all(map(np.array_equal, (stack, right), before))


@pytest.mark.parametrize("fault", ["indefinite", "NaN matrix", "NaN right side"])
@pytest.mark.parametrize("at", [0, -1])
@pytest.mark.parametrize(("count", "p"), SHAPES)
def test_a_failed_member_is_nan_and_harms_no_other(count, p, at, fault):
    stack, right = problems(count, p, np.float64)
    expected = np.linalg.solve(stack, right)
    faulty = right if fault == "NaN right side" else stack
    faulty[at, -1, -1] = -1 if fault == "indefinite" else np.nan
    with np.errstate(all="ignore"):
        solution = NUMPY.linalg.solve(stack, right)
    assert np.isnan(solution[at]).all()
    np.testing.assert_allclose(*(np.delete(a, at, 0) for a in (solution, expected)), atol=1e-10)
