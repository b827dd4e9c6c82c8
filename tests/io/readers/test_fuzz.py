"""Any file content yields a value or an InputError, and no InputError conceals an internal error."""

import contextlib
import itertools
import os
import traceback

import h5py
import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from ctvp import read_scan
from ctvp.errors import InputError
from ctvp.io.readers import open_scan
from ctvp.io.readers.angle_files import read_angle_file
from ctvp.io.table import read_table
from ctvp.scan.scan import Scan

pytestmark = pytest.mark.slow

FUZZ_EFFORT = int(os.environ.get("CTVP_FUZZ_EFFORT", "1"))
fuzz_settings = settings(max_examples=150 * FUZZ_EFFORT, suppress_health_check=list(HealthCheck))
FILE_COUNTER = itertools.count()

TOKENS = [*"0123456789.,;\t -+e\"'#()[]°|\0\r", *["\n"] * 5, "1.5", "1e999", "9e307", "nan", "٣", "²", "deg", "sep=;"]
TOKENS += ["angle", "view", "shift_u", "weight", "[ZValue = 1]", "TiltAngle = ", "# detector rows 1 to 3 of 4"]
TEXTS = st.lists(st.sampled_from(TOKENS), max_size=40).map("".join)
CONTENTS = st.binary() | (st.text() | TEXTS | TEXTS.map("view,angle,weight\n0,1,1\n{}".format)).map(str.encode)

GROUPS = ["", "exchange/", "e/", "e/data/", "e/instrument/detector/", "e/sample/", "process/acquisition/rotation/"]
NAMES = ["data", "data_white", "data_dark", "theta", "theta_white", "image_key", "rotation_angle", "definition"]
NAMES += ["x_pixel_size", "num_angles", "rotation_step", "e_0000_0000.tif", "e_0000_0001.tif", "ebak_0000_0000.tif"]
ATTRIBUTES = ["axes", "signal", "units", "NX_class", "theta_indices", "nangles", "arange", "definition", "axis"]
SCALARS = ["NXtomo", "NXdata", "NXentry", "data", "y:theta:x", "theta", ".", "", "deg", np.bytes_(b"\xff"), 1, 4, -2.5]
SHAPES = [(4,), (0,), (1,), (4, 1), (4, 3), (4, 2, 3), (2, 4, 3), (1, 2, 3), (0, 2, 3), (1, 4, 2, 3), (2, 2, 2, 2)]
VALUES = st.sampled_from([*SCALARS, np.nan, [b"theta", b"y"], [0, 1, 0, 2], [0, np.inf, 1, 2], h5py.Empty("f")])
VALUES |= st.builds(
    lambda shape, dtype: (20 * np.arange(np.prod(shape))).reshape(shape).astype(dtype),
    st.sampled_from(SHAPES),
    st.sampled_from(["u2", "f4", "?", "c8", "S4"]),
)
LINKS = st.sampled_from(
    [h5py.SoftLink(target) for target in ("/", "/e", "/data", "/x")] + [h5py.ExternalLink("x.h5", "/")]
)
PATHS = st.builds(str.__add__, st.sampled_from(GROUPS), st.sampled_from(NAMES))
FRAMES, THETA = np.ones((4, 2, 3)), [0, 45, 90, 135]
BASE_LAYOUTS = [
    {},
    {"exchange/data": FRAMES, "exchange/data_white": FRAMES},
    {"e/definition": "NXtomo", "e/instrument/detector/data": FRAMES, "e/sample/rotation_angle": THETA},
    {"e/data/data": FRAMES, "e/data/theta": THETA},
    {"e/e_0000_0000.tif": FRAMES[:1], "e/e_0000_0001.tif": FRAMES[:1]},
]


@fuzz_settings
@given(content=CONTENTS)
def test_arbitrary_text_yields_a_table_or_an_input_error(tmp_path, content):
    (path := tmp_path / "text.csv").write_bytes(content)
    with contextlib.suppress(InputError):
        assert np.isfinite(read_angle_file(path).values).all()
    with contextlib.suppress(InputError):
        assert len(read_table(path, Scan(np.ones((2, 4, 3)), [0, 1])).geometry) == 2


@fuzz_settings
@given(
    base_layout=st.sampled_from(BASE_LAYOUTS),
    items=st.dictionaries(PATHS, VALUES | LINKS, max_size=5),
    attributes=st.lists(st.tuples(st.integers(0, 99), st.sampled_from(ATTRIBUTES), VALUES), max_size=6),
    options=st.sampled_from(
        [{}, {}, {"angles": "0:90"}, {"order": "sinograms"}, {"dataset": "e"}, {"dataset": "data"}]
    ),
)
def test_arbitrary_hdf5_tree_yields_a_scan_or_an_input_error(tmp_path, base_layout, items, attributes, options):
    with h5py.File(path := tmp_path / f"{next(FILE_COUNTER)}.h5", "w") as file:
        for name, value in (base_layout | items).items():
            with contextlib.suppress(OSError, ValueError, RuntimeError, KeyError):  # the parent may be a dataset
                file[name] = value
        names = ["/"]
        file.visit(names.append)
        for object_index, attribute, value in attributes:
            file[names[object_index % len(names)]].attrs[attribute] = value
    try:
        shape = open_scan(path, **options).summarise()["shape"]
        assert list(np.asarray(read_scan(path, **options).projections).shape) == shape
    except InputError as error:
        # The file is valid HDF5, so a chained library exception would indicate a bug in the reader.
        assert error.__cause__ is None, "".join(traceback.format_exception(error.__cause__))
