"""What is particular to PyTorch: autograd, autocast, reduced precision and shared memory."""

import pickle
from collections import Counter
from functools import partial

import numpy as np
import pytest
from support import assert_close, assert_same_fit, contaminated

import robust_xp as rxp
from robust_xp._backends import backend_of
from robust_xp._backends.parts import memory

torch = pytest.importorskip("torch")

PRODUCTS = ("mm", "bmm", "mv", "addmm", "baddbmm")


def tensors(dtype=torch.float64):
    return [torch.tensor(a, dtype=dtype) for a in contaminated()]


def kernels_of(work):
    """The name of each kernel that PyTorch runs, with the dtype of its first argument."""
    from torch.utils._python_dispatch import TorchDispatchMode

    seen = []

    class Watch(TorchDispatchMode):
        def __torch_dispatch__(self, function, types, args=(), kwargs=None):
            first = args[0] if args else None
            seen.append((function.overloadpacket.__name__, getattr(first, "dtype", None)))
            return function(*args, **kwargs or {})

    with Watch():
        work()
    return seen


def product_dtypes(work):
    return {dtype for name, dtype in kernels_of(work) if name in PRODUCTS}


@pytest.fixture
def reduced_precision():
    before = torch.get_float32_matmul_precision()
    torch.set_float32_matmul_precision("medium")
    yield
    torch.set_float32_matmul_precision(before)


@pytest.mark.parametrize("borrowed", [False, True])
def test_tensors_that_require_grad_give_results_that_do_not(monkeypatch, borrowed):
    if borrowed:
        monkeypatch.setattr(memory, "COPY_UP_TO_ELEMENTS", 10)
    X, y = (a.requires_grad_() * 1 for a in tensors())
    start = torch.ones(4, requires_grad=True)
    with pytest.warns(rxp.FitWarning, match="requires grad"):
        fit = rxp.fit_m(X, y, start=start)
    draws = rxp.bootstrap(fit, replicates=5, method="fast")
    results = fit.coef, fit.residuals, fit.predict(X), fit.stats.r2, draws.stderr
    assert not any(result.requires_grad for result in (*results, fit._result.data.X))
    assert X.requires_grad and torch.is_grad_enabled()
    assert_same_fit(pickle.loads(pickle.dumps(fit)), rxp.fit_m(*contaminated(), start=np.ones(4)))


def test_products_avoid_float32_when_the_user_has_shortened_it(reduced_precision):
    X, y = tensors(torch.float32)
    fits = []

    def work():
        fits.append(fit := rxp.fit_mm(X, y, trials=20))
        fit.predict_interval(X)
        assert rxp.bootstrap(fit, replicates=5, method="fast").cov.dtype == torch.float32

    assert product_dtypes(work) == {torch.float64}
    assert fits[0].coef.dtype == torch.float32
    assert_same_fit(fits[0], rxp.fit_mm(*contaminated()), 1e-4)
    assert torch.get_float32_matmul_precision() == "medium"
    assert product_dtypes(lambda: X.T @ X) == {torch.float32}


def test_products_stay_in_float32_by_default_and_under_autocast():
    X, y = tensors(torch.float32)
    with torch.autocast("cpu", dtype=torch.bfloat16):
        assert product_dtypes(lambda: rxp.fit_m(X, y).predict(X)) == {torch.float32}
        assert product_dtypes(lambda: X.T @ X) == {torch.bfloat16}


def test_no_kernel_waits_in_disguise_and_waits_do_not_grow_with_trials():
    X, y = tensors()
    with pytest.warns(rxp.FitWarning, match="did not converge"):
        few, many = [
            Counter(name for name, _ in kernels_of(partial(rxp.fit_mm, X, y, trials=n, max_iter=1)))
            for n in (500, 5000)
        ]
    assert not few.keys() & {"nonzero", "masked_select", "bincount", "_linalg_check_errors"}
    assert few["_local_scalar_dense"] == many["_local_scalar_dense"] > 0
    # A tensor made from Python numbers is copied from the host, which waits on CUDA.
    assert few["lift_fresh"] == many["lift_fresh"] < 10


def test_a_fit_made_in_inference_mode_works_outside_it():
    with torch.inference_mode():
        fit = rxp.fit_mm(*tensors())
    assert_close(fit.stats.r2, rxp.fit_mm(*contaminated()).stats.r2)


def test_work_stays_on_the_inputs_device_when_the_default_is_another():
    X, y = tensors()
    with torch.device("meta"):
        fit = rxp.fit_mm(X, y, cov="cluster", groups=[0, 1, 2, 3, 4, 5] * 10)
        interval = rxp.bootstrap(fit, replicates=20).conf_int(kind="bca")
    assert interval.device == X.device
    assert_close(fit.coef, rxp.fit_mm(*contaminated()).coef)


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
def test_half_precision_is_fitted_in_float32(dtype):
    X, y = tensors(dtype)
    fit = rxp.fit_m(X, y)
    assert fit.coef.dtype == torch.float32
    assert_same_fit(fit, rxp.fit_m(X.double(), y.double()), 1e-4)
    y[3] = torch.nan
    with pytest.raises(ValueError, match="row 3"):
        rxp.fit_m(X, y)


def test_numpy_arguments_may_be_read_only_or_reversed():
    fit = rxp.fit_m(*tensors())
    new = contaminated()[0][::-1]
    new.flags.writeable = False
    assert_close(fit.predict(new), rxp.fit_m(*contaminated()).predict(new))


def test_a_sparse_tensor_is_refused_with_advice():
    X, y = tensors()
    with pytest.raises(TypeError, match=r"X\.to_dense\(\)"):
        rxp.fit_m(X.to_sparse(), y)


def test_a_bound_beyond_float32_clips_nothing():
    values = torch.tensor([-3e38, 3e38])
    assert torch.equal(backend_of(values).xp.clip(values, -1e100, 1e100), values)


def test_off_the_cpu_a_sort_is_given_no_negative_nan(monkeypatch):
    values = torch.tensor([2.0, -torch.nan, 1.0])
    monkeypatch.setattr(torch.Tensor, "is_cpu", False)
    assert torch.signbit(values).any()
    assert not torch.signbit(backend_of(values).xp.sort(values)).any()
    assert backend_of(values).xp.argsort(values).tolist() == [2, 0, 1]


def test_cuda_memory_counts_the_blocks_that_pytorch_holds_for_reuse(monkeypatch):
    monkeypatch.setattr(torch.cuda, "mem_get_info", lambda device: (100, 1000))
    monkeypatch.setattr(torch.cuda, "memory_reserved", lambda device: 500)
    monkeypatch.setattr(torch.cuda, "memory_allocated", lambda device: 200)
    like = torch.zeros(1)
    assert backend_of(like).memory.free_bytes(like) == 400
