"""`robust-xp check`. JAX's devices are found but not fitted on, since each fit would compile."""

import re
import sys
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
from support import reference

from robust_xp._backends import backend_of, devices, to_host
from robust_xp._command import check, main, timing


@pytest.fixture
def run(monkeypatch, capsys):
    def run(*libraries, cases=check.CASES[1:2], tasks=()):
        monkeypatch.setattr(devices, "LIBRARIES", libraries)
        monkeypatch.setattr(check, "CASES", cases)
        monkeypatch.setattr(timing, "TASKS", tasks)
        status = main(["check"])
        return status, capsys.readouterr().out

    return run


@pytest.fixture
def one_gpu(gpu, monkeypatch):
    monkeypatch.setattr("cupy.cuda.runtime.getDeviceCount", lambda: 1)


def verdicts(output, library):
    return [line.split()[-1] for line in output.splitlines() if line.startswith(f"{library} ")]


def test_the_quoted_values_are_the_published_ones():
    lmrob, sas = reference("lmrob"), reference("sas")["bisquare/madzero"]
    for name, values in check._LMROB.items():
        assert values == [*lmrob[name]["mm_coef"], lmrob[name]["scale"]]
    assert [float(v) for key in ("coef", "stderr", "scale") for v in sas[key]] == check._SAS


def test_every_case_agrees_on_numpy_and_on_an_emulated_gpu(run, one_gpu):
    status, output = run("numpy", "cupy", cases=check.CASES)
    assert verdicts(output, "numpy") == verdicts(output, "cupy") == ["ok", "ok"], output
    assert status == 0


def test_each_device_gets_a_row_for_each_precision(run, gpu):
    rows = [line.split()[1:4:2] for line in run("cupy")[1].splitlines()[1:5]]
    assert rows == [[f"cuda:{i}", dtype] for i in (0, 1) for dtype in ("float64", "float32")]


def test_a_gpu_is_timed_against_numpy_with_what_a_report_needs(run, one_gpu):
    import cupy

    tasks = [
        replace(task, rows=task.rows // 100 + 50, replicates=task.replicates and 20)
        for task in timing.TASKS
    ]
    status, output = run("numpy", "cupy", tasks=tasks)
    assert status == 0
    assert f"cupy {cupy.__version__} on cuda:0 Emulation, CUDA driver 12.9" in output
    lines = [line for line in output.splitlines() if line.startswith("  ") and line.endswith("x")]
    assert len(lines) == len(tasks)
    for line in lines:
        numpy_time, first, again, speed = map(float, re.findall(r"\d+\.\d+", line))
        assert min(numpy_time, first, again) > 0
        assert speed == pytest.approx(numpy_time / again, rel=0.1, abs=0.01)


def test_a_timing_whose_answer_is_not_numpys_fails(run, gpu, monkeypatch):
    import cupy

    monkeypatch.setattr(cupy, "asarray", lambda values: cupy.array(values**3))
    status, output = run("cupy", cases=[], tasks=[replace(timing.TASKS[0], rows=200)])
    assert status == 1
    assert "FAILED: cupy on cuda:0 Emulation, timing" in output


def test_without_a_gpu_nothing_is_timed(run):
    assert "No GPU was found to time" in run("numpy", tasks=timing.TASKS)[1]


def test_pytorch_agrees(run):
    pytest.importorskip("torch")
    status, output = run("torch", cases=check.CASES[:2])
    assert (status, set(verdicts(output, "torch"))) == (0, {"ok"})


def test_jax_offers_one_cpu_device():
    (cpu,) = [device for device in devices.find_devices("jax") if device.label == "cpu"]
    array = cpu.put(np.arange(3.0))
    assert (backend_of(array).name, to_host(array).tolist()) == ("jax", [0, 1, 2])


@pytest.mark.parametrize("factor", [1.01, np.nan])
def test_a_device_that_computes_wrongly_fails(run, gpu, monkeypatch, factor):
    import cupy

    def skewed(values):
        return cupy.array(values * factor if values.dtype.kind == "f" else values)

    monkeypatch.setattr(cupy, "asarray", skewed)
    status, output = run("numpy", "cupy")
    assert status == 1
    assert (verdicts(output, "numpy"), verdicts(output, "cupy")) == (["ok"] * 2, ["FAILED"] * 4)
    assert "FAILED: cupy on cuda:1 Emulation, float32, SAS: " in output


def test_results_that_are_nan_fail(run):
    case = replace(check.CASES[1], compute=lambda put: [put(np.full(9, np.nan))])
    status, output = run("numpy", cases=[case])
    assert status == 1
    assert "off by nan" in output


def test_results_in_the_wrong_precision_fail(run):
    case = replace(check.CASES[1], compute=lambda put: [np.array(check._SAS)])
    status, output = run("numpy", cases=[case])
    assert (status, verdicts(output, "numpy")) == (1, ["ok", "FAILED"])


def test_a_missing_library_gets_a_plain_line_and_is_no_failure(run, monkeypatch):
    monkeypatch.setitem(sys.modules, "cupy", None)
    status, output = run("numpy", "cupy")
    assert status == 0
    assert "cupy: not installed\n" in output


def test_a_missing_driver_gets_a_plain_line_and_is_no_failure(run, gpu, monkeypatch):
    from cupy.cuda import runtime

    def no_driver():
        raise runtime.CUDARuntimeError(35)

    monkeypatch.setattr(runtime, "getDeviceCount", no_driver)
    status, output = run("numpy", "cupy")
    assert status == 0
    assert "no usable GPU; check the NVIDIA driver with nvidia-smi (cudaErrorInsuff" in output


def test_a_library_that_cannot_load_says_why(run, monkeypatch, tmp_path):
    (tmp_path / "cupy.py").write_text("raise ImportError('libcudart.so.12:\\n not found')")
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.delitem(sys.modules, "cupy", raising=False)
    assert "cupy: installed, but could not start (libcudart.so.12: not found)" in run("cupy")[1]


@pytest.mark.parametrize(("platform", "wide"), [("tpu", False), ("gpu", True)])
@pytest.mark.parametrize("users_setting", [False, True])
def test_a_tpu_gets_32_bits_only(run, monkeypatch, platform, wide, users_setting):
    import jax

    mock = SimpleNamespace(platform=platform, id=0, device_kind="Mock")
    cpu, seen = jax.local_devices(backend="cpu"), set()

    def put(values, device):
        if device is mock:
            seen.add((values.dtype.name, jax.dtypes.canonicalize_dtype(int).name))
        return values  # So NumPy does the fits.

    monkeypatch.setattr(jax, "local_devices", lambda backend=None: cpu if backend else [mock])
    monkeypatch.setattr(jax, "device_put", put)
    with jax.enable_x64(users_setting):
        status, output = run("jax", tasks=[replace(timing.TASKS[0], rows=200)])
    assert status == 0, output
    assert seen == (
        {("float64", "int64"), ("float32", "int64")} if wide else {("float32", "int32")}
    )
