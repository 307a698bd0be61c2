import cupy_stand_in
import pytest


@pytest.fixture
def gpu():
    """The record of two pretended GPUs under the rules of CuPy 14. Device 0 is current."""
    with cupy_stand_in.installed(14) as machine:
        yield machine


@pytest.fixture(params=[13, 14], ids=["cupy13", "cupy14"])
def either_gpu(request):
    with cupy_stand_in.installed(request.param) as machine:
        yield machine
