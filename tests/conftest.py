import os
from pathlib import Path

import numpy as np
import pytest
from hypothesis import settings

# Inherited by the xdist workers and by subprocesses. The workers occupy every core, so BLAS threads would only spin.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

# The first file compiles and caches every kernel, while the other workers run the next directories, which need few.
# The longest files follow, so that all workers finish on short ones.
PATHS_IN_RUN_ORDER = [
    Path(__file__).parent / name
    for name in (
        *(
            "kernels/test_bounds.py",
            "varpro",
            "expfit",
            "trimming",
            "geometry",
            "io/readers",
            "cluster/test_workers.py",
        ),
        *("tomography", "test_docs.py", "cluster", "api", "."),
    )
]

settings.register_profile("repeatable", derandomize=True, deadline=None, database=None)
settings.load_profile("repeatable")


def pytest_collection_modifyitems(items):
    ranks = {
        path: [*map(path.is_relative_to, PATHS_IN_RUN_ORDER)].index(True) for path in {item.path for item in items}
    }
    items.sort(key=lambda item: ranks[item.path])


@pytest.fixture(scope="session")
def data_dir():
    """The directory of public measured data, which is not part of the repository."""
    if not os.environ.get("CTVP_DATA_DIR"):
        pytest.skip("set CTVP_DATA_DIR to the directory of public data")
    return Path(os.environ["CTVP_DATA_DIR"])


@pytest.fixture(scope="session")
def project_point():
    """A reference implementation of the documented geometry: the (row, column) of a point (x, y, z) in each view."""

    def compute_row_and_column(geometry, point):
        (x, y, z), (row_count, column_count) = point, geometry.detector_shape
        a = x * np.cos(geometry.angles) + y * np.sin(geometry.angles)
        b = -x * np.sin(geometry.angles) + y * np.cos(geometry.angles)
        c = b * np.sin(geometry.pitch) + z * np.cos(geometry.pitch)
        cos, sin = np.cos(geometry.roll), np.sin(geometry.roll)
        column = geometry.scale * (a * cos - c * sin) + geometry.shift_u + (column_count - 1) / 2
        row = geometry.scale * (a * sin + c * cos) + geometry.shift_v + (row_count - 1) / 2
        return row, column

    return compute_row_and_column
