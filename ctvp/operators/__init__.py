"""The projection operator A(x) and its derivatives with respect to the poses x."""

import lazy_loader

# `Projector` is imported on first use: it needs PyLops, which is slow to load and which a reconstruction does not use.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
