"""The GPU form of each function that is marked `primitive`, with the same name, parameters and result.

Each module launches the kernels in the CUDA file of the same name. Tables, such as plans and filters, are NumPy arrays.
"""

from ctvp.kernels.cuda.cone import *  # noqa: F403
from ctvp.kernels.cuda.fourier import *  # noqa: F403
from ctvp.kernels.cuda.launch import open_gpu as open_gpu
from ctvp.kernels.cuda.total_variation import *  # noqa: F403
from ctvp.kernels.cuda.views import *  # noqa: F403
from ctvp.kernels.cuda.warp import *  # noqa: F403
