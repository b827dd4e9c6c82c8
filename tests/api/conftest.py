import pytest

from ctvp.simulate import Experiment, simulate_scan, write_simulation


@pytest.fixture(scope="session")
def misaligned():
    """A small simulation with an off-centre axis and shift jitter."""
    return simulate_scan(Experiment(views=40, rows=12, columns=40, centre=2.0, shift_jitter=0.7), seed=1)


@pytest.fixture
def scan_file(misaligned, tmp_path, monkeypatch):
    """The simulated scan as scan.h5, the only file in the working directory."""
    monkeypatch.chdir(tmp_path)
    write_simulation(misaligned, tmp_path / "scan.h5")
    return tmp_path / "scan.h5"
