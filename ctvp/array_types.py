"""Type aliases for NumPy arrays."""

import numpy as np
from numpy.typing import NDArray

Float64Array = NDArray[np.float64]
Float32Array = NDArray[np.float32]
FloatArray = NDArray[np.floating]
IndexArray = NDArray[np.int64]
BoolArray = NDArray[np.bool_]
