"""The primitives of the CuPy backend, on an emulated GPU, and of PyTorch's, against SciPy."""

import operator

import numpy as np
import pytest
import scipy.linalg
import scipy.special
from cuda_emulator import recording
from support import assert_close, contaminated, host, on_gpu

import robust_xp as rxp
from robust_xp._backends import NUMPY, backend_of
from robust_xp._backends.on_device import DeviceSegments


@pytest.fixture(params=["cupy", "torch"])
def put(request):
    if request.param == "torch":
        return pytest.importorskip("torch").tensor
    request.getfixturevalue("gpu")
    return on_gpu


def call(name, *arguments):
    bk = backend_of(arguments[0])
    with bk.memory.working_on(arguments[0]):
        return host(operator.attrgetter(name)(bk)(*arguments))


def definite(members, p, dtype=np.float64):
    A = np.random.default_rng(p).normal(size=(members, p, 2 * p))
    return (A @ A.mT).astype(dtype)


def with_bad_members(dtype):
    stack = definite(8, 3, dtype)
    stack[1] = [[1, 2, 0], [2, 1, 0], [0, 0, 1]]
    stack[2] = 1
    stack[3] = 0
    stack[4, 2, 1] = stack[4, 1, 2] = np.nan
    stack[5] = np.diag([1, 1, -1e-20])
    # Columns in wildly different units are still definite.
    stack[6] *= np.outer(*[[1e-8, 1, 1e8]] * 2)
    return stack, np.array([True, False, False, False, False, False, True, True])


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_cholesky_is_nan_for_exactly_the_members_that_are_not_definite(put, dtype):
    stack, sound = with_bad_members(dtype)
    factor = call("linalg.cholesky", put(stack))
    assert factor.dtype == dtype
    assert np.isnan(factor[~sound]).all()
    assert_close(factor[sound], np.linalg.cholesky(stack[sound]), 1e3 * np.finfo(dtype).eps)
    assert np.isnan(call("linalg.cholesky", put(stack[1]))).all()


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("p", [1, 2, 10, 100])
def test_cholesky_accepts_a_barely_definite_matrix(put, p, dtype):
    A = np.random.default_rng(0).normal(size=(30, p, 1))
    stack = (A @ A.mT * (1 + 16 * p * np.finfo(dtype).eps * np.eye(p))).astype(dtype)
    assert np.isfinite(call("linalg.cholesky", put(stack))).all()


def test_a_failed_member_of_a_solve_is_nan_and_harms_no_other(put):
    stack, sound = with_bad_members(np.float64)
    right = np.random.default_rng(0).normal(size=(8, 3, 1))
    solution = call("linalg.solve", put(stack), put(right))
    assert np.isnan(solution[~sound]).all()
    assert_close(solution[sound], np.linalg.solve(stack[sound], right[sound]))
    trusted = call("linalg.solve_trusted", put(stack), put(right))
    assert_close(trusted[sound], solution[sound])
    assert np.isnan(trusted[4]).any()


@pytest.mark.parametrize("name", ["linalg.solve", "linalg.solve_trusted"])
@pytest.mark.parametrize(
    ("stack", "right"),
    [((3, 3, 3), (3, 3)), ((1, 3, 3), (5, 3, 1)), ((2, 1, 3, 3), (1, 4, 3, 2)), ((3, 3), (3, 1))],
)
def test_leading_axes_of_a_solve_broadcast(put, name, stack, right):
    stack = definite(int(np.prod(stack[:-2])), 3).reshape(stack)
    right = np.random.default_rng(0).normal(size=right)
    assert_close(call(name, put(stack), put(right)), np.linalg.solve(stack, right))


def test_large_members_are_solved_without_a_loop_over_them(put):
    stack = definite(2, 257)
    right = stack.sum(axis=-1, keepdims=True)
    assert_close(call("linalg.solve_trusted", put(stack), put(right)), np.ones_like(right))


def test_a_triangular_inverse_keeps_its_zeros_and_marks_singular_members(put):
    rng = np.random.default_rng(0)
    stack = np.triu(rng.normal(size=(5, 6, 6)) * 10 ** rng.uniform(-2, 2, size=(5, 6, 6)))
    stack[3, 2, 2], stack[4, 0, 1] = 0, np.inf
    inverse = call("linalg.invert_upper", put(stack))
    assert np.isnan(inverse[3:]).all()
    for found, matrix in zip(inverse[:3], stack, strict=False):
        assert_close(found, scipy.linalg.solve_triangular(matrix, np.eye(6)), 1e-9)
    assert_close(call("linalg.invert_upper", put(stack[0])), inverse[0], 1e-9)


