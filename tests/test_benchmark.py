"""Smoke tests of the benchmark scripts."""

import re
import subprocess
import sys
from pathlib import Path

import pytest

pytestmark = pytest.mark.slow

ROOT = Path(__file__).parents[1]
ALIGNERS_PYTHON = ROOT / ".venv-aligners/bin/python"


def run_quick_benchmark(script_name, *arguments, work_directory):
    command = [sys.executable, ROOT / "scripts" / script_name, "--quick", *arguments]
    return subprocess.run(command, capture_output=True, text=True, cwd=work_directory, check=True).stdout


def test_benchmark_passes_the_correct_geometry_to_each_library(tmp_path):
    pytest.importorskip("astra", reason="requires the benchmark extra")
    output = run_quick_benchmark("benchmark.py", "projector", "poses", "large", work_directory=tmp_path)
    errors = {label: float(error) for label, error in re.findall(r"^  (\S.*?)  .* MB +([\d.]+)", output, re.M)}
    assert max(errors["ctvp"], errors["ASTRA linear"]) < 0.02
    assert errors["ctvp reconstruct --memory 1GB"] < 0.1
    assert not list(tmp_path.iterdir())


@pytest.mark.skipif(not ALIGNERS_PYTHON.exists(), reason="requires the environment that `make benchmark-tilt` creates")
def test_tilt_benchmark_converts_the_shift_convention_of_each_aligner(tmp_path):
    arguments = "low-dose", "--aligners", ALIGNERS_PYTHON
    output = run_quick_benchmark("benchmark_tilt.py", *arguments, work_directory=tmp_path)
    residuals = {tool: float(pixels) for tool, pixels in re.findall(r"^  (\S+) \S+ +([\d.]+) px", output, re.M)}
    assert residuals["ctvp"] < min(residuals["torch-tiltxcorr"], residuals["etspy"])
    assert max(residuals.values()) < 1  # the RMS jitter is 2.8 pixels
