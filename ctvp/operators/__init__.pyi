# Read by type checkers, and at run time by lazy_loader, which requires relative imports.
from .projector import Projector as Projector