@pytest.mark.parametrize("p", [3, 40])
def test_linear_algebra_never_waits_even_if_the_user_asks_cupy_to_raise(gpu, p):
    import cupyx

    stack = on_gpu(definite(2, p) * [[[1]], [[0]]])
    bk = backend_of(stack)
    with cupyx.errstate(linalg="raise"):
        with bk.memory.working_on(stack), recording() as record:
            for solve in (bk.linalg.solve, bk.linalg.solve_trusted):
                solve(stack, stack)
            bk.linalg.inverse_root(stack)
        assert (record.waits, cupyx.geterr()["linalg"]) == (0, "raise")


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("p", [1, 3, 32, 33])
def test_stacked_solves_agree_with_numpys_on_either_side_of_the_small_kernel(put, p, dtype):
    stack, close = definite(200, p, dtype), {"rtol": 0, "atol": 3e3 * np.finfo(dtype).eps}
    stack += np.eye(p, dtype=dtype)
    stack[1], stack[2, -1, -1], stack[3, 0, 0] = 0, -1, np.nan
    sound, right = ~np.isin(np.arange(200), [1, 2, 3]), np.ones((200, p, 2), dtype)
    assert call("linalg.is_definite", put(stack)).tolist() == sound.tolist()
    root = call("linalg.inverse_root", put(stack))
    assert np.isnan(root[~sound]).all()
    assert_close(root[sound], np.linalg.inv(np.linalg.cholesky(stack[sound])), **close)
    rise = 0.5 * stack.diagonal(0, 1, 2).max(axis=1)[:, None, None] + 0.5**4
    expected = np.linalg.solve((stack + rise * np.eye(p))[sound], right[sound])
    assert_close(
        call("linalg.solve_ridged", put(stack), put(right), 0.5, False)[sound], expected, **close
    )


def test_special_functions_keep_their_tails_and_their_nans(put):
    z = np.array([-30.0, -9.0, 0.0, 2.0, np.inf, np.nan])
    assert_close(call("special.normal_cdf", put(z)), scipy.special.ndtr(z), 1e-12)
    share = np.array([1e-12, 0.3, 1.0, np.nan])
    assert_close(call("special.normal_quantile", put(share)), scipy.special.ndtri(share), 1e-12)
    shape = np.array([0.5, 2.0, 40.0, 1.0, 1.0, np.nan, np.nan, 1.0])
    x = np.array([300.0, 1.0, 45.0, 0.0, np.inf, 0.0, np.inf, np.nan])
    expected = [*scipy.special.gammaincc(shape[:5], x[:5]), np.nan, np.nan, np.nan]
    assert_close(call("special.upper_gamma", put(shape), put(x)), np.array(expected))


def test_a_small_cluster_after_a_huge_one_keeps_its_float32_digits(put):
    values, codes = np.float32([[0.25, 1e8, 0.5, 1e8]]), np.array([2, 0, 2, 0])
    bk, like = backend_of(put(values)), put(values)
    # The second is what PyTorch runs on a GPU.
    for segments in (bk.segments, DeviceSegments(bk)):
        with bk.memory.working_on(like):
            sums = host(segments.sum(like, put(codes), 4))
        assert sums.dtype == np.float32
        assert sums.tolist() == [[2e8, 0, 0.75, 0]]


@pytest.mark.parametrize(
    "labels", [[7, -2, 7, 2**40, -2, 0], [0.5, -0.0, 0.0, 0.5, 3.0, -1.0], [True, False, True]]
)
def test_clusters_are_numbered_as_on_the_host(put, labels):
    labels = np.array(labels)
    like = put(np.zeros(1))
    with backend_of(like).memory.working_on(like):
        codes, count = backend_of(like).memory.cluster_codes(put(labels), like)
    expected, expected_count = NUMPY.memory.cluster_codes(labels, np.zeros(1))
    assert (host(codes).tolist(), count) == (expected.tolist(), expected_count)


def test_a_missing_cluster_label_is_refused(put):
    X, y = contaminated(20)
    groups = np.where(np.arange(20) == 6, np.nan, np.arange(20) % 5)
    with pytest.raises(ValueError, match="missing label, first at row 6"):
        rxp.fit_m(put(X), put(y), cov="cluster", groups=put(groups))


@pytest.mark.parametrize("dtype", [np.float64, np.float32, np.float16, np.int64, np.int8, bool])
def test_a_checksum_notices_one_changed_value_in_a_strided_block(put, dtype):
    values = (np.arange(600).reshape(1, 100, 6) % 7).astype(dtype)
    changed = values.copy()
    changed[0, 50, 2] = 0
    before, again, after = (
        call("memory.checksum", put(a)[..., ::2]) for a in (values, values, changed)
    )
    assert before == again != after


def test_writing_to_a_result_leaves_the_fit_as_it_was(put):
    X, y = contaminated()
    fit = rxp.fit_m(put(X), put(y))
    coef = fit.coef
    with backend_of(coef).memory.working_on(coef):
        coef[0] = 99.0
    assert_close(fit.coef, rxp.fit_m(X, y).coef)


def test_arrays_on_two_devices_are_refused(gpu):
    X, y = contaminated()
    with pytest.raises(ValueError, match="move them to one device"):
        rxp.fit_m(on_gpu(X, 0), on_gpu(y, 1))


def test_the_summary_of_a_fit_on_another_device_is_numpys(gpu):
    X, y = contaminated()
    fit = rxp.fit_mm(on_gpu(X), on_gpu(y))
    assert fit.summary() == rxp.fit_mm(X, y).summary()
