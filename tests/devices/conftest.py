import runpy
import shutil
import sys
from pathlib import Path

import pylops  # noqa: F401 (it must not find the stand-in when it is first imported)
import pytest


def forget_cuda_modules():
    """The GPU primitives are bound to the CuPy that was current when they were imported."""
    for name in [name for name in sys.modules if name.startswith("ctvp.kernels.cuda")]:
        del sys.modules[name]


@pytest.fixture
def mock_gpu(monkeypatch):
    if not shutil.which("g++"):
        pytest.skip("needs g++, to compile the CUDA kernels for the CPU")
    for name, module in runpy.run_path(str(Path(__file__).with_name("mock_cupy.py")))["create_modules"]().items():
        monkeypatch.setitem(sys.modules, name, module)
    forget_cuda_modules()
    yield
    forget_cuda_modules()


@pytest.fixture(params=["mock", "cuda"])
def cupy(request):
    """The stand-in for CuPy, and then CuPy itself."""
    if request.param == "mock":
        request.getfixturevalue("mock_gpu")
    else:
        pytest.importorskip("cupy", reason="needs the cuda extra and an NVIDIA GPU")
        if not sys.modules["cupy"].is_available():
            pytest.skip("needs an NVIDIA GPU")
    return sys.modules["cupy"]
