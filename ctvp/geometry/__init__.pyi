# Read by type checkers, and at run time by lazy_loader, which requires relative imports.
from .deformation import Deformation as Deformation
from .parameters import ANGULAR as ANGULAR
from .parameters import PARAMETERS as PARAMETERS
from .pose import Geometry as Geometry
