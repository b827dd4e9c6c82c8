"""The pose of each view, the rigid-motion gauge, and conversions to the conventions of other tools."""

import lazy_loader

# `Geometry` is imported on first use, so that `ctvp --help` can read `parameters` without loading NumPy.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
