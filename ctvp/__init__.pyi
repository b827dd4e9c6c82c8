# Read by type checkers, and at run time by lazy_loader, which requires relative imports.
from . import expfit as expfit
from . import trimming as trimming
from . import varpro as varpro
from .api import Result as Result
from .api import read_scan as read_scan
from .api import reconstruct as reconstruct
from .api.batch import reconstruct_batch as reconstruct_batch
from .errors import CtvpWarning as CtvpWarning
from .errors import InputError as InputError
from .geometry import Geometry as Geometry
from .operators import Projector as Projector
from .scan.scan import Scan as Scan

__version__: str
